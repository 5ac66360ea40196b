"""The trust region on φ, for problems whose only inequalities are bounds on the controls. See docs/method.md."""

from typing import Any

import numpy as np

from pdeopt_fletcher.core.model import Duals
from pdeopt_fletcher.core.profiling import stage
from pdeopt_fletcher.optimize.globalization.radius import RadiusUpdate
from pdeopt_fletcher.optimize.globalization.ratio_test import RatioTest
from pdeopt_fletcher.optimize.globalization.recovery import Recovery
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.method import Method, Outcome, Snapshot
from pdeopt_fletcher.optimize.steps.proposal import Proposal, Step
from pdeopt_fletcher.optimize.updates.feedback import FeedbackUpdate


class TrustRegion(Method):
    """Minimises φ. Its parts are chosen once, in run/method.py."""

    def __init__(
        self,
        iterate: Iterate,
        step: Step,
        ratio_test: RatioTest,
        radius: RadiusUpdate,
        recovery: Recovery,
        feedback: FeedbackUpdate | None,
    ) -> None:
        super().__init__(iterate, feedback, tightens=ratio_test.tightens)
        self._step, self._ratio_test, self._radius, self._recovery = step, ratio_test, radius, recovery

    def start(self, x: np.ndarray, snapshot: Snapshot | None = None) -> None:
        iterate, point = self.iterate, self.iterate.point
        point.x.array[:] = x
        resumed = self._resume(snapshot)
        if self._feedback:
            self._feedback.begin(point, resumed=resumed)
        else:
            point.linearize()
        if self.needs_barrier:
            return
        iterate.begin(resumed=resumed)
        if not iterate.measures.converged:
            point.require_hessian()
            iterate.state.radius = iterate.state.radius or self._step.first_radius(point)
            self._recovery.begin()
            iterate.adapt()
            self._sharpen(stalling=False)

    def step(self) -> Outcome:
        iterate, state = self.iterate, self.iterate.state
        with stage("Step"):
            proposal = self._propose()
        with stage("Trial point"):
            # After a first rejection, poor steps along the PDE are put down to a curved valley.
            crawling = self._feedback is not None and self._radius.state.rejected and iterate.measures.nearly_feasible
            result = self._ratio_test.apply(iterate, self._step, proposal, look_ahead=crawling)
            self.products += self._ratio_test.products
            state.radius = self._radius.next(state.radius, proposal, result)
            if result.measures:
                iterate.accept(result.measures)
                if result.measures.converged:
                    return "accepted"
                iterate.adapt()
            recovered = self._recovery.review(result)
            self.ending = self._recovery.ending
            if self._feedback and self._feedback.review(iterate, proposal.products, setback=result.setback):
                state.radius = self._step.first_radius(iterate.point)
                iterate.adapt()
        with stage("Step"):
            if (result.accepted or result.idle) and not self.needs_barrier:
                self._sharpen(stalling=result.idle)
        return "recovered" if recovered else "accepted" if result.accepted else "rejected"

    def _propose(self) -> Proposal:
        iterate = self.iterate
        proposal = self._step.propose(iterate.point, iterate.measures, iterate.state.radius, iterate.trial.x)
        if proposal.sigma_needed > iterate.penalty.sigma and not iterate.sigma.fixed:
            iterate.set_sigma(2 * proposal.sigma_needed)
            proposal = self._step.propose(iterate.point, iterate.measures, iterate.state.radius, iterate.trial.x)
        self.products, self.held_back = proposal.products, proposal.at_radius
        return proposal

    def _sharpen(self, *, stalling: bool) -> None:
        measures = self._step.sharpen(self.iterate.point, self.iterate.measures, stalling=stalling)
        self.iterate.measures = measures.at_stall() if stalling else measures

    def duals(self) -> Duals | None:
        point, structure = self.iterate.point, self.iterate.penalty.structure
        if structure.lower is None:
            return None
        active = (point.x.array_r <= structure.lower) | (point.x.array_r >= structure.upper)
        return Duals(np.empty(0), np.where(active, point.g_zero.array_r, 0))

    def _states(self) -> dict[str, Any]:
        return super()._states() | {"model": self._step.state, "radius": self._radius.state}
