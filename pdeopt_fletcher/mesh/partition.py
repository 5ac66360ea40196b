"""Which rank gets which cell. Every mesh has one layer of ghost cells, which `dS` integrals need."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import GhostMode, create_cell_partitioner
from mpi4py import MPI

from pdeopt_fletcher.private import destinations

# Below this many cells a rank, a graph partitioner gains nothing and may fail on empty parts.
_FEW_CELLS = 16


def _destinations(owners: np.ndarray, cells: np.ndarray, ranks: np.ndarray, size: int) -> Any:
    """List each cell's owner, then the other ranks that need it: `ranks[i]` needs `cells[i]`."""
    ghost = ranks != owners[cells]
    cells, ranks = np.divmod(np.unique(cells[ghost].astype(np.int64) * size + ranks[ghost]), size)
    offsets = np.concatenate([[0], np.cumsum(1 + np.bincount(cells, minlength=len(owners)))])
    links = np.insert(owners, cells + 1, ranks)
    return destinations(links, offsets)


def block_partitioner(sides: Sequence[int], vertices_a_cell: int, periodic: Sequence[int] = ()) -> Callable[..., Any]:
    """Cut one of DOLFINx's boxes into a grid of blocks, with no graph and no communication.

    Args:
        sides: The number of grid cubes along each axis, starting with the one along which vertices are numbered first.
        vertices_a_cell: The number of vertices of a cell.
        periodic: The axes along which the first and the last cubes are neighbours.
    """

    def partition(_comm: MPI.Intracomm, size: int, _types: list[Any], topology: list[np.ndarray]) -> Any:
        vertices = topology[0].reshape(-1, vertices_a_cell)
        owners = np.zeros(len(vertices), dtype=np.int64)
        crossings = []
        stride, dim = 1, len(sides)
        # The most blocks go along the longest axis.
        axes = sorted(range(dim), key=lambda axis: -sides[axis])
        for axis, blocks in zip(axes, MPI.Compute_dims(size, dim), strict=True):
            if blocks == 1:
                continue
            side = sides[axis]
            planes = vertices // math.prod(each + 1 for each in sides[:axis]) % (side + 1)
            layer = planes.min(axis=1)
            block = layer * blocks // side
            owners += stride * block
            for plane, neighbour in ((layer, layer - 1), (layer + 1, layer + 1)):
                beyond = neighbour % side if axis in periodic else neighbour.clip(0, side - 1)
                shift = beyond * blocks // side - block
                near = np.flatnonzero(shift)
                # With `dim` vertices in the plane between two blocks, a cell has a facet there.
                near = near[(planes[near] == plane[near, None]).sum(axis=1) >= dim]
                crossings.append((near, stride * shift[near]))
            stride *= blocks
        cells, shifts = map(np.concatenate, zip(*crossings, strict=True))
        return _destinations(owners, cells, owners[cells] + shifts, size)

    return partition


def graph_partitioner(cell_count: int, ranks: int) -> Callable[..., Any]:
    """Partition a mesh whose cells are all on rank 0, by its dual graph."""

    def in_order(_comm: MPI.Intracomm, size: int, graph: Any, _ghosting: bool) -> Any:
        cells = np.arange(graph.num_nodes)
        owners = cells * size // cell_count
        return _destinations(owners, np.repeat(cells, np.diff(graph.offsets)), owners[graph.array], size)

    if cell_count < _FEW_CELLS * ranks:
        return create_cell_partitioner(in_order, GhostMode.shared_facet, 2)
    return create_cell_partitioner(GhostMode.shared_facet, 2)


def as_if_glued(partitioner: Callable[..., Any], vertices: np.ndarray) -> Callable[..., Any]:
    """Make a partitioner see other vertices of this rank's cells, so that it finds the neighbours across seams."""
    return lambda comm, size, types, _topology: partitioner(comm, size, types, [vertices.ravel()])
