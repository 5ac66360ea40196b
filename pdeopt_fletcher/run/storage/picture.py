"""One picture of a solve: its fields and its convergence."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdeopt_fletcher.core.panel import Panel
from pdeopt_fletcher.run.result import Result


def draw(path: Path, panels: list[Panel], result: Result) -> None:
    """Write the picture as a PNG."""
    count = len(panels) + 1
    columns = 2 if count <= 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        _draw_field(figure, figure.add_subplot(rows, columns, place), panel)
    _draw_convergence(figure.add_subplot(rows, columns, count), result)
    figure.suptitle(f"{result.status.value}: objective {result.objective:.8g}, iterations {result.iterations}")
    figure.savefig(path, dpi=100)


def _draw_field(figure: Figure, axes: Axes, panel: Panel) -> None:
    axes.set_title(panel.title)
    if len(panel.coordinates) == 1:
        axes.plot(panel.coordinates[0], panel.values, "o" if panel.frame else "-")
        return
    x, y = panel.coordinates
    finite = panel.values[np.isfinite(panel.values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        axes.set_title(f"{panel.title} = {high:.8g}")
        low, high = low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(high) or 1)
    if panel.frame:
        (left, right), (bottom, top) = panel.frame
        axes.fill([left, right, right, left], [bottom, bottom, top, top], color="0.94", zorder=0)
        shown = axes.scatter(x, y, c=panel.values, s=16, vmin=low, vmax=high)
    else:
        shown = axes.pcolormesh(x, y, panel.values, vmin=low, vmax=high)  # type: ignore[assignment]
    axes.set_aspect("equal")
    wide = np.diff(axes.get_xlim())[0] > 2 * np.diff(axes.get_ylim())[0]
    figure.colorbar(shown, ax=axes, location="bottom" if wide else "right", shrink=0.9)


def _draw_convergence(axes: Axes, result: Result) -> None:
    iterations = [row.iteration for row in result.history]
    marker = "o" if len(iterations) < 60 else None
    for name in ("optimality", "infeasibility"):
        values = np.maximum([getattr(row, name) for row in result.history], 1e-17)
        axes.semilogy(iterations, values, marker=marker, markersize=4, label=name)
    axes.set(title="convergence", xlabel="iteration")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
