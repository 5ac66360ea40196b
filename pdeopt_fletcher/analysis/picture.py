"""The picture of a posterior's spectrum."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdeopt_fletcher.run.storage.picture import ShownFigure

_NEGLIGIBLE = 1e-5  # smaller ones, down to round-off, would take up most of the axis


def draw_spectrum(eigenvalues: np.ndarray) -> Figure:
    """Return the sizes of the eigenvalues, on a log scale."""
    figure = ShownFigure(figsize=(5.4, 3.9), layout="constrained")
    axes, ordered = figure.add_subplot(), eigenvalues[np.argsort(-np.abs(eigenvalues))]
    ordered = ordered[np.abs(ordered) > _NEGLIGIBLE * min(1, np.abs(ordered).max(initial=0))]
    for sign, label in ((1, "positive"), (-1, "negative")):
        if (places := np.flatnonzero(sign * ordered > 0)).size:
            axes.plot(places + 1, sign * ordered[places], "o", markersize=4, label=label)
    axes.axhline(1, color="0.4", linestyle="--", label="data and prior tell as much")
    title = f"the data inform {(eigenvalues > 1).sum()} directions" if eigenvalues.size else "no control has a prior"
    axes.set(yscale="log", title=title, xlabel="number", ylabel="eigenvalue")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
