"""What a mesh file holds, in one form for all formats."""

import unicodedata
from dataclasses import dataclass, field

import numpy as np

from pdeopt_fletcher.mesh.shapes import Shape


@dataclass(frozen=True)
class Group:
    """A set of entities of one dimension that a tag selects.

    Attributes:
        number: Its number in the file.
        name: Its name in the file, or "".
    """

    number: int
    name: str = ""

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
    """

    shape: Shape
    nodes: np.ndarray
    groups: dict[Group, np.ndarray] = field(default_factory=dict)
    tag_file: str = ""
    may_miss: bool = True


@dataclass(frozen=True)
class Source:
    """The unchecked contents of a file.

    Attributes:
        points: One row of coordinates for each point.
        blocks: The elements of all dimensions.
        ordering: Whose convention orders the nodes of an element: "gmsh" or "vtk".
        declared: The groups that the file names, by dimension, with or without elements.
    """

    points: np.ndarray
    blocks: list[Block]
    ordering: str
    declared: dict[int, list[Group]] = field(default_factory=dict)


def normal_name(name: str) -> str:
    """Spell a name so that composed and decomposed accents compare equal."""
    return unicodedata.normalize("NFC", name).strip()


def decode(text: bytes) -> str:
    """Decode UTF-8 or, failing that, the Western Windows code page."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def tag_values(values: np.ndarray, count: int) -> np.ndarray | None:
    """Return an array as tags, if it gives one integer to each of `count` elements."""
    if values.size != count or values.dtype.kind not in "biuf":
        return None
    whole = (values == np.rint(values)).all() and (np.abs(values.astype(float)) < 2**31).all()
    return values.ravel().astype(np.int64) if whole else None


def rows_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Return the positions at which each value occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))
