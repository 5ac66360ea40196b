"""The first and the last shape, for a picture. Little is gathered, however large the mesh."""

from collections import defaultdict

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt_fletcher.core.panel import Outlines, ShapePanel, Surfaces
from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.fem.output.panels import reference_patches
from pdeopt_fletcher.mesh.cells import identify

_MOST_EDGES = 12_000  # more of them fill a panel with grey
_MOST_TRIANGLES = 20_000
_MOST_WIRED = 1500  # facets; the wires of more would hide the surface
_MARGIN = 0.15  # of the outlines' longer side
_NARROWEST = 0.4  # of that side, which leaves room for the legend
_SAME_END = 1e-9  # of that side
_PIECES = 4  # between two nodes of a curved edge


def shape_panel(mesh: Mesh, first_x: np.ndarray, last_x: np.ndarray, moving: np.ndarray) -> ShapePanel | None:
    """Return the panel on rank 0. There is none if no facet moves, or for a line or an embedded mesh. Collective.

    Args:
        mesh: Its own coordinates are not read.
        first_x: The nodes before the solve, like `mesh.geometry.x`.
        last_x: The nodes after it.
        moving: Local facets, on the boundary or inside. Each counts on the rank that owns it.
    """
    dim = mesh.topology.dim
    if dim == 1 or dim != mesh.geometry.dim:
        return None
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    moving = np.unique(moving).astype(np.int32)
    moving = moving[moving < mesh.topology.index_map(dim - 1).size_local]
    if not (total := mesh.comm.allreduce(len(moving))):
        return None
    if dim == 2:
        return _outlines(mesh, first_x[:, :2], last_x[:, :2], moving)
    return _surfaces(mesh, first_x, last_x, moving, total)


def _placed(mesh: Mesh, x: np.ndarray, facets: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Map points of the reference facet, in an array of any shape, to each of some facets."""
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[dim - 1])]
    neighbours = mesh.topology.connectivity(dim - 1, dim)
    cells = neighbours.array[neighbours.offsets[facets]]
    sides = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(corners))[cells] == facets[:, None]
    element, flat = mesh.ufl_domain().ufl_coordinate_element().basix_element, reference.reshape(-1, dim - 1)
    points = np.empty((len(facets), len(flat), dim))
    for on_side, own in zip(sides.T, corners, strict=True):
        basis = element.tabulate(0, own[0] + flat @ (own[1:dim] - own[0]))[0, :, :, 0]
        points[on_side] = basis @ x[mesh.geometry.dofmaps[0][cells[on_side]]]
    return points.reshape(len(facets), *reference.shape[:-1], dim)


def _along_edge(mesh: Mesh) -> np.ndarray:
    degree = mesh.geometry.cmaps[0].degree
    return np.linspace(0, 1, 2 if degree == 1 else _PIECES * degree + 1)[:, None]


def _gathered(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """Return all rows on rank 0, and none elsewhere. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _outlines(mesh: Mesh, first_x: np.ndarray, last_x: np.ndarray, moving: np.ndarray) -> Outlines | None:
    comm, along = mesh.comm, _along_edge(mesh)
    first, last = (_placed(mesh, x, moving, along) for x in (first_x, last_x))
    points = np.concatenate([first, last]).reshape(-1, 2)
    extremes = np.array(maxima(comm, *(-points.min(axis=0, initial=np.inf)), *points.max(axis=0, initial=-np.inf)))
    middle, sides = (extremes[2:] - extremes[:2]) / 2, extremes[2:] + extremes[:2]
    size = sides.max()
    reach = sides.clip(min=_NARROWEST * size) / 2 + _MARGIN * size
    low, high = middle - reach, middle + reach

    facets = np.arange(mesh.topology.index_map(1).size_local)
    ends = _placed(mesh, last_x, facets, along[[0, -1]])
    facets = facets[((ends.max(axis=1) >= low) & (ends.min(axis=1) <= high)).all(axis=1)]
    if comm.allreduce(len(facets)) > _MOST_EDGES:
        facets = facets[:0]
    first, last, edges = (_gathered(comm, lines) for lines in (first, last, _placed(mesh, last_x, facets, along)))
    if comm.rank:
        return None
    return Outlines(_joined(first, size), _joined(last, size), edges, list(zip(low, high, strict=True)))


def _joined(edges: np.ndarray, size: float) -> list[np.ndarray]:
    """Join edges end to end. Dashes start again on each line, so short lines would look solid."""
    ends = [[tuple(end) for end in pair] for pair in np.rint(edges[:, [0, -1]] / (_SAME_END * size)).tolist()]
    unused = defaultdict(list)
    for edge, pair in enumerate(ends):
        for side, end in enumerate(pair):
            unused[end].append((edge, side))
    lines = []
    for end in sorted(unused, key=lambda each: len(unused[each]) % 2 == 0):  # An open line starts at a loose end.
        while unused[end]:
            here, pieces = end, list[np.ndarray]()
            while unused[here]:
                edge, side = unused[here].pop()
                here = ends[edge][1 - side]
                unused[here].remove((edge, 1 - side))
                pieces.append(edges[edge, :: -1 if side else 1][1 if pieces else 0 :])
            lines.append(np.concatenate(pieces))
    return lines


def _surfaces(mesh: Mesh, first_x: np.ndarray, last_x: np.ndarray, moving: np.ndarray, total: int) -> Surfaces | None:
    comm, shape = mesh.comm, basix.cell.subentity_types(mesh.basix_cell())[2][0]

    def triangles(x: np.ndarray, cuts: int, most: int) -> np.ndarray:
        patches = reference_patches(shape.name, cuts**2)
        if patches.shape[1] == 4:
            patches = np.concatenate([patches[:, [0, 1, 2]], patches[:, [0, 2, 3]]])
        own = _placed(mesh, x, moving, patches).reshape(-1, 3, 3)
        return _gathered(comm, own) if total * len(patches) <= most else _coarsened(comm, own, most)

    cuts = min(2 * mesh.geometry.cmaps[0].degree - 1, int(np.sqrt(_MOST_TRIANGLES / (2 * total))))
    last = triangles(last_x, max(cuts, 1), _MOST_TRIANGLES)
    if total <= _MOST_WIRED:
        ends = basix.geometry(shape)[np.array(basix.topology(shape)[1])]
        reference = ends[:, :1] + _along_edge(mesh) * (ends[:, 1:] - ends[:, :1])
        first = _gathered(comm, _placed(mesh, first_x, moving, reference).reshape(-1, reference.shape[1], 3))
    else:
        first = triangles(first_x, 1, _MOST_WIRED)[:, [0, 1, 2, 0]]
    return None if comm.rank else Surfaces(first, last)


def _coarsened(comm: MPI.Intracomm, triangles: np.ndarray, most: int) -> np.ndarray:
    """Merge the corners in each cube of a grid (Rossignac and Borrel, 1993), and gather on rank 0. Collective."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    # A surface keeps about two triangles for each square of the grid that its three shadows cover.
    spacing, points = np.sqrt(sums(comm, np.abs(normals).sum())[0] / most), triangles.reshape(-1, 3)
    while True:
        cubes, corners = np.unique(np.floor(points / spacing).astype(np.int64), axis=0, return_inverse=True)
        kept = _distinct(corners.reshape(-1, 3))
        if comm.allreduce(len(kept)) <= most:
            break
        spacing *= 1.2
    totals = np.zeros((len(cubes), 4))
    np.add.at(totals, corners.ravel(), np.column_stack([points, np.ones(len(points))]))
    kept = _gathered(comm, kept + (comm.exscan(len(cubes)) or 0))
    # Ranks that share a cube must agree on its point, or the surface would have cracks.
    cubes, inverse = np.unique(_gathered(comm, cubes), axis=0, return_inverse=True)
    merged = np.zeros((len(cubes), 4))
    np.add.at(merged, inverse.ravel(), _gathered(comm, totals))
    return (merged[:, :3] / merged[:, 3:])[inverse.ravel()[kept]]


def _distinct(corners: np.ndarray) -> np.ndarray:
    """Drop the triangles that have collapsed, and those that repeat another."""
    corners = corners[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]
    return corners[np.unique(identify(corners), return_index=True)[1]]
