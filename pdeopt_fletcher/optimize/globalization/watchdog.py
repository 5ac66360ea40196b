"""The watchdog of Chamberlain, Powell, Lemaréchal and Pedersen: φ may raise ‖c‖ for a while, but not for ever."""

import math
from enum import Enum, auto

from petsc4py import PETSc

from pdeopt_fletcher.optimize.globalization.radius import SHRINK
from pdeopt_fletcher.optimize.iterate import Iterate

DIVERGED = 1e20  # times the first size of the objective, as Ipopt's limit on iterates
_RUNAWAY = 1e3  # growth of ‖c‖ that no step within a radius explains
_PATIENCE = 15  # accepted steps that do not halve ‖c‖; a curved valley takes fewer


class Trend(Enum):
    """Where the accepted iterates are heading."""

    PROGRESS = auto()
    STAGNANT = auto()  # ‖c‖ has kept failing to halve
    OVERTAKEN = auto()  # under a σ that has risen since, the anchor is the better point
    RUNAWAY = auto()  # ‖c‖ explodes while φ falls
    DIVERGED = auto()  # φ has fallen beyond all measure


class Watchdog:
    """Keeps an anchor, the last iterate that was feasible or less infeasible than the anchor before it.

    Attributes:
        anchor: Its x.
        radius_to_return_with: Less than the radius that has led away from it.
    """

    def __init__(self, anchor: PETSc.Vec, iterate: Iterate) -> None:
        self.anchor, self._iterate = anchor, iterate
        self.radius_to_return_with = self._size = self._c_norm = self._intercept = self._violation = math.nan
        self._scale = 0.0  # of φ at the start
        self._first_excursion = 0.0  # ‖c‖ one step after the anchor
        self._to_halve, self._failures = math.inf, 0

    def restart(self) -> None:
        """Make the iterate the anchor, and forget the trend."""
        point = self._iterate.point
        self._scale = self._scale or max(abs(point.value), point.magnitude, point.value - point.intercept) or 1.0
        self._move_anchor()
        self._expect_halving()

    def _move_anchor(self) -> None:
        point = self._iterate.point
        point.x.copy(self.anchor)
        self.radius_to_return_with, self._first_excursion = SHRINK * self._iterate.state.radius, 0.0
        self._size, self._c_norm = point.size, point.c_norm
        self._intercept, self._violation = point.intercept, point.violation

    def _expect_halving(self) -> None:
        iterate = self._iterate
        self._to_halve, self._failures = math.inf if iterate.measures.nearly_feasible else iterate.point.c_norm, 0

    def observe(self) -> Trend:
        """Take note of an accepted iterate."""
        point, penalty, feasible = self._iterate.point, self._iterate.penalty, self._iterate.measures.nearly_feasible
        if point.value < -DIVERGED * self._scale:
            return Trend.DIVERGED
        if feasible or point.c_norm <= self._c_norm:
            self._move_anchor()
        else:
            self._first_excursion = self._first_excursion or point.c_norm
            if point.value > self._intercept + penalty.sigma * self._violation and not penalty.delta:
                return Trend.OVERTAKEN
            if point.v_squared > self._size**2 and point.c_norm > _RUNAWAY * self._first_excursion:
                return Trend.RUNAWAY
        self._failures += 1
        if feasible or point.c_norm < self._to_halve / 2:
            self._expect_halving()
        return Trend.STAGNANT if self._failures >= _PATIENCE else Trend.PROGRESS
