"""The trust-region driver. Its parts are chosen once, in run/method.py."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pdeopt_fletcher.core.model import Duals
from pdeopt_fletcher.core.profiling import stage
from pdeopt_fletcher.core.status import Status
from pdeopt_fletcher.optimize.acceptance.radius import RadiusRule
from pdeopt_fletcher.optimize.acceptance.referee import Referee
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.measures.judge import Measures
from pdeopt_fletcher.optimize.plant.base import Plant
from pdeopt_fletcher.optimize.safeguards.recovery import Supervisor
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.penalty.point import PenaltyPoint


class TrustRegion:
    """Minimises φ. Its methods are collective, and every branch depends on reduced values only.

    Attributes:
        products: The model Hessian products of the last iteration.
    """

    def __init__(
        self, iterate: Iterate, plant: Plant, referee: Referee, radius_rule: RadiusRule, supervisor: Supervisor
    ) -> None:
        self._iterate, self._plant, self._referee = iterate, plant, referee
        self._radius_rule, self._supervisor = radius_rule, supervisor
        self.penalty, self.products = iterate.penalty, 0

    def start(self, x: np.ndarray, saved: dict[str, float] | None = None, vectors: Sequence[np.ndarray] = ()) -> None:
        """Evaluate the first iterate, or one from a checkpoint. Raises `EvaluationError`."""
        iterate, point = self._iterate, self._iterate.point
        point.x.array[:] = x
        resumed = saved is not None and self._load(saved, list(vectors))
        self._plant.begin(point, resumed=resumed)
        iterate.delta.solve_least_norm(point)
        point.differentiate()
        if not (resumed or iterate.sigma.given):
            self.penalty.sigma = iterate.sigma.first(point)
            point.differentiate()
        iterate.measures = iterate.judge.measure(point)
        if iterate.measures.error > 1:
            point.require_hessian()
            iterate.radius = iterate.radius or iterate.step.prepare(point)
            self._supervisor.begin()
            iterate.adapt()
            self._confirm(stalling=False)

    def iterate(self) -> str:
        """Try one step, and return "accepted", "rejected" or "recovered"."""
        iterate = self._iterate
        with stage("Step"):
            proposal = self._propose()
        with stage("Trial point"):
            verdict = self._referee.decide(
                iterate.point, iterate.measures, iterate.trial, proposal, iterate.step.target
            )
            iterate.radius = self._radius_rule.next(
                iterate.radius, proposal, verdict.actual, verdict.ratio, accepted=verdict.accepted
            )
            if verdict.measures:
                iterate.accept(verdict.measures)
                if iterate.measures.error <= 1:
                    return "accepted"
                iterate.adapt()
            recovered = self._supervisor.review(verdict)
            self._plant.review(iterate, proposal, verdict)
        with stage("Step"):
            if verdict.accepted or verdict.idle:
                self._confirm(stalling=verdict.idle)
        return "recovered" if recovered else "accepted" if verdict.accepted else "rejected"

    def _propose(self) -> Proposal:
        iterate = self._iterate
        proposal = iterate.step.propose(iterate.point, iterate.measures, iterate.radius, iterate.trial.x)
        if proposal.sigma_needed > self.penalty.sigma and not iterate.sigma.fixed:
            iterate.set_sigma(2 * proposal.sigma_needed)
            proposal = iterate.step.propose(iterate.point, iterate.measures, iterate.radius, iterate.trial.x)
        self.products = proposal.products
        return proposal

    def _confirm(self, *, stalling: bool) -> None:
        iterate = self._iterate
        measures = iterate.measures = iterate.step.confirm(iterate.point, iterate.measures, stalling=stalling)
        if stalling and measures.tolerable:
            iterate.measures = replace(measures, stationary_at=max(measures.optimality, measures.stationary_at))

    @property
    def current(self) -> PenaltyPoint:
        """The last accepted point."""
        return self._iterate.point

    @property
    def measures(self) -> Measures:
        """Its measures."""
        return self._iterate.measures

    @property
    def radius(self) -> float:
        """The radius of the next step."""
        return self._iterate.radius

    @property
    def ended(self) -> Status | None:
        """A status, once there is no way on."""
        return self._supervisor.ended

    @property
    def cause(self) -> str:
        """A sentence on what is at fault then, if that is known."""
        return self._supervisor.cause

    def duals(self) -> Duals | None:
        """Return the multipliers of the inequalities, if there are any."""
        return self._plant.duals(self.current)

    def vectors(self) -> list[np.ndarray]:
        """Return what a checkpoint must keep in the layout of x."""
        return self._plant.vectors(self.current)

    def _memories(self) -> list[tuple[str, dict[str, float]]]:
        """Return what each part remembers, with the prefix of its names in a checkpoint."""
        iterate = self._iterate
        parts = (iterate.sigma, iterate.step, self._radius_rule, self._plant)
        return [("scale_", iterate.judge.scales), *(("", part.scales) for part in parts)]

    def saved(self) -> dict[str, float]:
        """Return what a checkpoint must keep beside x."""
        penalty = self.penalty
        own = {"sigma": penalty.sigma, "delta": penalty.delta, "eta": penalty.eta, "radius": self.radius}
        self._plant.remember(self.current)
        return own | {prefix + name: float(v) for prefix, scales in self._memories() for name, v in scales.items()}

    def _load(self, saved: dict[str, float], vectors: list[np.ndarray]) -> bool:
        """Take over a checkpoint's state, unless it belongs to a method that has changed since."""
        if not self._plant.resume(self.current, saved, vectors):
            return False
        penalty, sigma = self.penalty, self._iterate.sigma
        if not (sigma.given and sigma.fixed):
            penalty.sigma = saved["sigma"]
        if self._referee.tightens:
            penalty.eta = min(penalty.eta, saved["eta"])
        penalty.delta, self._iterate.radius = saved["delta"], saved["radius"]
        for prefix, scales in self._memories():
            own = [name for name in saved if name.startswith(prefix)] if prefix else set(scales) & set(saved)
            scales |= {name.removeprefix(prefix): saved[name] for name in own}
        return True
