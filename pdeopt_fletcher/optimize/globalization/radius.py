"""The update of the trust-region radius, with the constants of TRON (Lin and Moré, 1999)."""

import math
from dataclasses import dataclass
from typing import Protocol

from pdeopt_fletcher.optimize.steps.proposal import Proposal, TrialResult

ACCEPT, POOR, GOOD = 1e-4, 0.25, 0.75  # thresholds on actual over predicted decrease
SHRINK, GROWTH = 0.25, 4.0  # the extreme factors on the radius
_CAUTIOUS_STEPS = 3  # after a rejection; growing back at once would lead straight to the length that has failed


def best_fraction(slope: float, actual: float) -> float:
    """Return the minimiser of the parabola with a slope at 0 that has fallen by `actual` at 1, within limits."""
    excess = -actual - slope
    return GROWTH if excess <= 0 else max(SHRINK, -slope / (2 * excess))


@dataclass
class RadiusState:
    """Whether a step has been accepted, whether one has been rejected, and how many more are cautious after that."""

    stepped: bool = False
    rejected: bool = False
    cautious_steps: int = 0


class RadiusUpdate(Protocol):
    """Updates the radius."""

    state: RadiusState

    def next(self, radius: float, step: Proposal, result: TrialResult) -> float:
        """Return the radius after a step."""


class TronRadius:
    """TRON's rule, whose first radius is cut to the step until one is accepted."""

    def __init__(self) -> None:
        self.state = RadiusState()

    def next(self, radius: float, step: Proposal, result: TrialResult) -> float:
        radius = radius if self.state.stepped else min(radius, step.length)
        self.state.stepped |= result.accepted
        best = best_fraction(step.slope, result.actual) * step.length
        if result.ratio < ACCEPT:
            return min(best, radius / 2)
        if result.ratio < POOR:
            return max(SHRINK * radius, min(best, radius / 2))
        return max(SHRINK * radius if result.ratio < GOOD else radius, min(best, GROWTH * radius))


class StepLengthRadius:
    """The default rule follows the length of the step, as the first radius is generous and must be cut at once."""

    def __init__(self) -> None:
        self.state = RadiusState()

    def next(self, radius: float, step: Proposal, result: TrialResult) -> float:
        self.state.rejected |= result.setback
        cautious = self.state.cautious_steps
        self.state.cautious_steps = max(cautious - 1, 0) if result.accepted else _CAUTIOUS_STEPS
        if result.ratio < POOR:
            length = min(step.length, radius) if math.isfinite(step.length) else radius
            return min(best_fraction(step.slope, result.actual), 1 / 2) * length
        if result.ratio < GOOD:
            return max(SHRINK * radius, step.length)
        if step.is_cut:  # or the next step would head for the same flat mode, and be cut again
            return 2 * step.length
        return max(radius, (2 if cautious else GROWTH) * step.length)
