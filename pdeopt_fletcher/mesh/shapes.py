"""The cell shapes that the package knows, and their wording."""

from dataclasses import dataclass

from dolfinx.mesh import Mesh


@dataclass(frozen=True)
class Shape:
    """A reference cell.

    Attributes:
        name: Its name in DOLFINx.
        plural: Its name in a count.
        dim: Its topological dimension.
        nodes: Its number of nodes for each degree of geometry from 1. Empty if it is not supported.
    """

    name: str
    plural: str
    dim: int
    nodes: tuple[int, ...]

    def counted(self, count: int) -> str:
        """Word a number of such cells, such as "364 tetrahedra"."""
        return f"{count} {self.name if count == 1 else self.plural}"


POINT = Shape("point", "points", 0, (1,))
INTERVAL = Shape("interval", "intervals", 1, (2, 3, 4))
TRIANGLE = Shape("triangle", "triangles", 2, (3, 6, 10))
QUADRILATERAL = Shape("quadrilateral", "quadrilaterals", 2, (4, 9, 16))
TETRAHEDRON = Shape("tetrahedron", "tetrahedra", 3, (4, 10, 20))
HEXAHEDRON = Shape("hexahedron", "hexahedra", 3, (8, 27))  # DOLFINx cannot reorder cubic ones.
PRISM = Shape("prism", "prisms", 3, ())
PYRAMID = Shape("pyramid", "pyramids", 3, ())

SHAPES = {
    shape.name: shape for shape in (POINT, INTERVAL, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, PRISM, PYRAMID)
}


def describe_mesh(mesh: Mesh) -> str:
    """Count the cells of all ranks in words, such as "364 tetrahedra". Collective."""
    topology = mesh.topology
    return SHAPES[topology.cell_type.name].counted(topology.index_map(topology.dim).size_global)
