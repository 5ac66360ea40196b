"""The update of the trust-region radius, with the constants of TRON."""

import math
from typing import Protocol

from pdeopt_fletcher.optimize.steps.proposal import Proposal

ACCEPT, _POOR, _GOOD = 1e-4, 0.25, 0.75  # thresholds on actual over predicted decrease
_QUARTER, _HALF, _GROWTH = 0.25, 0.5, 4.0


def _best_fraction(step: Proposal, actual: float) -> float:
    """Return the minimiser of the parabola through φ and its slope at the start and φ at the end."""
    excess = -actual - step.slope
    return _GROWTH if excess <= 0 else max(_QUARTER, -0.5 * step.slope / excess)


def _tron_radius(radius: float, step: Proposal, actual: float, ratio: float) -> float:
    """Return TRON's radius after a step that lowered φ by `actual`, which is −∞ if φ is undefined there."""
    best = _best_fraction(step, actual) * step.length
    if ratio < ACCEPT:
        return min(best, _HALF * radius)
    if ratio < _POOR:
        return max(_QUARTER * radius, min(best, _HALF * radius))
    if ratio < _GOOD:
        return max(_QUARTER * radius, min(best, _GROWTH * radius))
    return max(radius, min(best, _GROWTH * radius))


def _next_radius(radius: float, step: Proposal, actual: float, ratio: float, *, recently_cut: bool) -> float:
    """Return the radius by the default rule, which starts from a generous one and so must cut at once."""
    if ratio < _POOR:
        length = min(step.length, radius) if math.isfinite(step.length) else radius
        return min(_best_fraction(step, actual), _HALF) * length
    if ratio < _GOOD:
        return max(_QUARTER * radius, step.length)
    # Growing back at the usual rate would lead straight to the length that has just failed.
    return max(radius, (2 if recently_cut else _GROWTH) * step.length)


class RadiusRule(Protocol):
    """Updates the radius.

    Attributes:
        scales: What it remembers of earlier steps, which a checkpoint keeps.
    """

    scales: dict[str, float]

    def next(self, radius: float, step: Proposal, actual: float, ratio: float, *, accepted: bool) -> float:
        """Return the radius after a step."""


class TronRadius:
    """TRON's rule, whose first radius is cut to the step until one is accepted."""

    def __init__(self) -> None:
        self.scales = {"stepped": 0.0}

    def next(self, radius: float, step: Proposal, actual: float, ratio: float, *, accepted: bool) -> float:
        radius = radius if self.scales["stepped"] else min(radius, step.length)
        self.scales["stepped"] = max(self.scales["stepped"], accepted)
        return _tron_radius(radius, step, actual, ratio)


class GenerousRadius:
    """The default rule."""

    def __init__(self) -> None:
        self.scales = {"since_rejection": 99.0}

    def next(self, radius: float, step: Proposal, actual: float, ratio: float, *, accepted: bool) -> float:
        since = self.scales["since_rejection"]
        self.scales["since_rejection"] = since + 1 if accepted else 0
        return _next_radius(radius, step, actual, ratio, recently_cut=since < 3)
