"""The geometry of cells as NumPy arrays, before DOLFINx has seen them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from pdeopt_fletcher.mesh.shapes import Shape

# So many cells at a time keep the temporary arrays small.
_CHUNK = 2**13


def chunks(count: int) -> Iterator[slice]:
    """Cut a range of rows into short ones."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def near(points: np.ndarray) -> str:
    """Word the place of some points."""
    return f"near ({', '.join(f'{x:.6g}' for x in points.mean(axis=0))})"


def identify(vertices: np.ndarray) -> np.ndarray:
    """Number the rows from 0, with the same number for the same set of vertices."""
    ordered = np.sort(vertices, axis=1)
    order = np.lexsort(ordered.T)
    ordered = ordered[order]
    numbers = np.zeros(len(order), dtype=np.int64)
    numbers[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return numbers


@dataclass(frozen=True)
class Cells:
    """Cells of one shape and degree.

    Attributes:
        shape: Their shape.
        points: One row of coordinates for each point.
        nodes: One row of point indices for each cell, in DOLFINx's order.
    """

    shape: Shape
    points: np.ndarray
    nodes: np.ndarray

    @property
    def degree(self) -> int:
        """The degree of the geometry."""
        return self.shape.nodes.index(self.nodes.shape[1]) + 1

    @property
    def vertices(self) -> np.ndarray:
        """The nodes at the corners."""
        return self.nodes[:, : self.shape.nodes[0]]

    @property
    def reference(self) -> basix.CellType:
        """The reference cell."""
        return basix.CellType[self.shape.name]

    @cached_property
    def element(self) -> basix.finite_element.FiniteElement:
        """The element that maps the reference cell."""
        variant = basix.LagrangeVariant.equispaced
        return basix.create_element(basix.ElementFamily.P, self.reference, self.degree, variant)

    def local(self, dim: int) -> np.ndarray:
        """Return the vertices of each entity of a dimension in the reference cell."""
        return np.array(basix.topology(self.reference)[dim])

    def near(self, cell: int | np.integer) -> str:
        """Word a cell, such as "the triangle near (1, 0)"."""
        return f"the {self.shape.name} {near(self.points[self.vertices[cell]])}"

    def holding(self, probes: np.ndarray, margins: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield pairs of indices: probes, and cells that they are in or within their margins of.

        Curved cells count as straight.
        """
        from scipy.spatial import KDTree  # which takes long to import

        tree = KDTree(probes)
        for rows in chunks(len(self.nodes)):
            corners = self.points[self.vertices[rows]]
            centres = corners.mean(axis=1)
            radii = 1.01 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
            found = tree.query_ball_point(centres, radii, return_sorted=False)
            counts = np.fromiter(map(len, found), dtype=int)
            if not counts.any():
                continue
            cells = np.flatnonzero(counts)
            owner, probe = np.repeat(np.arange(len(cells)), counts[cells]), np.concatenate(found[cells])
            # A convex cell is what the cones at its corners have in common.
            for corner in range(corners.shape[1]):
                edges, gradients = self._cone(rows.start + cells, corner)
                offsets = (probes[probe] - corners[cells[owner], corner])[:, :, None]
                weights = gradients[owner] @ offsets
                depths = weights[:, :, 0] / np.linalg.norm(gradients, axis=2)[owner]
                aside = np.linalg.norm(offsets - edges[owner] @ weights, axis=(1, 2))
                outside = np.maximum(aside, -depths.min(axis=1)) > margins[probe]
                owner, probe = owner[~outside], probe[~outside]
            yield probe, rows.start + cells[owner]

    def thickness(self, cells: np.ndarray) -> np.ndarray:
        """Return about the least height of some cells."""
        return 1 / np.linalg.norm(self._cone(cells, 0)[1], axis=2).max(axis=1)

    def _cone(self, cells: np.ndarray, corner: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges that leave a corner as the columns of matrices, and the left inverses of those."""
        ends = [sum(edge) - corner for edge in self.local(1) if corner in edge]
        vertices = self.vertices[cells]
        edges = (self.points[vertices[:, ends]] - self.points[vertices[:, [corner]]]).transpose(0, 2, 1)
        return edges, np.linalg.pinv(edges)
