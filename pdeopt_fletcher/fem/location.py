"""Finding the cell that holds a point, at any scale and any distance from the origin.

DOLFINx's own test of a collision has an absolute tolerance. This one works in reference coordinates.
"""

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

_TOLERANCE = 1e-5  # of a cell's size, for points on the boundary whose coordinates were rounded
_BULGE = 0.25  # how far a curved cell may reach beyond the box of its nodes, relative to its size
_ROUND_OFF = 8 * np.finfo(float).eps
_NEWTON_STEPS = 12
_MARGIN = 1.5  # on a Lebesgue constant that is found from samples
_FLAT = 1e-8  # a determinant, over the product of its columns' lengths, that needs the pseudo-inverse


def nearest_cells(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cell that best holds each point, and by what fraction of the cell it misses.

    Points have three coordinates. One that no owned cell holds gets −1 and infinity.
    """
    cells, misses = np.full(len(points), -1, dtype=np.int32), np.full(len(points), np.inf)
    dimension = mesh.topology.dim
    owned = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    round_off = _ROUND_OFF * np.abs(mesh.geometry.x).max(initial=0)
    curved = mesh.ufl_domain().ufl_coordinate_element().degree > 1
    reach = (_BULGE if curved else _TOLERANCE) * mesh.h(dimension, owned).max(initial=0)
    # Wide boxes hold many small cells of a graded mesh, so they serve only the points that tight ones miss.
    for padding in (round_off, round_off + reach):
        tree = geometry.bb_tree(mesh, dimension, entities=owned, padding=padding)
        sought = np.flatnonzero(misses > 0)
        if not (owned.size and sought.size):
            continue
        boxes = geometry.compute_collisions_points(tree, points[sought])
        which = np.repeat(sought, np.diff(boxes.offsets))
        near = _may_hold(mesh, points[which], boxes.array, round_off) if which.size else np.empty(0, dtype=bool)
        which, candidates = which[near], boxes.array[near]
        if not which.size:
            continue
        miss = _misses(mesh, points[which], candidates, round_off)
        order = np.lexsort((miss, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        best = best[miss[best] <= _TOLERANCE]
        cells[which[best]], misses[which[best]] = candidates[best], miss[best]
    return cells, misses


def _may_hold(mesh: Mesh, points: np.ndarray, cells: np.ndarray, round_off: float) -> np.ndarray:
    """Tell for each point whether its cell could hold it, by the cell's affine map at the centre.

    The true map departs from that by at most the element's Lebesgue constant times what its nodes do.
    """
    element, shape = mesh.ufl_domain().ufl_coordinate_element().basix_element, mesh.basix_cell()
    distinct, each = np.unique(cells, return_inverse=True)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][distinct]]
    origins, nodes = nodes[:, 0], nodes - nodes[:, :1]
    centre = basix.geometry(shape).mean(axis=0)
    values = element.tabulate(1, centre[None])[:, 0, :, 0] @ nodes
    inverses = _inverses(values[:, 1:])
    departures = np.linalg.norm(centre + (nodes - values[:, :1]) @ inverses - element.points, axis=2).max(axis=1)
    samples = basix.create_lattice(shape, 4 * element.degree, basix.LatticeType.equispaced, True)
    lebesgue = np.abs(element.tabulate(0, samples)[0, ..., 0]).sum(axis=1).max()
    blur = (round_off + _TOLERANCE * np.abs(nodes).max(axis=(1, 2))) * np.linalg.norm(inverses, axis=(1, 2))
    reach = _MARGIN * (lebesgue * departures + blur + _TOLERANCE)
    reference = centre + np.einsum("px,pxr->pr", points - origins[each] - values[each, 0], inverses[each])
    return _beyond(shape, reference) <= reach[each]


def _misses(mesh: Mesh, points: np.ndarray, cells: np.ndarray, round_off: float) -> np.ndarray:
    """Return how far each point lies outside its cell beyond round-off, as a fraction of the cell."""
    domain, shape = mesh.ufl_domain(), mesh.basix_cell()
    element = domain.ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    nodes, targets = nodes - nodes[:, :1], points - nodes[:, 0]
    sizes = np.abs(nodes).max(axis=(1, 2))
    reference = np.tile(basix.geometry(shape).mean(axis=0), (len(cells), 1))
    moving, stretch = np.arange(len(cells)), np.empty(len(cells))
    for _ in range(1 if domain.is_piecewise_linear_simplex_domain() else _NEWTON_STEPS):
        values = element.tabulate(1, reference[moving])[..., 0].swapaxes(0, 1) @ nodes[moving]
        inverses = _inverses(values[:, 1:])
        steps = np.einsum("px,pxr->pr", targets[moving] - values[:, 0], inverses)
        reference[moving] = np.clip(reference[moving] + steps, -1, 2)
        stretch[moving] = np.linalg.norm(inverses, axis=(1, 2))
        moving = moving[np.abs(steps).max(axis=1) >= 1e-12]
        if not moving.size:
            break
    # What is left is the distance from a surface or a curve, or a failure to converge.
    gaps = targets - np.einsum("pn,pnx->px", element.tabulate(0, reference)[0, ..., 0], nodes)
    away = np.linalg.norm(gaps, axis=1) / sizes
    return np.maximum(np.maximum(_beyond(shape, reference), away) - round_off * stretch, 0)


def _beyond(shape: basix.CellType, reference: np.ndarray) -> np.ndarray:
    """Return how far points lie beyond the facets of the reference cell."""
    normals = basix.cell.facet_outward_normals(shape)
    return (reference @ normals.T - (basix.geometry(shape) @ normals.T).max(axis=0)).max(axis=1)


def _inverses(tangents: np.ndarray) -> np.ndarray:
    """Return the pseudo-inverses of matrices with three columns, by cofactors where it can: an SVD is far slower."""
    count = tangents.shape[1]
    if count == 1:
        return np.linalg.pinv(tangents)
    first, second = tangents[:, 0], tangents[:, 1]
    normal = np.cross(first, second)
    third = tangents[:, 2] if count == 3 else normal
    cofactors = np.stack([np.cross(second, third), np.cross(third, first), normal][:count], axis=2)
    determinants = np.einsum("px,px->p", normal, third)
    flat = np.abs(determinants) <= _FLAT * np.linalg.norm([first, second, third], axis=2).prod(axis=0)
    inverses = cofactors / np.where(flat, 1, determinants)[:, None, None]
    inverses[flat] = np.linalg.pinv(tangents[flat])
    return inverses
