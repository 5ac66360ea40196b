"""What the state solver needs to know of the state, multigrid's smooth modes included."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.model import StateStructure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.assembly.components import components
from pdeopt_fletcher.fem.assembly.dofs import Numbering


def plain_structure(states: Numbering) -> StateStructure:
    """Describe a state by its spaces alone, as if every derivative changed. Collective."""
    sizes = list(map(_node_size, states.spaces, states.kept))
    return StateStructure(
        dimension=states.spaces[0].mesh.topology.dim,
        constant_jacobian=False,
        linear_in_state=False,
        constant_regularizer=False,
        parts=tuple(zip(states.slices, sizes, strict=True)),
        block_size=sizes[0] if len(sizes) == 1 else 1,
        smooth_modes=partial(_smooth_modes, states),
    )


def _node_size(space: fem.FunctionSpace, free: np.ndarray) -> int:
    """Return the number of dofs at a node, or 1 if some node has only part of them fixed. Collective."""
    size = space.dofmap.index_map_bs
    if size == 1:
        return 1
    return 1 if anywhere(space.mesh.comm, np.unique(free // size).size * size != free.size) else size


def _smooth_modes(states: Numbering) -> np.ndarray:
    """Return, as rows over the free dofs, a constant for each component and the rotations of each displacement."""
    rows = []
    for space, free, part in zip(states.spaces, states.kept, states.slices, strict=True):
        constants = (np.isin(free, each.dofs) for each in components(space))
        for mode in itertools.chain(constants, (rotation[free] for rotation in _rotations(space, ()))):
            rows.append(np.zeros(states.size))
            rows[-1][part] = mode
    return np.array(rows)


def _rotations(space: fem.FunctionSpace, path: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield the local dofs of the rotations of each vector field in the subspace at a path."""
    part, dimension = space, space.mesh.geometry.dim
    for index in path:
        part = part.sub(index)
    element = part.ufl_element()
    if element.is_mixed:
        for index in range(part.num_sub_spaces):
            yield from _rotations(space, (*path, index))
    elif element.block_size == dimension and element.reference_value_shape == (dimension,) and not element.is_real:
        for i, j in itertools.combinations(range(dimension), 2):
            turn = np.zeros((dimension, 3))
            turn[j, i], turn[i, j] = 1, -1
            whole = fem.Function(space)
            fem.Function(part, whole.x).interpolate(partial(np.matmul, turn))
            yield whole.x.array
