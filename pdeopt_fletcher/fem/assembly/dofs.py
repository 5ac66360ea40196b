"""The map between DOLFINx Functions and the solver's vectors, which leave out fixed dofs."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.parallel import sum_array


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of scalar dofs that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


class Numbering:
    """Numbers the kept dofs of some Functions: by rank, then by Function. Collective.

    Attributes:
        size: How many of them this rank owns.
        starts: The number of the first of those on each rank, and then the total.
        slices: Where each Function lies in the local part of a vector.
        global_indices: For each Function, the number of every local dof, ghosts included; −1 if left out.
    """

    def __init__(self, comm: MPI.Intracomm, functions: Sequence[fem.Function], kept: Sequence[np.ndarray]) -> None:
        self.spaces, self.kept = [function.function_space for function in functions], list(kept)
        ends = np.cumsum([0, *(dofs.size for dofs in kept)]).tolist()
        self.size: int = ends[-1]
        self.slices = [slice(ends[k], ends[k + 1]) for k in range(len(kept))]
        self.starts = np.cumsum([0, *comm.allgather(self.size)])
        self.first, self.global_size = int(self.starts[comm.rank]), int(self.starts[-1])
        self.global_indices = [
            shared_indices(function, dofs, np.arange(self.first + part.start, self.first + part.stop))
            for function, dofs, part in zip(functions, kept, self.slices, strict=True)
        ]


def shared_indices(like: fem.Function, dofs: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return an index for every local dof of a Function, given those of some owned dofs; −1 elsewhere. Collective."""
    vector = like.copy().x
    vector.array[:] = -1
    vector.array[dofs] = indices
    vector.scatter_forward()
    return vector.array.astype(PETSc.IntType)


def blank_like(function: fem.Function, name: str = "f") -> fem.Function:
    """Return a zero Function in the same space. Unlike a new one, a copy takes none of MPI's communicators."""
    blank = function.copy()
    blank.x.array[:], blank.name = 0, name
    return blank


def free_dofs(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Return the owned dofs that no Dirichlet condition fixes."""
    free = np.ones(owned_size(space), dtype=bool)
    for bc in bcs:
        dofs = bc.dof_indices()[0]  # DOLFINx's count of the owned ones is right only if they are sorted
        free[dofs[dofs < free.size]] = False
    return np.flatnonzero(free)


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the scalar dofs of each owned cell, as rows."""
    topology = space.mesh.topology
    blocks = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    width = space.dofmap.bs
    unrolled = blocks[:, :, None] * width + np.arange(width, dtype=blocks.dtype)
    return unrolled.reshape(len(blocks), blocks.shape[1] * width)


def real_values(function: fem.Function) -> np.ndarray:
    """Return on all ranks the numbers of a Function on a real element, which one rank owns. Collective."""
    values, owned = np.zeros(math.prod(function.ufl_shape)), owned_size(function.function_space)
    values[:owned] = function.x.array[:owned]
    return sum_array(function.function_space.mesh.comm, values)
