"""Uniform meshes of intervals, rectangles and boxes."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import dolfinx.mesh
import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.limits import require_mesh_fits
from pdeopt_fletcher.mesh.partition import block_partitioner
from pdeopt_fletcher.mesh.periodic import LEAST_ACROSS, Periodic, glue, input_vertices, periodic_axes
from pdeopt_fletcher.mesh.shapes import SHAPES

# By dimension, the cell types (the default first) and how many cells fill one cube of the grid.
_CELLS_A_CUBE = {
    1: {"interval": 1},
    2: {"triangle": 2, "quadrilateral": 1},
    3: {"tetrahedron": 6, "hexahedron": 1},
}


def _corners(lower: Sequence[float], upper: Sequence[float]) -> np.ndarray:
    given = f"not {lower!r} and {upper!r}"
    try:
        corners = np.array([lower, upper], dtype=float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.ndim != 2 or corners.shape[1] not in _CELLS_A_CUBE:
        raise InputError(f"the corners of a box must both be sequences of 1, 2 or 3 numbers, {given}")
    if not (np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
        raise InputError(f"the corners of a box must be finite, with lower < upper on each axis, {given}")
    return corners


def _wrapped(vertices: np.ndarray, sides: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """Replace the vertices on the upper faces of some axes by those opposite. Their numbers run along axis 0 first."""
    for axis in axes:
        side, stride = sides[axis], math.prod(each + 1 for each in sides[:axis])
        vertices = vertices - side * stride * (vertices // stride % (side + 1) == side)
    return vertices


def box_mesh(
    cells: int | Sequence[int],
    lower: Sequence[float],
    upper: Sequence[float],
    *,
    cell_type: str | None = None,
    periodic: Periodic = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> dolfinx.mesh.Mesh:
    """Mesh an interval, a rectangle or a box. Collective.

    `topology.original_cell_index` names the same cell on any number of ranks. Ranks may be left empty.

    Args:
        cells: The number of divisions of each side, or one for each axis.
        lower: The corner with the smallest coordinates. Its length is the dimension.
        upper: The opposite corner.
        cell_type: "quadrilateral" or "hexahedron". The default is simplices.
        periodic: Whether opposite faces are glued, which makes every space periodic; or one flag for each axis.
        comm: The ranks that share the mesh.

    Raises:
        InputError: An argument is invalid, or the mesh is too large to solve on.
    """
    corners = _corners(lower, upper)
    dim = corners.shape[1]
    choices = _CELLS_A_CUBE[dim]
    name = next(iter(choices)) if cell_type is None else cell_type
    if name not in choices:
        raise InputError(f"cell_type must be {' or '.join(map(repr, choices))} in {dim}D, not {name!r}")
    given: list[Any] = list(cells) if isinstance(cells, list | tuple | np.ndarray) and np.ndim(cells) else [cells] * dim
    several = f". A list needs {dim} such, one for each axis" * isinstance(cells, list | tuple | np.ndarray)
    if len(given) != dim or any(isinstance(n, bool) or not isinstance(n, Integral) or n < 1 for n in given):
        raise InputError(f"the number of cells a side must be an integer of at least 1, not {cells!r}" + several)
    sides = [int(n) for n in given]  # A NumPy integer would overflow when cubed.
    axes = periodic_axes(periodic, dim)
    for axis in axes:
        if sides[axis] < LEAST_ACROSS:
            raise InputError(
                f"a box that is periodic in {'xyz'[axis]} needs at least {LEAST_ACROSS} cells across, not {sides[axis]}"
            )
    require_mesh_fits(choices[name] * math.prod(sides), comm, dim=dim)

    # DOLFINx numbers the vertices along x first, but those of quadrilaterals along y.
    order = [1, 0] if name == "quadrilateral" else list(range(dim))
    grid, rings = [sides[axis] for axis in order], [order.index(axis) for axis in axes]
    partitioner = block_partitioner(grid, SHAPES[name].nodes[0], rings) if comm.size > 1 else None
    if dim == 1:
        mesh = dolfinx.mesh.create_interval(comm, sides[0], corners[:, 0].tolist(), partitioner=partitioner)
    else:
        create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        mesh = create(comm, corners.tolist(), sides, dolfinx.mesh.CellType[name], partitioner=partitioner)
    return glue(mesh, _wrapped(input_vertices(mesh), grid, rings)) if axes else mesh
