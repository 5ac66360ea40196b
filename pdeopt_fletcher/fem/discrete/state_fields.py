"""What the state solver needs to know of the state: its fields, their smooth modes, and P1 within higher degrees."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

import basix
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem

from pdeopt_fletcher.core.fields import Coarsening, StateField
from pdeopt_fletcher.core.model import StateStructure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.assembly.dofs import Numbering, shared_indices
from pdeopt_fletcher.fem.discrete.weights import mass_diagonal

_ROUND_OFF = 1e-12  # of a linear basis function, where it vanishes


def plain_structure(states: Numbering, weights: np.ndarray | None = None) -> StateStructure:
    """Describe a state by its spaces alone, as if every derivative changed. By default its weights are its masses."""

    @cache
    def masses() -> np.ndarray:
        pairs = zip(states.spaces, states.kept, strict=True)
        return np.concatenate([mass_diagonal(space)[free] for space, free in pairs]) if weights is None else weights

    @cache
    def fields() -> list[StateField]:
        each = zip(states.spaces, states.kept, states.slices, strict=True)
        return [
            _Field(space, part, free).described(rows.start, masses)
            for space, free, rows in each
            for part in _parts(space)
        ]

    dimension = states.spaces[0].mesh.topology.dim
    return StateStructure(dimension, False, False, False, fields=fields)


def _parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.ufl_element().is_mixed:
        yield space
        return
    for index in range(space.num_sub_spaces):
        yield from _parts(space.sub(index))


class _Field:
    """A subspace that is not mixed, and its free dofs. Its methods are collective."""

    def __init__(self, space: fem.FunctionSpace, part: fem.FunctionSpace, free: np.ndarray) -> None:
        self._space, self._part, self._element, self._comm = space, part, part.ufl_element(), space.mesh.comm
        self._width = max(part.num_sub_spaces, 1)
        size = space.dofmap.index_map_bs * (space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts)
        # For each local dof: which component it is of, or −1, and the dof of the first component at its node.
        if part is space:
            self._components = np.arange(size, dtype=np.int32) % self._width
            self._nodes = np.arange(size, dtype=np.int32) - self._components
        else:
            self._components, self._nodes = np.full((2, size), -1, dtype=np.int32)
            for component, dofs in enumerate(self._cell_dofs):
                self._components[dofs], self._nodes[dofs] = component, self._cell_dofs[0]
        self._places = np.flatnonzero(self._components[free] >= 0)
        self._dofs = free[self._places]

    @cached_property
    def _cell_dofs(self) -> list[np.ndarray]:
        parts = map(self._part.sub, range(self._width)) if self._part.num_sub_spaces else [self._part]
        return [part.dofmap.list for part in parts]

    def described(self, first: int, masses: Callable[[], np.ndarray]) -> StateField:
        element = self._element
        plain = not (element.is_real or element.is_quadrature)
        higher = plain and element in ufl.H1 and element.basix_element.interpolation_is_identity
        higher = higher and element.basix_element.dim > len(basix.geometry(self._space.mesh.basix_cell()))
        return StateField(
            first + self._places,
            self._modes,
            lambda: masses()[first + self._places],
            self._coarsening if higher else None,
            self._node_size(self._dofs),
            is_vector=bool(element.reference_value_shape),
            is_nodal=isinstance(element.pullback, ufl.pullback.IdentityPullback | ufl.pullback.SymmetricPullback),
            is_global=element.is_real,
        )

    def _node_size(self, dofs: np.ndarray) -> int:
        if self._width == 1:
            return 1
        nodes = self._nodes[dofs]
        whole = dofs.size % self._width == 0 and np.array_equal(nodes, nodes[:: self._width].repeat(self._width))
        return 1 if anywhere(self._comm, not whole) else self._width

    def _modes(self) -> np.ndarray:
        """Return a constant for each component, and the rotations of a displacement."""
        modes = list(1.0 * (self._components[self._dofs] == np.arange(self._width)[:, None]))
        dimension, element = self._space.mesh.geometry.dim, self._element
        if element.block_size == dimension and element.reference_value_shape == (dimension,) and not element.is_real:
            # A rotation jumps at a periodic seam, but halves the cycles for a thin body all the same.
            whole = fem.Function(self._space)
            for i, j in itertools.combinations(range(dimension), 2):
                turn = np.zeros((dimension, 3))
                turn[j, i], turn[i, j] = 1, -1
                fem.Function(self._part, whole.x).interpolate(partial(np.matmul, turn))
                modes.append(whole.x.array[self._dofs])
        return np.array(modes)

    def _coarsening(self) -> Coarsening:
        element, dofs = self._element.basix_element, self._dofs
        corners = np.ravel(element.entity_dofs[0])
        hats = basix.create_element(basix.ElementFamily.P, element.cell_type, 1).tabulate(0, element.points)[0, :, :, 0]
        occurrences = np.zeros(self._nodes.size, dtype=np.int64)
        for table in self._cell_dofs:
            occurrences[table.ravel()] = np.arange(table.size)
        cells, local = np.divmod(occurrences[dofs], element.dim)
        places = np.flatnonzero(np.isin(local, corners))
        places = places[np.lexsort((self._components[dofs[places]], self._nodes[dofs[places]]))]
        counts = self._comm.allgather(places.size)
        own = sum(counts[: self._comm.rank]) + np.arange(places.size)
        numbers = shared_indices(fem.Function(self._space), dofs[places], own)
        columns = numbers[np.array([table[:, corners] for table in self._cell_dofs])[self._components[dofs], cells]]
        kept = (columns >= 0) & (np.abs(hats[local]) > _ROUND_OFF)
        entries = hats[local][kept], (np.nonzero(kept)[0], columns[kept])
        return Coarsening(places, self._node_size(dofs[places]), sparse.csr_array(entries, (dofs.size, sum(counts))))
