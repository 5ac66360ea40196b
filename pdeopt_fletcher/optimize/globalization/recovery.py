"""What the trust region does when its steps stop helping: it recovers, or ends with the reason."""

import math

from pdeopt_fletcher.core.model import VARIABLES
from pdeopt_fletcher.core.status import Ending, Status
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.globalization.restoration import Restoration, ending_of_restoration
from pdeopt_fletcher.optimize.globalization.stall import Stall
from pdeopt_fletcher.optimize.globalization.watchdog import Trend, Watchdog
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.steps.proposal import Step, TrialResult

_MOST_FAILURES = 3  # restorations that get no lower than earlier ones; φ may lead to another basin in between


class Recovery:
    """Goes back to the watchdog's anchor when φ leads astray, and restores feasibility when it leads nowhere.

    With no restoration, as in the paper, only a lower δ is tried. Its methods are collective.

    Attributes:
        ending: Set once there is no way on.
    """

    def __init__(self, workspace: Workspace, iterate: Iterate, step: Step, restoration: Restoration | None) -> None:
        self._iterate, self._step, self._restoration = iterate, step, restoration
        self._watchdog, self._stall = Watchdog(workspace.vector(VARIABLES), iterate), Stall()
        self._failures = 0
        self._restored_to = math.inf  # the least ‖c‖ that a restoration has reached since the last feasible iterate
        self.ending: Ending | None = None

    def begin(self) -> None:
        """Take the iterate for the start."""
        self._watchdog.restart()

    def review(self, result: TrialResult) -> bool:
        """Take note of a step, and tell whether the iterate has been put elsewhere."""
        iterate = self._iterate
        stalled = self._stall.observe(accepted=result.accepted, idle=result.idle) or iterate.state.radius == 0
        if result.rank_deficient and self._stall.rejections > 1 and iterate.delta.switch_on(iterate.point):
            iterate.refresh(solve=True)
        trend = self._watchdog.observe() if result.accepted else Trend.PROGRESS
        if iterate.measures.nearly_feasible:
            self._restored_to = math.inf
        if trend is Trend.DIVERGED and (iterate.measures.nearly_feasible or iterate.sigma.fixed):
            self.ending = Ending(Status.UNBOUNDED)
            return False
        if stalled or (trend is Trend.STAGNANT and not iterate.sigma.fixed):
            moved = iterate.delta.relax(iterate.point) or self._restore(stalled=stalled)
            return moved and self._restart(None)
        if trend is Trend.PROGRESS or iterate.sigma.fixed:
            return False
        if trend is not Trend.OVERTAKEN and not iterate.sigma.escalate(iterate.penalty):
            self.ending = Ending(Status.UNBOUNDED)
            return False
        self._watchdog.anchor.copy(iterate.point.x)
        return self._restart(self._watchdog.radius_to_return_with)

    def _restore(self, *, stalled: bool) -> bool:
        """Move the point towards feasibility and return True, or end the run."""
        iterate, point, measures = self._iterate, self._iterate.point, self._iterate.measures
        if measures.feasible or (self._restoration is None and iterate.state.seen_feasible):
            self.ending = Ending(Status.STALLED)
        elif self._restoration is None:
            self.ending = Ending(Status.INFEASIBLE)
        else:
            before, exhausted = point.c_norm, stalled and not iterate.sigma.escalate(iterate.penalty)
            last = exhausted or self._failures >= _MOST_FAILURES
            stationary = self._restoration.apply(point, to_the_end=last)
            failed = point.c_norm > min(before, self._restored_to) / 2
            self._failures, self._restored_to = self._failures + failed, min(point.c_norm, self._restored_to)
            if exhausted or (last and failed) or (stationary and not iterate.state.seen_feasible):
                self.ending = ending_of_restoration(iterate, stationary=stationary and not measures.nearly_feasible)
            return True
        return False

    def _restart(self, radius: float | None) -> bool:
        """Go on from an x that was put in the point's place; with no radius, take a fresh one."""
        iterate = self._iterate
        iterate.reevaluate()
        iterate.state.radius = radius or self._step.first_radius(iterate.point)
        iterate.adapt()
        self._stall = Stall()
        self._watchdog.restart()
        return True
