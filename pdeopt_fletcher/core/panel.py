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
