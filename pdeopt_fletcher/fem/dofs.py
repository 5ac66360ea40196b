"""The map between DOLFINx Functions and the solver's vectors, which leave out fixed dofs."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of scalar dofs that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


class Numbering:
    """Numbers the kept dofs of some spaces: by rank, then by space. Collective.

    Attributes:
        size: How many of them this rank owns.
        slices: Where each space lies in the local part of a vector.
        global_indices: For each space, the number of every local dof, ghosts included; −1 if left out.
    """

    def __init__(self, comm: MPI.Intracomm, spaces: Sequence[fem.FunctionSpace], kept: Sequence[np.ndarray]) -> None:
        self.spaces, self.kept = list(spaces), list(kept)
        ends = np.cumsum([0, *(dofs.size for dofs in kept)]).tolist()
        self.size: int = ends[-1]
        self.slices = [slice(ends[k], ends[k + 1]) for k in range(len(kept))]
        sizes = comm.allgather(self.size)
        self.global_size: int = sum(sizes)
        self.buffers = [la.vector(space.dofmap.index_map, space.dofmap.index_map_bs) for space in spaces]
        first = sum(sizes[: comm.rank])
        self.scatter(np.arange(first + 1, first + self.size + 1, dtype=float), self.buffers)
        self.global_indices = [buffer.array.astype(np.int64) - 1 for buffer in self.buffers]

    def scatter(self, values: np.ndarray, targets: Sequence[la.Vector]) -> None:
        """Write local values into the kept dofs, and update the ghosts. Collective."""
        for target, dofs, part in zip(targets, self.kept, self.slices, strict=True):
            target.array[dofs] = values[part]
            target.scatter_forward()

    def load(self, values: np.ndarray, functions: Sequence[fem.Function]) -> None:
        """Write local values into one Function for each space. Collective."""
        self.scatter(values, [function.x for function in functions])

    def read(self, functions: Sequence[fem.Function]) -> np.ndarray:
        """Return the kept dofs of one Function for each space."""
        return np.concatenate([f.x.array[dofs] for f, dofs in zip(functions, self.kept, strict=True)])

    def assemble(self, forms: Sequence[fem.Form | None], out: np.ndarray) -> None:
        """Assemble one linear form for each space into the local part of a vector. Collective."""
        for form, buffer, dofs, part in zip(forms, self.buffers, self.kept, self.slices, strict=True):
            if form is None:
                out[part] = 0
                continue
            buffer.array[:] = 0
            fem.assemble_vector(buffer.array, form)
            buffer.scatter_reverse(la.InsertMode.add)
            out[part] = buffer.array[dofs]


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
