"""The iterate of a run, and the adaptation of σ and δ to it."""

from pdeopt_fletcher.optimize.measures.judge import Judge, Measures
from pdeopt_fletcher.optimize.safeguards.delta import DeltaControl
from pdeopt_fletcher.optimize.safeguards.sigma import SigmaControl
from pdeopt_fletcher.optimize.steps.proposal import Step
from pdeopt_fletcher.penalty.point import PenaltyPoint

_NEARLY_FEASIBLE = 1e-4


class Iterate:
    """The last accepted point, with its measures and its radius. Its methods are collective.

    Attributes:
        trial: The point that a step overwrites.
    """

    measures: Measures

    def __init__(
        self, points: list[PenaltyPoint], judge: Judge, step: Step, sigma: SigmaControl, delta: DeltaControl
    ) -> None:
        self.point, self.trial = points
        self.penalty, self.radius = self.point.penalty, 0.0
        self.judge, self.step, self.sigma, self.delta = judge, step, sigma, delta

    @property
    def nearly_feasible(self) -> bool:
        """Whether the constraints are of little concern."""
        return self.measures.infeasibility <= max(_NEARLY_FEASIBLE, self.measures.feasible_at)

    def accept(self, measures: Measures) -> None:
        """Move to the trial point."""
        self.point, self.trial, self.measures = self.trial, self.point, measures

    def refresh(self, *, solve: bool = False) -> None:
        """Bring the point up to date with the penalty's parameters."""
        if solve:
            self.delta.solve_least_norm(self.point)
        self.point.differentiate()
        self.measures = self.judge.measure(self.point)
        self.point.require_hessian()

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

    def restart(self, radius: float | None = None) -> None:
        """Go on from an x that was put in the point's place; with no radius, take a fresh one."""
        self.point.linearize()
        self.point.guess_multipliers(None)
        self.refresh(solve=True)
        fresh = self.step.prepare(self.point)
        self.radius = fresh if radius is None else radius
        self.adapt()
