"""What happens when steps stop helping: an end with its reason, or first a recovery."""

import math

from pdeopt_fletcher.core.model import VARIABLES
from pdeopt_fletcher.core.status import Status
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.acceptance.referee import Verdict
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.safeguards.restoration import Restoration
from pdeopt_fletcher.optimize.safeguards.watchdog import Trend, Watchdog

_MOST_REJECTIONS = 30  # in a row
_MOST_IDLE = 5  # rejected steps in a row whose effect is lost in noise; an accepted one counts a fifth
_MOST_RAISES = 12  # of σ
_MOST_FAILED_RESTORATIONS = 3
_ROUND_OFF = 1e-12  # an infeasibility


class Supervisor:
    """Ends a run that diverges or is stuck, unless a lower δ may help. Its methods are collective.

    Attributes:
        ended: A status, once there is no way on.
        cause: A sentence on what is at fault, if that is known.
    """

    def __init__(self, workspace: Workspace, iterate: Iterate) -> None:
        self._iterate, self._anchor = iterate, workspace.vector(VARIABLES)
        self._rejections, self._idle = 0, 0.0
        self.ended: Status | None = None
        self.cause = ""

    def begin(self) -> None:
        """Take the iterate for the start."""
        iterate = self._iterate
        self._watchdog = Watchdog(self._anchor, iterate.point)
        self._watchdog.restart(iterate.point, iterate.radius, feasible=iterate.nearly_feasible)

    def review(self, verdict: Verdict) -> bool:
        """Take note of a step, and tell whether the iterate has been put elsewhere."""
        iterate = self._iterate
        if not verdict.accepted:
            self._rejections, self._idle = self._rejections + 1, self._idle + verdict.idle
            if verdict.rank_deficient and self._rejections > 1 and iterate.delta.switch_on(iterate.point):
                iterate.refresh(solve=True)
            stuck = self._rejections >= _MOST_REJECTIONS or self._idle >= _MOST_IDLE or iterate.radius == 0
            return stuck and self._get_unstuck(crawling=False)
        self._rejections, self._idle = 0, self._idle + 0.2 if verdict.idle else 0
        trend = self._watchdog.observe(iterate.point, iterate.radius, feasible=iterate.nearly_feasible)
        if trend is Trend.DIVERGED and (iterate.nearly_feasible or iterate.sigma.fixed):
            self.ended = Status.UNBOUNDED
            return False
        return self._get_unstuck(crawling=False) if self._idle >= _MOST_IDLE else self._follow(trend)

    def _follow(self, trend: Trend) -> bool:
        return False

    def _get_unstuck(self, *, crawling: bool) -> bool:
        if not (self._iterate.delta.relax(self._iterate.point) or self._restore(crawling=crawling)):
            return False
        self._restart(None)
        return True

    def _restore(self, *, crawling: bool) -> bool:
        """Move the point towards feasibility and return True, or end the run."""
        self.ended = Status.STALLED if self._iterate.measures.feasible else Status.INFEASIBLE
        return False

    def _restart(self, radius: float | None) -> None:
        iterate = self._iterate
        iterate.restart(radius)
        self._rejections, self._idle = 0, 0.0
        self._watchdog.restart(iterate.point, iterate.radius, feasible=iterate.nearly_feasible)


class Recovery(Supervisor):
    """Goes back to the anchor when the penalty leads astray, and restores feasibility when it leads nowhere."""

    def __init__(self, workspace: Workspace, iterate: Iterate, restoration: Restoration) -> None:
        super().__init__(workspace, iterate)
        self._restoration = restoration
        self._raises = self._failures = 0
        self._restored_to = math.inf  # the least ‖c‖ that a restoration has reached since the last feasible iterate

    def _follow(self, trend: Trend) -> bool:
        if self._iterate.nearly_feasible:
            self._restored_to = math.inf
        if trend is Trend.PROGRESS or self._iterate.sigma.fixed:
            return False
        if trend is Trend.STAGNANT:
            return self._get_unstuck(crawling=True)
        if not (trend is Trend.OVERTAKEN or self._raise_sigma(otherwise=Status.UNBOUNDED)):
            return False
        self._anchor.copy(self._iterate.point.x)
        self._restart(self._watchdog.radius / 4)
        return True

    def _restore(self, *, crawling: bool) -> bool:
        point, measures = self._iterate.point, self._iterate.measures
        close = measures.infeasibility <= max(1e3 * measures.feasible_at, _ROUND_OFF)
        if measures.feasible or (close and self._failures):
            self.ended = Status.STALLED
        elif self._failures >= _MOST_FAILED_RESTORATIONS:
            self.ended = Status.INFEASIBLE
        if self.ended or not (crawling or self._raise_sigma(otherwise=Status.STALLED if close else Status.INFEASIBLE)):
            return False
        before = point.c_norm
        self._restoration.apply(point)
        self._failures += point.c_norm > 0.5 * min(before, self._restored_to)
        self._restored_to = min(point.c_norm, self._restored_to)
        return True

    def _raise_sigma(self, *, otherwise: Status) -> bool:
        """Raise σ for another attempt, or end the run if there have been too many."""
        self._raises += 1
        if self._raises > _MOST_RAISES:
            self.ended = otherwise
        elif not self._iterate.sigma.fixed:
            self._iterate.penalty.sigma *= 10
            self._iterate.sigma.scales["caution"] *= 10
        return not self.ended
