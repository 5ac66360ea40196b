"""How a run with inequalities ends without success."""

import math

import numpy as np

from pdeopt_fletcher.core.status import Status
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.acceptance.referee import Verdict
from pdeopt_fletcher.optimize.interior.barrier import Barrier
from pdeopt_fletcher.optimize.interior.judging import InteriorJudge
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.safeguards.recovery import Supervisor
from pdeopt_fletcher.penalty.point import PenaltyPoint

_MOST_REJECTIONS, _MOST_IDLE = 20, 6  # in a row
_PATIENCE = 10  # steps that do not lower the violation by a tenth
_HOPELESS = 1e4  # the multipliers' price of the violation, over the size of f
_DIVERGED = 1e20


class InteriorSupervisor(Supervisor):
    """Inequalities that cannot be met show in multipliers that grow while the violation stays. Collective."""

    def __init__(
        self, workspace: Workspace, iterate: Iterate, judge: InteriorJudge, barriers: dict[PenaltyPoint, Barrier]
    ) -> None:
        super().__init__(workspace, iterate)
        self._judge, self._barriers = judge, barriers
        self._to_beat, self._failures = math.inf, 0

    def begin(self) -> None:
        point = self._iterate.point
        self._scale = point.magnitude + self._barriers[point].gap or 1.0

    def review(self, verdict: Verdict) -> bool:
        point, measures = self._iterate.point, self._iterate.measures
        self._rejections = 0 if verdict.accepted else self._rejections + 1
        self._idle = self._idle + 1 if verdict.idle else 0
        barrier = self._barriers[point]
        sides, a = barrier.sides, barrier.distances
        violations = self._judge.violations(point)
        excess = np.abs(barrier.multipliers) * np.where(sides.inequality, np.maximum(-a, 0), np.abs(a))
        prices = sides.sums(*(excess * kind for kind in sides.kinds))
        if max(violations) < 0.9 * self._to_beat:
            self._to_beat, self._failures = max(violations), 0
        else:
            self._failures += 1
        violated = max(violations) > measures.feasible_at
        hopeless = (
            violated and self._failures >= _PATIENCE and sum(prices) > _HOPELESS * (self._scale + abs(point.objective))
        )
        if point.objective < -_DIVERGED * self._scale:
            self.ended = Status.UNBOUNDED
        elif hopeless or self._rejections >= _MOST_REJECTIONS or self._idle >= _MOST_IDLE:
            self.ended = Status.STALLED if self._iterate.nearly_feasible and not hopeless else Status.INFEASIBLE
        if self.ended is Status.INFEASIBLE and violated:
            worst = max(range(len(prices)), key=lambda kind: (prices[kind], violations[kind]))
            self.cause = f"It is {sides.name(worst)} that cannot be met, by a relative {violations[worst]:.2g}."
        return False
