"""Matching the opposite faces of a whole mesh, to make it periodic."""

from collections.abc import Sequence

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.cells import Cells, identify, near
from pdeopt_fletcher.mesh.periodic import LEAST_ACROSS
from pdeopt_fletcher.mesh.source import same_point_tolerance

_REMEDY = "opposite faces need the same mesh, as Gmsh's Periodic Curve and Periodic Surface give them"


def match_faces(cells: Cells, exterior: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Number the vertices of each cell, with one number for those that are whole periods apart.

    Args:
        cells: The mesh. Its periods are the sides of its bounding box.
        exterior: Whether each facet of each cell is on the boundary.
        axes: Those along which it is periodic.
    """
    x, (owners, sides) = cells.points, np.nonzero(exterior)
    dim, edges = cells.shape.dim - 1, cells.vertices[:, cells.local(1)].reshape(-1, 2)
    facets = cells.nodes[owners[:, None], np.array(cells.element.entity_closure_dofs[dim])[sides]]
    corners = facets[:, : cells.local(dim).shape[1]]
    tolerance = same_point_tolerance(x, np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1).min())
    glued = np.arange(len(x))
    for axis in axes:
        along = x[cells.vertices, axis]
        ends, name = (along.min(), along.max()), "xyz"[axis]
        if ends[1] - ends[0] <= tolerance:
            raise InputError(f"it cannot be periodic in {name}, in which it is flat: give periodic one flag an axis")
        faces = [(np.abs(x[corners, axis] - end) <= tolerance).all(axis=1) for end in ends]
        for end, face in zip(ends, faces, strict=True):
            if not face.any():
                raise InputError(f"it cannot be periodic in {name}: it has no flat face at its end, {name} = {end:.6g}")
        context = f"the faces {name} = {ends[0]:.6g} and {name} = {ends[1]:.6g} do not match"
        low, high = (np.unique(facets[face]) for face in faces)
        twins = _twins(x, low, high, axis, tolerance, context)
        _refuse_lone_facets(x, corners[faces[0] | faces[1]], twins, context)
        glued = twins[glued]
        _refuse_short_loops(x, edges, glued, axis, (ends[1] - ends[0]) / 2)
    return glued[cells.vertices]


def _twins(x: np.ndarray, low: np.ndarray, high: np.ndarray, axis: int, tolerance: float, context: str) -> np.ndarray:
    """Return for each node of the upper face the one opposite, and for any other node itself."""
    from scipy.spatial import KDTree  # which takes long to import

    shift = (x[high, axis].max() - x[low, axis].max()) * np.eye(x.shape[1])[axis]
    twins = np.arange(len(x))
    for own, other, step in ((low, high, shift), (high, low, -shift)):
        gaps, nearest = KDTree(x[other]).query(x[own] + step)
        if (gap := gaps.max()) > tolerance:
            where = near(x[own[[gaps.argmax()]]])
            raise InputError(
                f"{context}: the node {where} has none opposite, the nearest being {gap:.2g} off; {_REMEDY}"
            )
        if (counts := np.bincount(nearest)).max() > 1:
            where = near(x[other[[counts.argmax()]]])
            raise InputError(f"{context}: several nodes lie opposite the one {where}, so it is unclear which to join")
    twins[high] = low[nearest]
    return twins


def _refuse_lone_facets(x: np.ndarray, corners: np.ndarray, twins: np.ndarray, context: str) -> None:
    numbers = identify(twins[corners])
    if (lone := np.bincount(numbers)[numbers] != 2).any():
        where = near(x[corners[lone.argmax()]])
        raise InputError(f"{context}: their nodes do, but the facet {where} has none opposite; {_REMEDY}")


def _refuse_short_loops(x: np.ndarray, edges: np.ndarray, glued: np.ndarray, axis: int, half: float) -> None:
    """Refuse an edge whose ends became one, and two that got the same ends without being copies of each other."""
    on_seam = np.bincount(glued)[glued] > 1
    edges = edges[on_seam[edges].any(axis=1)]
    ends = glued[edges]
    spans = (x[edges[:, 1], axis] - x[edges[:, 0], axis]) * np.sign(ends[:, 1] - ends[:, 0])
    numbers = identify(ends)
    some_span = np.empty(len(edges))
    some_span[numbers] = spans
    if (wrong := (ends[:, 0] == ends[:, 1]) | (np.abs(spans - some_span[numbers]) > half)).any():
        raise InputError(
            f"it is too coarse to be periodic in {'xyz'[axis]}: it needs at least {LEAST_ACROSS} cells across, "
            f"and has fewer {near(x[edges[wrong.argmax()]])}"
        )
