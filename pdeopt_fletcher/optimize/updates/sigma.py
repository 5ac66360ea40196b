"""The choice of σ, from the curvature of the Lagrangian across the constraints."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from pdeopt_fletcher.core.model import VARIABLES
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.penalty.point import Penalty, PenaltyPoint

_FACTOR = 10.0  # σ rises by this when φ leads astray, and falls to this times the curvature from its square
_MOST_CHANGES = 20  # of either kind: σ must settle for the trust region to converge
_LEAST_GAIN = 0.05  # of ‖v‖²: where the step along −v shortens v itself by less, no σ helps


@dataclass
class SigmaState:
    """How often σ has been escalated, and how often it has fallen."""

    escalations: int = 0
    falls: int = 0


class SigmaUpdate:
    """Every estimate scales like f and is independent of how c is scaled. Its methods are collective.

    Attributes:
        given: Whether the user has set the first σ.
        fixed: Whether σ must stay.
    """

    def __init__(self, workspace: Workspace, *, given: bool, fixed: bool) -> None:
        self._borrow, self.state = workspace.borrow, SigmaState()
        self.given, self.fixed = given, fixed

    def escalate(self, penalty: Penalty) -> bool:
        """Raise σ, and the level to which it falls, for another attempt. Return False if there have been too many."""
        self.state.escalations += 1
        if not self.fixed:
            penalty.sigma *= _FACTOR
        return self.state.escalations <= _MOST_CHANGES

    def first(self, point: PenaltyPoint) -> float:
        """Return a σ for a start that has been differentiated with σ = 0."""
        if curvature := self._curvature(point):
            return curvature
        slope = math.sqrt(abs(self._square(point, point.derivatives.gradient)))
        return slope / (max(point.size, math.sqrt(point.v_squared)) or 1.0) or 1.0

    def _curvature(self, point: PenaltyPoint) -> float:
        """Return ‖H e‖/‖e‖ for some e across the constraints: v, or D Jᵀy where v is little but round-off."""
        point.require_hessian()
        with self._borrow(VARIABLES, VARIABLES) as (direction, image):
            if point.on_constraints or point.state_error <= point.penalty.negligible * point.state_size:
                image.waxpy(-1, point.g_zero, point.derivatives.gradient)
                point.metric.apply(image, direction)
                square = image.dot(direction)
                point.derivatives.hessian(direction, image)
            else:
                square = point.v_squared
                point.unshifted_hessian(point.v, image)
            return math.sqrt(abs(self._square(point, image)) / square) if square > 0 else 0.0

    def _square(self, point: PenaltyPoint, gradient: PETSc.Vec) -> float:
        with self._borrow(VARIABLES) as (scaled,):
            point.metric.apply(gradient, scaled)
            return gradient.dot(scaled)

    def adapted(self, point: PenaltyPoint) -> float:
        """Return the σ to go on with from a new iterate."""
        sigma = point.penalty.sigma
        if not point.on_constraints and (needed := self._needed(point)) > sigma:
            return 2 * needed
        if self.state.falls < _MOST_CHANGES:
            level = _FACTOR ** (1 + self.state.escalations) * self._curvature(point)
            if 0 < _FACTOR * level < sigma:
                self.state.falls += 1
                return level
        return sigma

    def _needed(self, point: PenaltyPoint) -> float:
        """Return the least σ at which φ falls along −v at least half as fast as its σ-term alone would.

        That rate is ∇φᵀv = 2σ(‖v‖² + vᵀT(w)v) + what σ does not change. Without T, as for the split
        step, the condition is σ‖v‖² ≥ vᵀHv.
        """
        penalty = point.penalty
        slope = point.rate_along_v()
        if slope >= penalty.sigma * point.v_squared:
            return 0.0
        gain = point.v_squared
        if not (penalty.structure.linear or penalty.split):
            with self._borrow(VARIABLES) as (curved,):
                point.derivatives.curvature(point.w, point.v, curved)
                gain += curved.dot(point.v)
        if gain < _LEAST_GAIN * point.v_squared:
            return 0.0
        return (2 * penalty.sigma * gain - slope) / gain
