"""The regularisation δ of section 6: when it is switched on, and how it falls."""

from pdeopt_fletcher.core.errors import RankDeficientError
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import Region

_FIRST = 1e-2  # as the paper takes for mss1
_FACTOR = 10.0  # an order of magnitude: the least fall that is forced, and "far above"
FLOOR = 1e-7  # δ² must stay above round-off in the augmented system


class DeltaUpdate:
    """Changes the δ of a penalty. Its methods are collective.

    Args:
        region: Gives the norm of ∇φ.
        automatic: Whether δ may be switched on.
        floor: The least δ.
        resting: Where δ rests unless the run stalls there.
        patient: Whether δ waits for c to fall.
    """

    def __init__(self, region: Region, *, automatic: bool, floor: float, resting: float, patient: bool) -> None:
        self._region, self._automatic, self._patient = region, automatic, patient
        self._floor, self._resting_floor = floor, resting

    def solve_least_norm(self, point: PenaltyPoint) -> None:
        """Evaluate φ at an iterate, switching δ on if its Jacobian is rank deficient."""
        try:
            point.solve_least_norm()
        except RankDeficientError:
            if not self.switch_on(point):
                raise
            point.solve_least_norm()

    def switch_on(self, point: PenaltyPoint) -> bool:
        """Set a first δ, unless there is one or the user has ruled it out."""
        if not self._automatic or point.penalty.delta:
            return False
        point.penalty.delta = max(_FIRST, self._floor)
        return True

    def update(self, point: PenaltyPoint) -> bool:
        """Apply Algorithm 3 with ν(δ) = δ² at a differentiated iterate, and tell whether δ changed."""
        delta = point.penalty.delta
        if delta <= self._resting_floor or self._too_early(point):
            return False
        gradient = self._region.dual_norm(self._region.projected(point.x.array_r, point.gradient.array_r))
        # A start that is stationary by symmetry says nothing about the solution.
        if gradient == 0:
            return False
        point.penalty.delta = max(min(gradient, delta), delta * delta, self._resting_floor)
        return point.penalty.delta != delta

    def _too_early(self, point: PenaltyPoint) -> bool:
        """Tell whether c is far above the δ²y/σ that δ itself leaves; then a small ∇φ means little."""
        penalty = point.penalty
        own = penalty.delta**2 * point.y_zero.norm()
        return self._patient and point.c_norm > penalty.delta and penalty.sigma * point.c_norm > _FACTOR * own

    def relax(self, point: PenaltyPoint) -> bool:
        """Lower δ although ∇φ is not small, as when round-off keeps it up; tell whether it could."""
        delta = point.penalty.delta
        if delta <= self._floor or self._too_early(point):
            return False
        floor = self._resting_floor if delta > self._resting_floor else self._floor
        point.penalty.delta = max(delta * min(delta, 1 / _FACTOR), floor)
        return True
