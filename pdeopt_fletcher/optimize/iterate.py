"""The iterate of a run, and the adaptation of σ, δ and the metric to it."""

from dataclasses import dataclass

from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.optimize.stopping.measures import ConvergenceCheck, Measures
from pdeopt_fletcher.optimize.updates.delta import DeltaUpdate
from pdeopt_fletcher.optimize.updates.sigma import SigmaUpdate
from pdeopt_fletcher.penalty.point import PenaltyPoint


@dataclass
class IterateState:
    """What goes with the iterate, beside x.

    Attributes:
        radius: That of the next step; 0 before the first.
        balance: The factor on the control block of D.
        seen_feasible: Whether some iterate has met all constraints.
    """

    radius: float = 0.0
    balance: float = 1.0
    seen_feasible: bool = False


class Iterate:
    """The last accepted point, with its measures. Its methods are collective.

    Args:
        points: Two blank points.
        check: Measures them.
        sigma: Updates σ.
        delta: Updates δ.
        balanced: Whether D_z is scaled to the response of the state.

    Attributes:
        trial: The point that a step overwrites.
    """

    def __init__(
        self,
        points: list[PenaltyPoint],
        check: ConvergenceCheck,
        sigma: SigmaUpdate,
        delta: DeltaUpdate,
        *,
        balanced: bool,
    ) -> None:
        self.point, self.trial = points
        self.penalty, self.state, self.measures = self.point.penalty, IterateState(), Measures.unknown()
        self.check, self.sigma, self.delta, self._balanced = check, sigma, delta, balanced

    def begin(self, *, resumed: bool) -> None:
        """Evaluate and measure a first point that has been linearized."""
        point = self.point
        point.guess_multipliers(None)
        self.balance(anew=not resumed)
        self.delta.solve_least_norm(point)
        point.differentiate()
        if not (resumed or self.sigma.given):
            self.penalty.sigma = self.sigma.first(point)
            point.differentiate()
        self._take(self.check.measure(point))

    def accept(self, measures: Measures) -> None:
        """Move to the trial point."""
        self.point, self.trial = self.trial, self.point
        self._take(measures)

    def _take(self, measures: Measures) -> None:
        self.measures = measures
        self.state.seen_feasible |= measures.feasible

    def refresh(self, *, solve: bool = False) -> None:
        """Bring the point up to date with the penalty's parameters."""
        if solve:
            self.delta.solve_least_norm(self.point)
        self.point.differentiate()
        self._take(self.check.measure(self.point))
        self.point.require_hessian()

    def reevaluate(self) -> None:
        """Follow a change of the point's x, or of the loop."""
        self.point.linearize()
        self.point.guess_multipliers(None)
        self.refresh(solve=True)

    def set_sigma(self, sigma: float) -> None:
        """Go on with another σ."""
        if sigma != self.penalty.sigma:
            self.penalty.sigma = sigma
            if not self.point.on_constraints:
                self.refresh()

    def adapt(self) -> None:
        """Suit δ and σ to the point."""
        if self.delta.update(self.point):
            self.refresh(solve=True)
        if not self.sigma.fixed:
            self.set_sigma(self.sigma.adapted(self.point))

    def balance(self, *, anew: bool) -> None:
        """Keep P close to N, whatever the control's units. It follows a guess of the multipliers.

        P⁻¹N has the eigenvalues 1 + s² for the singular values s of the control-to-state map, and the
        adjoint at hand is one product with that map.
        """
        if not self._balanced:
            return
        point, metric, m = self.point, self.penalty.metric, self.penalty.structure.constraints
        if anew:
            metric.scale_controls(1.0)
            inverse, g = metric.diagonal.array_r, point.derivatives.gradient.array_r
            response, force = (g - point.g_guess.array_r)[m:], point.loop.transform_gradient(g)
            out, into = sums(self.penalty.problem.comm, inverse[m:] @ response**2, inverse[:m] @ force**2)
            self.state.balance = into / out if out > into > 0 else 1.0
        metric.scale_controls(self.state.balance)
