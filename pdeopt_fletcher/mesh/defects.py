"""What would crash DOLFINx, or give wrong integrals, in a mesh of any format."""

from dataclasses import replace
from itertools import combinations

import basix
import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.cells import Cells, chunks, identify, near

_ROUND_OFF = 4 * np.finfo(float).eps
# Of a cell's size or its Jacobian: coordinates that were printed with few digits are off by less than this.
_SLACK = 1e-3


def with_shared_nodes(cells: Cells) -> Cells:
    """Give each vertex, and each place on an edge or a face, just one node of its own, or refuse the cells.

    DOLFINx counts on that, and writes beyond its arrays otherwise.
    """
    repeats = (np.diff(np.sort(cells.nodes, axis=1), axis=1) == 0).any(axis=1)
    if repeats.any():
        raise InputError(f"{cells.near(repeats.argmax())} is degenerate: it has one node twice")
    if cells.degree == 1:
        return cells
    nodes = cells.nodes.copy()
    uses = np.zeros(len(cells.points), dtype=int)
    uses[cells.vertices] = 1
    for dim in range(1, cells.shape.dim + 1):
        columns = np.array(cells.element.entity_dofs[dim], dtype=int)
        own = nodes[:, columns]
        if own.size and dim < cells.shape.dim:
            nodes[:, columns], own = _merged(cells, own, cells.vertices[:, cells.local(dim)])
        uses += np.bincount(own.ravel(), minlength=len(uses))
    if uses[node := uses.argmax()] > 1:
        roles = (
            "a vertex of one cell and a mid-side node of another" if node in cells.vertices else "on two edges or faces"
        )
        raise InputError(
            f"the node {near(cells.points[[node]])} is {roles}: the cells do not match, or list it out of order"
        )
    return replace(cells, nodes=nodes)


def _merged(cells: Cells, nodes: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes inside edges or faces with one chosen for each place, and the chosen ones once each."""
    count = nodes.shape[2]
    entities = identify(corners.reshape(-1, corners.shape[2])).reshape(*corners.shape[:2], 1)
    # Only cubic edges have two nodes, and neighbours may run along them in opposite senses.
    places = count * entities + np.where(corners[:, :, :1] < corners[:, :, 1:2], range(count), range(count)[::-1])
    chosen = np.empty(places.max() + 1, dtype=nodes.dtype)
    chosen[places] = nodes
    merged = chosen[places]
    other, x = merged != nodes, cells.points
    ends = x[corners[np.nonzero(other)[:2]]]
    gaps = np.linalg.norm(x[merged[other]] - x[nodes[other]], axis=1)
    if (apart := gaps > _SLACK * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)).any():
        raise InputError(f"two cells give the edge or face {near(ends[apart][0])} different mid-side nodes")
    return merged, chosen


def refuse_defects(cells: Cells, facets: np.ndarray) -> None:
    """Refuse cells that are invalid, or do not fit together. `facets` numbers the facets of each cell."""
    orientations = np.concatenate([_orientations(cells, rows) for rows in chunks(len(cells.nodes))])
    sharers = np.bincount(facets.ravel())[facets]
    _refuse_facets(cells, sharers > 2, f"{sharers.max()} cells share the facet {{}}: the mesh branches or overlaps")
    if cells.shape.dim == cells.points.shape[1]:
        _refuse_folds(cells, facets, sharers == 2, orientations)
        _refuse_buried_corners(cells, facets, sharers == 1)
    if cells.shape.dim > 1:
        _refuse_hanging_nodes(cells, sharers == 1)


def refuse_cracks(cells: Cells, exterior: np.ndarray, pieces: np.ndarray, names: list[str]) -> None:
    """Refuse pieces that touch or overlap without sharing facets. `pieces` has each cell's index in `names`."""
    owners, sides = np.nonzero(exterior)
    if not len(owners):
        return
    corners = _facet_corners(cells, owners, sides)
    middles = corners.mean(axis=1, keepdims=True)
    # Facets may overlap at their rims only, and the corners themselves may rightly be shared.
    probes = np.concatenate([middles, 0.9 * corners + 0.1 * middles], axis=1)
    margins = np.repeat(_SLACK * cells.thickness(owners), probes.shape[1])
    own = np.repeat(pieces[owners], probes.shape[1])
    for probe, cell in cells.holding(probes.reshape(len(own), -1), margins):
        if len(foreign := np.flatnonzero(own[probe] != pieces[cell])):
            first = foreign[0]
            raise InputError(
                f"{names[own[probe[first]]]} and {names[pieces[cell[first]]]} touch or overlap at "
                f"{cells.near(cell[first])}, and their nodes do not match there: mesh them as one"
            )


def refuse_stray_facets(cells: Cells, corners: np.ndarray, tag: str) -> None:
    """Refuse tagged elements that lie in the mesh, given the corners of some that are not its facets."""
    gdim, middles = cells.points.shape[1], corners.mean(axis=1)
    margins = _SLACK**2 * np.linalg.norm(corners[:, 0] - middles, axis=1)
    # The cells lack the coordinates that are zero on all of them.
    level = np.isfinite(middles).all(axis=1) & (np.linalg.norm(middles[:, gdim:], axis=1) <= margins)
    corners = corners[level, :, :gdim]
    for probe, _ in cells.holding(middles[level, :gdim], margins[level]):
        if len(probe):
            raise InputError(
                f"the tag {tag} has an element {near(corners[probe[0]])} that is in the mesh but is no facet"
            )


def _facet_corners(cells: Cells, owners: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return cells.points[cells.vertices[owners[:, None], cells.local(cells.shape.dim - 1)[sides]]]


def _refuse_facets(cells: Cells, wrong: np.ndarray, message: str) -> None:
    if wrong.any():
        raise InputError(message.format(near(_facet_corners(cells, *np.nonzero(wrong))[0])))


def _volumes(tangents: np.ndarray) -> np.ndarray:
    """Return the oriented length, area or volume that tangents span. The first axes count tangents and coordinates."""
    if len(tangents) == 1:
        return tangents[0]
    a, b = tangents[:2]
    if len(a) == 2:
        return (a[0] * b[1] - a[1] * b[0])[None]
    normal = np.cross(a, b, axis=0)
    return normal if len(tangents) == 2 else (normal * tangents[2]).sum(axis=0, keepdims=True)


def _orientations(cells: Cells, rows: slice) -> np.ndarray:
    """Return the sign of each cell's Jacobian, and refuse cells in which it vanishes throughout or changes."""
    dim = cells.shape.dim
    samples = basix.geometry(cells.reference).mean(axis=0, keepdims=True)
    if cells.nodes.shape[1] > dim + 1:
        # Where Gauss's rules sample it. Mesh generators leave some cells slightly concave, and those do little harm.
        samples = np.vstack([samples, samples + (cells.element.points - samples) / np.sqrt(3)])
    x = cells.points[cells.nodes[rows]].T
    # The axes are tangent, coordinate, sample and cell.
    tangents = cells.element.tabulate(1, samples)[1:, None, :, :, 0] @ (x - x[:, :1])
    volumes = _volumes(tangents)
    size = np.linalg.norm(volumes[:, 0], axis=0)
    lengths = np.linalg.norm(tangents[:, :, 0], axis=1)
    noise = _ROUND_OFF * np.abs(x).max(axis=(0, 1)) * (lengths.prod(axis=0) / lengths).sum(axis=0)
    flat = ~(size > noise)
    along = (volumes * np.where(flat, volumes[:, -1], volumes[:, 0])[:, None]).sum(axis=0)
    tangled = along.min(axis=0) < -_SLACK * along.max(axis=0)
    if (flat | tangled).any():
        first = (flat | tangled).argmax()
        fault = "tangled: it is far from convex, curves over itself, or has its nodes in the wrong order"
        raise InputError(f"{cells.near(rows.start + first)} is {fault if tangled[first] else 'degenerate'}")
    return np.sign(volumes[0, 0]).astype(np.int8)


def _refuse_folds(cells: Cells, facets: np.ndarray, interior: np.ndarray, orientations: np.ndarray) -> None:
    """Refuse neighbours on the same side of their facet: those that run round it in the same sense."""
    dim = cells.shape.dim
    reference = basix.geometry(cells.reference)
    senses = np.empty(facets.shape, dtype=np.int64)
    for side, local in enumerate(cells.local(dim - 1)):
        outward = np.linalg.det(reference[local[:dim]] - reference.mean(axis=0))
        ring = cells.vertices[:, local[[0, 1, 3, 2]] if len(local) == 4 else local]
        if dim < 3:
            sense = np.sign(ring[:, 1] - ring[:, 0]) if dim == 2 else 1
        else:
            # The neighbours of the lowest vertex also tell apart two quadrilaterals on the same four vertices.
            every, lowest = np.arange(len(ring)), ring.argmin(axis=1)
            sense = ring[every, (lowest + 1) % len(local)] - ring[every, lowest - 1]
        senses[:, side] = sense * orientations * int(np.sign(outward))
    folded = interior & (np.bincount(facets.ravel(), senses.ravel()) != 0)[facets]
    _refuse_facets(cells, folded, "the mesh is tangled: the two cells at the facet {} overlap")


def _refuse_buried_corners(cells: Cells, facets: np.ndarray, exterior: np.ndarray) -> None:
    """Refuse a vertex of the boundary that other cells surround. Ranks would each get a copy of it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    local = cells.local(cells.shape.dim - 1)
    owners, sides = np.nonzero(exterior)
    on_boundary = np.zeros(len(cells.points), dtype=bool)
    on_boundary[cells.vertices[owners[:, None], local[sides]]] = True
    cell, side, k = np.nonzero(on_boundary[cells.vertices][:, local])
    vertices = cells.vertices[cell, local[side, k]]
    # At each such vertex, cells and their facets link up to fans, and each fan should reach the boundary.
    keys = np.concatenate([2 * cell, 2 * facets[cell, side].astype(np.int64) + 1]) * len(on_boundary) + np.tile(
        vertices, 2
    )
    distinct, ends = np.unique(keys, return_inverse=True)
    links = coo_array((np.ones(len(cell)), tuple(ends.reshape(2, -1))), shape=(len(distinct),) * 2)
    fans = connected_components(links, directed=False)[1][ends[: len(cell)]]
    if len(buried := vertices[~np.isin(fans, fans[exterior[cell, side]])]):
        raise InputError(f"the mesh is tangled: cells overlap at the vertex {near(cells.points[buried[:1]])}")


def _refuse_hanging_nodes(cells: Cells, exterior: np.ndarray) -> None:
    """Refuse an edge of the boundary whose halves are edges too, as local refinement leaves them."""
    from scipy.spatial import KDTree  # which takes long to import

    owners, sides = np.nonzero(exterior)
    facet_edges = np.array(
        [each[1] for each in basix.cell.sub_entity_connectivity(cells.reference)[cells.shape.dim - 1]]
    )
    ends = cells.vertices[owners[:, None, None], cells.local(1)[facet_edges[sides]]].reshape(-1, 2)

    def keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(a, b) * len(cells.points) + np.maximum(a, b)

    edges, vertices = np.unique(keys(*ends.T)), np.unique(ends)
    a, b = np.divmod(edges, len(cells.points))
    distances, nearest = KDTree(cells.points[vertices]).query((cells.points[a] + cells.points[b]) / 2)
    close = distances < _SLACK * np.linalg.norm(cells.points[a] - cells.points[b], axis=1)
    a, b, middle = a[close], b[close], vertices[nearest[close]]
    hanging = np.isin(keys(a, middle), edges) & np.isin(keys(b, middle), edges)
    if hanging.any():
        # In a thin cell, a vertex may be that close to the opposite edge.
        corners = np.array(list(combinations(range(cells.vertices.shape[1]), 3)))
        own = cells.vertices[np.isin(cells.vertices, middle[hanging]).any(axis=1)][:, corners].reshape(-1, 3)
        suspects = np.column_stack([middle, a, b])[hanging]
        numbers = identify(np.concatenate([suspects, own]))
        suspects = suspects[~np.isin(numbers[: len(suspects)], numbers[len(suspects) :])]
        if len(suspects):
            where = near(cells.points[suspects[0, :1]])
            raise InputError(f"there is a hanging node {where}: DOLFINx needs a conforming mesh")
