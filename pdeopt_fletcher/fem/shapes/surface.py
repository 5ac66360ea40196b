"""The geometry of the moving facets."""

import numpy as np

from pdeopt_fletcher.core.parallel import maxima, sum_array, sums
from pdeopt_fletcher.fem.location import nearest_cells
from pdeopt_fletcher.fem.shapes.cells import MovingCells
from pdeopt_fletcher.fem.shapes.facets import FacetSets
from pdeopt_fletcher.fem.shapes.patch import Patch

_CORNER = np.radians(70)  # by which the normal turns at a node that has more than one
_CREASE = np.radians(30)  # likewise, from which a cell that fills the corner may have to flatten
_ONE_SIDED = 0.7  # the mean of the unit vectors from a node into its facets, which is 1 at a cusp
_JUST_OUTSIDE = 0.01  # of the size of a facet


class Surface:
    """Its methods are collective, and take displacements with a row for each local node.

    Args:
        cells: Those of the mesh.
        sets: Its facets.
        moving: The moving ones.
        pushed: Their nodes that can move.

    Attributes:
        measures: Those of the facets, on the boundary and inside.
        extent: That at rest.
    """

    def __init__(self, cells: MovingCells, sets: FacetSets, moving: np.ndarray, pushed: np.ndarray) -> None:
        self._comm, self._cells, self._pushed, self._patch = cells.comm, cells, pushed, Patch(cells, sets, moving)
        self.measures, self.extent = sets.measures(moving), self.extent_at(None)

    def extent_at(self, displacement: np.ndarray | None) -> float:
        """Return the diagonal of the box around the facets."""
        points = self._patch.points(displacement).reshape(-1, self._cells.dim)
        upper, lower = (maxima(self._comm, *each.max(axis=0, initial=-np.inf)) for each in (points, -points))
        return float(np.linalg.norm(np.add(upper, lower)))

    def areas(self, displacement: np.ndarray | None = None) -> np.ndarray:
        """Return each node's share of the area."""
        patch = self._patch
        return patch.at_nodes(patch.normals(displacement)[1] / np.where(patch.exterior, 1, 2)[:, None])

    def _spreads(self, displacement: np.ndarray | None) -> np.ndarray:
        """Return for each pushed node the mean of n nᵀ over its normals n."""
        patch, normals, points = self._patch, self._patch.normals(displacement)[0], self._patch.points(displacement)
        inward = points.mean(axis=1, keepdims=True) - points
        lengths = np.linalg.norm(inward, axis=2, keepdims=True)
        inward /= np.maximum(lengths, lengths.max(axis=1, keepdims=True) / 2)
        counts = patch.at_nodes()[self._pushed, None]
        # The normals at a sharp tip are nearly parallel, but all its facets lie to one side of it.
        tips = patch.at_nodes(inward)[self._pushed] / counts
        tips *= np.linalg.norm(tips, axis=1, keepdims=True) > _ONE_SIDED
        return patch.at_nodes(_squares(normals))[self._pushed] / counts[..., None] + _squares(tips)

    def projectors(self, displacement: np.ndarray) -> np.ndarray:
        """Return for each node that onto its normals, of which a corner or a junction has several.

        No sign is needed, so an interface needs no orientation.
        """
        values, vectors = np.linalg.eigh(self._spreads(displacement))
        projectors = np.zeros((self._pushed.size, self._cells.dim, self._cells.dim))
        projectors[self._pushed] = vectors * (values > np.sin(_CORNER / 2) ** 2)[:, None] @ vectors.swapaxes(1, 2)
        return projectors

    def _corners(self, displacement: np.ndarray | None, angle: float) -> np.ndarray:
        corners = np.zeros(self._pushed.size, dtype=bool)
        corners[self._pushed] = np.linalg.eigvalsh(self._spreads(displacement))[:, -2] > np.sin(angle / 2) ** 2
        return corners

    def flattened_corners(self, displacement: np.ndarray) -> np.ndarray:
        """Tell which cells have filled a corner of the first shape that is now gone. They are as good as gone too."""
        nodes, patch = self._cells.nodes, self._patch
        was, still = self._corners(None, _CREASE), self._corners(displacement, _CORNER)
        fills = patch.touched[nodes].sum(axis=1) > patch.nodes.shape[1]
        return fills & was[nodes].any(axis=1) & ~still[nodes].any(axis=1)

    def roughness(self, values: np.ndarray) -> float:
        """Return the part of the square of some nodal vectors that varies within the facets."""
        by_facet = values[self._patch.nodes]
        varying, whole = sums(self._comm, by_facet.var(axis=1).sum(), np.square(by_facet).mean(axis=1).sum())
        return varying / whole if whole else 0.0

    def bending(self, displacement: np.ndarray) -> float:
        """Return about the sum of the squared angles between neighbouring facets."""
        patch, owned = self._patch, self._cells.index_map.size_local
        spreads = patch.at_nodes(_squares(patch.normals(displacement)[0]))[:owned][self._pushed[:owned]]
        return sums(self._comm, np.linalg.eigvalsh(spreads)[:, :-1].sum())[0]

    def turn(self, before: np.ndarray, after: np.ndarray) -> float:
        """Return the largest angle by which a normal differs between two displacements."""
        first, second = (self._patch.normals(each)[0] for each in (before, after))
        return maxima(self._comm, np.arccos(np.clip((first * second).sum(axis=2).min(initial=1), -1, 1)))[0]

    def overlap(self, displacement: np.ndarray) -> np.ndarray | None:
        """Return a point just outside the boundary that has come to lie inside the mesh, if there is one."""
        points, covered = self._covered(displacement)
        if covered.any():  # the two sides of a slit cover each other from the start
            covered &= ~self._covered(0 * displacement)[1]
        return points[covered][0] if covered.any() else None

    def _covered(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        patch, cells, geometry = self._patch, self._cells, self._cells.mesh.geometry
        (normals, areas), nodes = patch.normals(displacement), patch.points(displacement)
        # The last node of a curved facet lies within it, or on an edge.
        middles, normals = (
            each.mean(axis=1) if cells.element.degree == 1 else each[:, -1] for each in (nodes, normals)
        )
        beside = middles + _JUST_OUTSIDE * areas.sum(axis=1, keepdims=True) ** (1 / (cells.dim - 1)) * normals
        points, at_rest = np.concatenate(self._comm.allgather(beside[patch.exterior])), geometry.x.copy()
        try:
            geometry.x[geometry.dofmaps[0], : cells.dim] = cells.first + displacement[cells.nodes]
            found = nearest_cells(cells.mesh, np.pad(points, ((0, 0), (0, 3 - cells.dim))))[0] >= 0
        finally:
            geometry.x[:] = at_rest
        return points, sum_array(self._comm, 1.0 * found) > 0


def _squares(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., None] * vectors[..., None, :]
