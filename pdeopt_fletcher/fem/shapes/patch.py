"""Some facets of a moving mesh, with their nodes and their normals."""

import basix
import numpy as np

from pdeopt_fletcher.fem.shapes.cells import MovingCells
from pdeopt_fletcher.fem.shapes.facets import FacetSets, summed


class Patch:
    """The facets as the owned cells see them, so an interior one comes twice. Creating it is collective.

    Its arrays go by side of a facet, and then by node on it. A displacement has a row for each local node.

    Attributes:
        nodes: Those of each side.
        exterior: Whether a side is on the boundary.
        touched: For each local node, whether it lies on one of the facets.
    """

    def __init__(self, cells: MovingCells, sets: FacetSets, facets: np.ndarray) -> None:
        self._mesh_cells = cells
        self._cells, self._places, self.exterior = sets.sides(facets)
        self._local = np.array(cells.element.entity_closure_dofs[cells.dim - 1])[self._places]
        self.nodes = cells.nodes[self._cells[:, None], self._local]
        self.touched = self.at_nodes() > 0

    def at_nodes(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        """Sum values by side and node, for each local node. Collective."""
        return summed(self._mesh_cells.index_map, self.nodes, values)

    def _coordinates(self, displacement: np.ndarray | None) -> np.ndarray:
        cells = self._mesh_cells
        return cells.first[self._cells] + (0 if displacement is None else displacement[cells.nodes[self._cells]])

    def points(self, displacement: np.ndarray | None = None) -> np.ndarray:
        """Return where the nodes are."""
        return np.take_along_axis(self._coordinates(displacement), self._local[..., None], axis=1)

    def normals(self, displacement: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the outward normal at each node, and the node's share of the side's area."""
        element, x = self._mesh_cells.element, self._coordinates(displacement)
        shape, slopes = element.cell_type, element.tabulate(1, element.points)[1:, :, :, 0]
        maps = np.einsum("fnx,rfpn->fpxr", x - x[:, :1], slopes[:, self._local])
        frames = basix.cell.facet_jacobians(shape)
        sizes = np.sqrt(np.linalg.det(frames.swapaxes(1, 2) @ frames)) * basix.cell.facet_reference_volumes(shape)
        reference = (sizes[:, None] * basix.cell.facet_outward_normals(shape))[self._places]
        areas = np.einsum("fprx,fr,fp->fpx", np.linalg.inv(maps), reference, np.abs(np.linalg.det(maps)))
        lengths = np.linalg.norm(areas, axis=2)
        return areas / lengths[..., None], lengths / self._local.shape[1]
