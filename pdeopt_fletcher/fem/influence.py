"""Whether and how strongly the controls act on the PDE, found from values of the residual alone."""

import math

import numpy as np

from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.fem.discretization import Discretization

# The long steps get past round-off and past any flat stretch of the residual.
_STEPS = (1e-2, 1e3, -1e3, 1e30, -1e30)


class Influence:
    """Probes the residual near the start, where no factor is zero by chance. Collective.

    Each probe overwrites the fields. Places are indices into the local x.
    """

    def __init__(self, problem: Discretization, start: np.ndarray) -> None:
        self._problem, self._comm = problem, problem.forms.comm
        self._noise = np.random.default_rng(self._comm.rank).uniform(0.5, 1, start.size)
        self._point = start + 1e-3 * self._noise * np.where(start == 0, 1, start)
        self._residual = self._residual_at(self._point)

    def acts(self, places: slice) -> bool:
        """Tell whether some unknowns change any equation that the Dirichlet conditions leave."""
        size = maxima(self._comm, np.abs(self._point[places]).max(initial=1))[0]
        return any(anywhere(self._comm, (self._change(places, step * size) != 0).any()) for step in _STEPS)

    def differ_in_units(self, parts: list[np.ndarray], sizes: list[float]) -> bool:
        """Tell whether like relative changes of some parts act more alike than like absolute changes do.

        They do for a modulus and a ratio. They do not for a force with one small component.
        """
        changes = [self._change(places, 1e-3 * size) for places, size in zip(parts, sizes, strict=True)]
        relative = np.sqrt(sums(self._comm, *(change @ change for change in changes)))
        if not all(0 < effect < math.inf for effect in relative):
            return False
        return bool(np.ptp(np.log(relative)) < np.ptp(np.log(relative / sizes)))

    def _change(self, places: slice | np.ndarray, step: float) -> np.ndarray:
        moved = self._point.copy()
        moved[places] += step * self._noise[places]
        with np.errstate(all="ignore"):
            return self._residual_at(moved) - self._residual

    def _residual_at(self, x: np.ndarray) -> np.ndarray:
        problem, out = self._problem, np.empty(self._problem.unknowns.split)
        problem.load(x)
        problem.unknowns.states.assemble(problem.forms.residual, out)
        return out
