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
        if not which.size:
            continue
        miss = _misses(mesh, points[which], boxes.array, round_off)
        order = np.lexsort((miss, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        best = best[miss[best] <= _TOLERANCE]
        cells[which[best]], misses[which[best]] = boxes.array[best], miss[best]
    return cells, misses


def _misses(mesh: Mesh, points: np.ndarray, cells: np.ndarray, round_off: float) -> np.ndarray:
    """Return how far each point lies outside its cell beyond round-off, as a fraction of the cell."""
    domain, shape = mesh.ufl_domain(), mesh.basix_cell()
    element = domain.ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    nodes, targets = nodes - nodes[:, :1], points - nodes[:, 0]
    sizes = np.abs(nodes).max(axis=(1, 2))
    corners = basix.geometry(shape)
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    for _ in range(1 if domain.is_piecewise_linear_simplex_domain() else _NEWTON_STEPS):
        table = element.tabulate(1, reference)[..., 0]
        gaps = targets - np.einsum("pn,pnx->px", table[0], nodes)
        jacobians = np.einsum("rpn,pnx->pxr", table[1:], nodes)
        inverses = np.linalg.pinv(jacobians)
        steps = np.einsum("prx,px->pr", inverses, gaps)
        reference = np.clip(reference + steps, -1, 2)
        if np.abs(steps).max() < 1e-12:
            break
    # What is left is the distance from a surface or a curve, or a failure to converge.
    gaps = targets - np.einsum("pn,pnx->px", element.tabulate(0, reference)[0, ..., 0], nodes)
    away = np.linalg.norm(gaps, axis=1) / sizes
    normals = basix.cell.facet_outward_normals(shape)
    beyond = (reference @ normals.T - (corners @ normals.T).max(axis=0)).max(axis=1)
    return np.maximum(np.maximum(beyond, away) - round_off * np.linalg.norm(inverses, axis=(1, 2)), 0)
