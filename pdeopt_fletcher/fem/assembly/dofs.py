"""The map between DOLFINx Functions and the solver's vectors, which leave out fixed dofs."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from pdeopt_fletcher.core.parallel import sum_array
from pdeopt_fletcher.fem.assembly.batches import BatchedTerm

type VectorForm = Sequence[Sequence[fem.Form | BatchedTerm]]  # for each space, the terms of a linear form on it


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of scalar dofs that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


class Numbering:
    """Numbers the kept dofs of some spaces: by rank, then by space. Collective.

    Attributes:
        size: How many of them this rank owns.
        first: The number of the first of those.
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
        first = self.first = sum(sizes[: comm.rank])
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

    def assemble(self, forms: VectorForm, out: np.ndarray) -> None:
        """Assemble linear forms into the local part of a vector. `buffers` keeps all owned dofs. Collective."""
        for index, (terms, buffer, part) in enumerate(zip(forms, self.buffers, self.slices, strict=True)):
            buffer.array[:] = 0
            for form in terms:
                if isinstance(form, BatchedTerm):
                    form.add_to_vector(buffer.array)
                else:
                    fem.assemble_vector(buffer.array, form)
            out[part] = self.collect(index) if terms else 0

    def collect(self, index: int) -> np.ndarray:
        """Add the ghosts of one buffer to their owners, and return its kept dofs. Collective."""
        self.buffers[index].scatter_reverse(la.InsertMode.add)
        return self.buffers[index].array[self.kept[index]]


def number_states(states: Sequence[fem.Function], conditions: Sequence[Sequence[fem.DirichletBC]]) -> Numbering:
    """Number the dofs that the conditions on each state leave free. Collective."""
    spaces = [state.function_space for state in states]
    return Numbering(spaces[0].mesh.comm, spaces, list(map(free_dofs, spaces, conditions)))


def set_conditions(states: Sequence[fem.Function], conditions: Sequence[Sequence[fem.DirichletBC]]) -> None:
    """Write the Dirichlet values into each state."""
    for state, bcs in zip(states, conditions, strict=True):
        for bc in bcs:
            bc.set(state.x.array)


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
