"""The Taylor test of one derivative."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.parallel import sums

PASSING_ORDER = 1.7
_STEPS = [10.0**-k for k in range(1, 14)]  # the last still moves x by many bits
_VALUE_ROUND_OFF, _SLOPE_ROUND_OFF = 1e-13, 1e-11
_SLOPE_ERROR = 1e-5  # no step is so short that a larger relative error passes for round-off
_CLEAR_OF_NOISE = 30
_NEIGHBOURS = np.array([-1.0, -0.73, -0.31, 0.19, 0.59, 0.97])  # irregular, or rounding would be regular too

type Function = Callable[[np.ndarray], np.ndarray]


def taylor_order(comm: MPI.Intracomm, function: Function, x: np.ndarray, s: np.ndarray, slope: np.ndarray) -> float:
    """Return the order at which F(x + h s) − F(x) − h F′s vanishes, just before it meets round-off. Collective.

    It is 2 for a right derivative and 1 for a wrong one, infinite if F is linear, and NaN if undefined.
    Round-off is first guessed from the size of F. Where F is a small difference of large terms that
    guess is too low, so a failure stands only once the noise in F has been measured, and once F(x) itself is
    allowed the round-off of a long sum: at a uniform start all its terms are rounded the same way.

    Args:
        comm: The ranks over which the arrays are spread.
        function: F, from the local part of a point to the local part of its value.
        x: The point.
        s: The direction, on the scale of x.
        slope: The derivative to test, F′s.
    """
    line = _Line(comm, function, x, s, slope)
    value_size, slope_size = line.norm(line.origin), line.norm(slope)
    least = _VALUE_ROUND_OFF * value_size
    order = _order(line.remainders(), lambda h: least + min(_SLOPE_ROUND_OFF, _SLOPE_ERROR * h) * slope_size)
    if order >= PASSING_ORDER:
        return order
    bias = 2 * sums(comm, x.size)[0] * sys.float_info.epsilon * (value_size + slope_size)
    return _order(line.remainders_between_steps(bias), lambda h: least + _CLEAR_OF_NOISE * line.noise(h))


def _order(remainders: Iterator[tuple[float, float]], floor_at: Callable[[float], float]) -> float:
    visible: list[float] = []
    for h, remainder in remainders:
        floor = floor_at(h)
        if remainder <= floor:
            if len(visible) < 2:
                return math.inf
            # A kink close to the point spoils the long steps only, so one clean fall into round-off settles it.
            last_fall = visible[-1] / max(remainder, floor / 100, math.ulp(0))
            return math.log10(max(visible[-2] / visible[-1], last_fall))
        visible.append(remainder)
    return math.log10(visible[-2] / visible[-1]) if len(visible) > 1 else math.nan


class _Line:
    """A function along a line."""

    def __init__(
        self, comm: MPI.Intracomm, function: Function, x: np.ndarray, s: np.ndarray, slope: np.ndarray
    ) -> None:
        self._comm, self._function, self._x, self._s, self._slope = comm, function, x, s, slope
        self._random = np.random.default_rng(comm.rank)
        self._largest_change = 0.0
        self.origin = function(x)

    def norm(self, array: np.ndarray) -> float:
        return math.sqrt(sums(self._comm, np.vdot(array, array))[0])

    def remainders(self) -> Iterator[tuple[float, float]]:
        """Yield each step at which the function is defined, with its remainder."""
        for h in _STEPS:
            change = self._function(self._x + h * self._s) - self.origin
            remainder = self.norm(change - h * self._slope)
            if math.isfinite(remainder):
                self._largest_change = max(self._largest_change, self.norm(change))
                yield h, remainder

    def remainders_between_steps(self, bias: float) -> Iterator[tuple[float, float]]:
        """Yield the same, but from each step to the next, unless the function jumps at x by more than a bias."""
        errors = ((h, self._function(self._x + h * self._s) - self.origin - h * self._slope) for h in _STEPS)
        for (h, error), (_, following) in itertools.pairwise(errors):
            between, whole = self.norm(error - following), self.norm(error)
            if math.isfinite(between):
                yield h, max(between, whole - bias)

    def noise(self, h: float) -> float:
        """Measure round-off at a step, away from any kink or jump at the point itself."""
        point = self._x + h * self._s
        value = self._function(point)
        # Cancellation between the unknowns shows when their last bits change.
        nudged = (point + np.spacing(point) * self._random.integers(-2, 3, point.size) for _ in range(3))
        levels = [self.norm(self._function(each) - value) for each in nudged]
        # Cancellation against data shows as scatter about a parabola, but so would fast, wide oscillations.
        samples = np.array([self._function(point + 0.02 * h * t * self._s) - value for t in _NEIGHBOURS])
        powers = np.vander(_NEIGHBOURS, 3)
        scatter = self.norm(samples - powers @ np.linalg.pinv(powers) @ samples)
        if scatter <= 1e-3 * self._largest_change:
            levels.append(scatter)
        return max((level for level in levels if math.isfinite(level)), default=0.0)
