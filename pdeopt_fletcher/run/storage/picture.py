"""One picture of a solve: its fields and its convergence."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from pdeopt_fletcher.core.panel import Outlines, Panel, Patches, ShapePanel, Surfaces


class ShownFigure(Figure):
    """A Figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


def draw(panels: Sequence[Panel | Patches | ShapePanel], history: Sequence[Any], title: str) -> Figure:
    """Return the picture of some fields, and of the `Iteration`s of a solve."""
    count = len(panels) + 1
    columns = min(count, 2) if count <= 4 else 3
    rows = math.ceil(count / columns)
    figure = ShownFigure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        if isinstance(panel, Patches):
            projection = "3d" if len(panel.axes) == 3 else None
            _draw_patches(figure, figure.add_subplot(rows, columns, place, projection=projection), panel)
        elif isinstance(panel, Outlines):
            _draw_outlines(figure.add_subplot(rows, columns, place), panel)
        elif isinstance(panel, Surfaces):
            _draw_surfaces(figure.add_subplot(rows, columns, place, projection="3d", computed_zorder=False), panel)
        else:
            _draw_field(figure, figure.add_subplot(rows, columns, place), panel)
    _draw_convergence(figure.add_subplot(rows, columns, count), history)
    figure.suptitle(title)
    return figure


def _set_title(axes: Axes, title: str) -> None:
    axes.set_title(title, parse_math=False)  # a user's name need not be valid TeX


def _title_and_range(axes: Axes, panel: Panel | Patches) -> tuple[float, float]:
    """Set the title, which gives the value of a constant field, and return the range of the colours."""
    finite = panel.values[np.isfinite(panel.values)]
    if not finite.size:
        _set_title(axes, f"{panel.title}: no finite value")
        return 0, 1
    low, high = finite.min(), finite.max()
    if high - low > 1e-9 * max(abs(low), abs(high)):
        _set_title(axes, panel.title)
        return low, high
    _set_title(axes, f"{panel.title} = {high:.8g}")
    return low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1)


def _draw_patches(figure: Figure, axes: Any, panel: Patches) -> None:
    corners, in_space = panel.corners, len(panel.axes) == 3
    points = corners.reshape(-1, corners.shape[2])
    if corners.shape[1] == 1:
        shown = axes.scatter(*points.T, c=panel.values, s=8, **({"depthshade": False} if in_space else {}))
    else:
        if corners.shape[1] == 2:
            shown = (Line3DCollection if in_space else LineCollection)(list(corners), linewidths=4, capstyle="round")
        else:
            shown = (Poly3DCollection if in_space else PolyCollection)(list(corners), linewidths=0, antialiased=False)
        shown.set_array(panel.values)
        axes.add_collection(shown, autolim=False)
    shown.set_clim(*_title_and_range(axes, panel))
    _frame_points(axes, points, panel.axes)
    figure.colorbar(shown, ax=axes, shrink=0.9, pad=0.12 if in_space else 0.05)


def _frame_points(axes: Any, points: np.ndarray, names: str) -> None:
    """Show all of some points, at one scale along all axes."""
    low, high = points.min(axis=0), points.max(axis=0)
    sides = 1.1 * np.maximum(high - low, 0.2 * ((high - low).max() or 1))
    for axis, name, middle, side in zip("xyz", names, (low + high) / 2, sides, strict=False):
        axes.set(**{f"{axis}lim": (middle - side / 2, middle + side / 2), f"{axis}label": name})
    axes.locator_params(nbins=4)
    if len(names) == 3:
        axes.set_box_aspect(sides / sides.max(), zoom=0.9)
        axes.view_init(*_viewpoint(points))
    else:
        axes.set_aspect("equal")


def _draw_outlines(axes: Axes, panel: Outlines) -> None:
    axes.add_collection(LineCollection(list(panel.edges), colors="0.75", linewidths=0.3))
    axes.add_collection(LineCollection(panel.first, colors="C1", linewidths=1.3, linestyles="--", label="first"))
    axes.add_collection(LineCollection(panel.last, colors="C0", linewidths=1.6, label="last"))
    axes.set(xlim=panel.frame[0], ylim=panel.frame[1], aspect="equal")
    axes.locator_params(nbins=5)
    _label_shape(axes)


def _draw_surfaces(axes: Any, panel: Surfaces) -> None:
    _frame_points(axes, np.concatenate([panel.first.reshape(-1, 3), panel.last.reshape(-1, 3)]), "xyz")
    # The triangles have no common orientation, so they are lit on both sides, from beside the viewer.
    up, around = np.radians([axes.elev + 20, axes.azim - 25])
    normals = np.cross(panel.last[:, 1] - panel.last[:, 0], panel.last[:, 2] - panel.last[:, 0])
    light = np.abs(normals @ [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    light /= np.linalg.norm(normals, axis=1).clip(min=np.finfo(float).tiny)
    colours = np.outer(0.35 + 0.65 * light, (0.45, 0.72, 0.95))
    wires = Line3DCollection(panel.first, colors="C1", linewidths=0.4, alpha=0.3, zorder=2)
    axes.add_collection(wires, autolim=False)
    axes.add_collection(
        Poly3DCollection(panel.last, facecolors=colours, linewidths=0, antialiased=False), autolim=False
    )
    axes.plot([], [], [], color="C1", linewidth=0.8, label="first")
    axes.plot([], [], [], color="C0", linewidth=5, label="last")
    _label_shape(axes)


def _label_shape(axes: Axes) -> None:
    axes.set_title("shape")
    axes.legend(loc="upper right", fontsize="small", ncols=2, handlelength=1.5, columnspacing=1, borderaxespad=0.2)


def _viewpoint(points: np.ndarray) -> tuple[float, float]:
    """Return the elevation and the azimuth of an oblique view that does not see a flat shape edge on."""
    centred = points - points.mean(axis=0)
    spreads, directions = np.linalg.eigh(centred.T @ centred)
    views = np.array([(30.0, azimuth) for azimuth in (-60, 30, 120, -150)])
    up, around = np.radians(views.T)
    facing = np.abs(directions[:, 0] @ [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    return tuple(views[np.round(facing, 6).argmax() if spreads[0] < 0.25 * spreads[1] else 0])


def _draw_field(figure: Figure, axes: Axes, panel: Panel) -> None:
    low, high = _title_and_range(axes, panel)
    if len(panel.coordinates) == 1:
        axes.plot(panel.coordinates[0], panel.values, "o" if panel.frame else "-")
        return
    x, y = panel.coordinates
    if panel.frame:
        (left, right), (bottom, top) = panel.frame
        axes.fill([left, right, right, left], [bottom, bottom, top, top], color="0.94", zorder=0)
        shown = axes.scatter(x, y, c=panel.values, s=16, vmin=low, vmax=high)
    else:
        shown = axes.pcolormesh(x, y, panel.values, vmin=low, vmax=high)  # type: ignore[assignment]
    axes.set_aspect("equal")
    wide = np.diff(axes.get_xlim())[0] > 2 * np.diff(axes.get_ylim())[0]
    figure.colorbar(shown, ax=axes, location="bottom" if wide else "right", shrink=0.9)


def _draw_convergence(axes: Axes, history: Sequence[Any]) -> None:
    iterations = [row.iteration for row in history]
    marker = "o" if len(iterations) < 60 else None
    for name in ("optimality", "infeasibility"):
        values = np.maximum([getattr(row, name) for row in history], 1e-17)
        axes.semilogy(iterations, values, marker=marker, markersize=4, label=name)
    axes.set(title="convergence", xlabel="iteration")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
