"""What a mesh file holds, in one form for all formats."""

import unicodedata
from dataclasses import dataclass, field

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.shapes import Shape

SAME_POINT = 1e-6  # of the mesh's size: coordinates may be in single precision
# Of the shortest edge: in a graded mesh, distinct points may be closer than round-off at the mesh's size.
_APART = 1e-3


@dataclass(frozen=True)
class Group:
    """A set of entities of one dimension that a tag selects.

    Attributes:
        number: Its number in the file.
        name: Its name in the file, or "".
        aliases: Other names in lower case, which match in any case.
    """

    number: int
    name: str = ""
    aliases: frozenset[str] = frozenset()

    def is_called(self, name: str) -> bool:
        """Tell whether a normal name selects this group."""
        return bool(name) and (name == self.name or name.casefold() in self.aliases)

    def __str__(self) -> str:
        return f"{self.name!r} ({self.number})" if self.name else str(self.number)


@dataclass(frozen=True)
class Block:
    """Elements of one shape. An element may appear again in other blocks.

    Attributes:
        shape: The shape of the elements.
        nodes: One row of point indices for each element, in the order of the format.
        groups: The rows that belong to each group.
        tag_file: The file that they come from, if that only tags the elements of another. They have vertices only.
        may_miss: Whether facets that the mesh lacks are ignored, and not refused.
        piece: The words for the piece that they belong to, if the file has several.
    """

    shape: Shape
    nodes: np.ndarray
    groups: dict[Group, np.ndarray] = field(default_factory=dict)
    tag_file: str = ""
    may_miss: bool = True
    piece: str = ""

    @property
    def vertices(self) -> np.ndarray:
        """The nodes at the corners, which all formats list first."""
        return self.nodes[:, : self.shape.nodes[0] if self.shape.nodes else None]


@dataclass(frozen=True)
class Source:
    """The contents of a file, of which only the indices of points are checked.

    Attributes:
        points: One row of coordinates for each point.
        blocks: The elements of all dimensions.
        ordering: Whose convention orders the nodes of an element: "gmsh" or "vtk".
        declared: The groups that the file names, by dimension, with or without elements.
        disjoint: Whether a cell in two pieces is refused, and not merged.
    """

    points: np.ndarray
    blocks: list[Block]
    ordering: str
    declared: dict[int, list[Group]] = field(default_factory=dict)
    disjoint: bool = False

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise InputError("its points should have 1 to 3 coordinates")
        for nodes in (block.nodes for block in self.blocks):
            if nodes.ndim != 2 or (nodes.size and not 0 <= nodes.min() <= nodes.max() < len(self.points)):
                raise InputError(f"an element uses a point that is not among the {len(self.points)} that it may use")


def in_space(points: np.ndarray) -> np.ndarray:
    """Give points three coordinates."""
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def same_point_tolerance(points: np.ndarray, shortest_edge: float) -> float:
    """Return the distance within which two vertices of a mesh count as one."""
    size = max(np.abs(points).max(), np.ptp(points, axis=0).max())
    return min(SAME_POINT * size, _APART * shortest_edge)


def require_finite(points: np.ndarray) -> None:
    """Refuse points that are nowhere."""
    if not np.isfinite(points).all():
        raise InputError("a point has a coordinate that is not finite")


def normal_name(name: str) -> str:
    """Spell a name so that composed and decomposed accents compare equal."""
    return unicodedata.normalize("NFC", name).strip()


def decode(text: bytes) -> str:
    """Decode UTF-8 or, failing that, the Western Windows code page."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Return the positions at which each value occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))
