"""One field of the picture of a solution."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Panel:
    """Values along a line or over a plane, on a grid or at scattered points.

    Attributes:
        title: The name of the field.
        coordinates: For each axis, the grid's ticks or the points' coordinates.
        values: NaN outside the mesh.
        frame: For scattered points, the extent of the mesh along each axis.
    """

    title: str
    coordinates: list[np.ndarray]
    values: np.ndarray
    frame: list[tuple[float, float]] | None = None


@dataclass(frozen=True)
class Patches:
    """Values on small pieces of a curve or a surface, which are drawn where they lie.

    Attributes:
        title: The name of the field.
        corners: By piece, corner and axis. A piece with one corner is a dot, and one with two a segment.
        values: One for each piece.
        axes: The names of the two or three axes, such as "xz".
    """

    title: str
    corners: np.ndarray
    values: np.ndarray
    axes: str


@dataclass(frozen=True)
class Outlines:
    """The moving boundary of a plane shape, before and after a solve.

    Attributes:
        first: Lines of any length, each by point and axis.
        last: The same.
        edges: Those of the last mesh, by edge, point and axis. There are none if it is too dense to be seen.
        frame: The extent of the picture along each axis.
    """

    first: list[np.ndarray]
    last: list[np.ndarray]
    edges: np.ndarray
    frame: list[tuple[float, float]]


@dataclass(frozen=True)
class Surfaces:
    """The moving boundary of a solid, before and after a solve.

    Attributes:
        first: A wireframe, by line, point and axis.
        last: Triangles, by triangle, corner and axis.
    """

    first: np.ndarray
    last: np.ndarray


type ShapePanel = Outlines | Surfaces
