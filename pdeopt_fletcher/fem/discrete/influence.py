"""Whether and how strongly the controls act on the PDE, found from values of the residual alone."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.fem.statement.statement import Statement

# The long steps get past round-off and past any flat stretch of the residual.
_STEPS = (1e-2, 1e3, -1e3, 1e30, -1e30)
_ALIKE = 100  # components whose sizes are within this factor share one scale


class Influence:
    """Probes the residual near the start, where no factor is zero by chance. Collective.

    Each probe overwrites the fields. Places are indices into the local x.
    """

    def __init__(self, comm: MPI.Intracomm, residual_at: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> None:
        self._comm, self._residual_at = comm, residual_at
        self._noise = np.random.default_rng(self._comm.rank).uniform(0.5, 1, start.size)
        self._point = start + 1e-3 * self._noise * np.where(start == 0, 1, start)
        self._residual = self._residual_at(self._point)

    def acts(self, places: slice | np.ndarray) -> bool:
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


def require_action(statement: Statement, influence: Influence, places: Sequence[slice | np.ndarray]) -> None:
    """Check that every control does something, given the places of each in the local x. Collective."""
    tied = {tie.control for tie in statement.ties}
    for index, own in enumerate(places):
        if not (index in tied or statement.is_limited(statement.controls[index]) or influence.acts(own)):
            raise InputError(
                f"{statement.control_name(index)} acts nowhere: its terms in the residual are over "
                "nothing, are multiplied by zero, or touch only dofs that Dirichlet conditions fix"
            )


def comparable_weights(
    comm: MPI.Intracomm,
    masses: np.ndarray,
    start: np.ndarray,
    components: Sequence[list[np.ndarray]],
    influence: Influence,
) -> np.ndarray:
    """Measure each of several quantities among the controls relative to its start, as their units may differ widely."""

    def size(places: np.ndarray) -> float:
        square, volume = sums(comm, masses[places] @ start[places] ** 2, masses[places].sum())
        return math.sqrt(square / volume) if 0 < square < math.inf else 0.0

    quantities: list[np.ndarray] = []
    for parts in components:
        started = [(places, value) for places in parts if len(parts) > 1 and (value := size(places))]
        sizes = [value for _, value in started]
        unlike = bool(sizes) and max(sizes) > _ALIKE * min(sizes)
        apart = unlike and influence.differ_in_units([places for places, _ in started], sizes)
        quantities += parts if apart else [np.concatenate(parts)]
    weights = masses.copy()
    if len(quantities) > 1:
        for places in quantities:
            weights[places] /= (size(places) or 1.0) ** 2
    return weights
