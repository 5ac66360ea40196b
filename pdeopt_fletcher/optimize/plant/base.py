"""Preparing the first point."""

import numpy as np

from pdeopt_fletcher.core.model import Duals
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.optimize.acceptance.referee import Verdict
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.penalty.point import PenaltyPoint


class Plant:
    """Takes the constraints as they come: the start stays, and the loop stays open. Its methods are collective.

    Args:
        balanced: Whether D_z is scaled to the response of the state.

    Attributes:
        scales: What a checkpoint keeps.
    """

    def __init__(self, *, balanced: bool) -> None:
        self._balanced, self.scales = balanced, {"balance": 1.0}

    def begin(self, point: PenaltyPoint, *, resumed: bool) -> None:
        """Linearize the first point, and guess its multipliers."""
        self._linearize(point, resumed=resumed)
        point.guess_multipliers(None)
        self._balance(point, anew=not resumed)

    def _linearize(self, point: PenaltyPoint, *, resumed: bool) -> None:
        point.linearize()

    def _balance(self, point: PenaltyPoint, *, anew: bool) -> None:
        """Keep P close to N, whatever the control's units.

        P⁻¹N has the eigenvalues 1 + s² for the singular values s of the control-to-state map, and the
        adjoint at hand is one product with that map.
        """
        if not self._balanced:
            return
        metric, m = point.penalty.metric, point.penalty.structure.constraints
        if anew:
            metric.scale_controls(1.0)
            inverse, g = metric.diagonal.array_r, point.derivatives.gradient.array_r
            response, force = (g - point.g_guess.array_r)[m:], point.loop.transform_gradient(g)
            out, into = sums(point.penalty.problem.comm, inverse[m:] @ response**2, inverse[:m] @ force**2)
            self.scales["balance"] = into / out if out > into > 0 else 1.0
        metric.scale_controls(self.scales["balance"])

    def review(self, iterate: Iterate, proposal: Proposal, verdict: Verdict) -> None:
        """Take note of a step."""

    def remember(self, point: PenaltyPoint) -> None:
        """Bring `scales` up to date."""

    def vectors(self, point: PenaltyPoint) -> list[np.ndarray]:
        """Return what a checkpoint keeps in the layout of x."""
        return []

    def resume(self, point: PenaltyPoint, saved: dict[str, float], vectors: list[np.ndarray]) -> bool:
        """Take over a checkpoint's vectors, and tell whether its radius and σ mean what they do now."""
        return True

    def duals(self, point: PenaltyPoint) -> Duals | None:
        """Return the multipliers of the inequalities."""
        structure, x = point.penalty.structure, point.x.array_r
        if structure.lower is None:
            return None
        return Duals(np.empty(0), np.where((x <= structure.lower) | (x >= structure.upper), point.g_zero.array_r, 0))
