"""The update of the trust-region radius, with the constants of TRON."""

import math

from pdeopt_fletcher.optimize.steps import Proposal

ACCEPT, _POOR, _GOOD = 1e-4, 0.25, 0.75  # thresholds on actual over predicted decrease
_QUARTER, _HALF, _GROWTH = 0.25, 0.5, 4.0


def next_radius(radius: float, step: Proposal, actual: float, ratio: float, *, paper: bool) -> float:
    """Return the radius after a step that lowered φ by `actual`, which is −∞ if φ is undefined there."""
    # The minimiser of the parabola through φ and its slope at the start and φ at the end.
    excess = -actual - step.slope
    fraction = _GROWTH if excess <= 0 else max(_QUARTER, -0.5 * step.slope / excess)
    best = fraction * step.length
    if not paper:
        # The first radius is generous, and a cut from it must bite at once.
        if ratio < _POOR:
            return min(fraction, _HALF) * min(step.length, radius) if math.isfinite(step.length) else _QUARTER * radius
        return max(radius, _GROWTH * step.length) if ratio >= _GOOD else max(_QUARTER * radius, step.length)
    if ratio < ACCEPT:
        return min(best, _HALF * radius)
    if ratio < _POOR:
        return max(_QUARTER * radius, min(best, _HALF * radius))
    if ratio < _GOOD:
        return max(_QUARTER * radius, min(best, _GROWTH * radius))
    return max(radius, min(best, _GROWTH * radius))
