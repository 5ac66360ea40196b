"""Noticing that minimising φ has stopped leading to a solution."""

import math
from enum import Enum, auto

from petsc4py import PETSc

from pdeopt_fletcher.penalty.point import PenaltyPoint

_RUNAWAY = 1e3  # growth of ‖c‖
_PATIENCE = 15  # accepted steps that do not halve ‖c‖
_DIVERGED = 1e20  # times the size of φ at the start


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
        radius: The trust-region radius there.
    """

    def __init__(self, anchor: PETSc.Vec, start: PenaltyPoint) -> None:
        self.anchor, self._penalty = anchor, start.penalty
        self._scale = max(abs(start.value), start.magnitude, start.value - start.intercept) or 1.0

    @property
    def anchor_value(self) -> float:
        """φ at the anchor, for the present σ."""
        return self._intercept + self._penalty.sigma * self._violation

    def restart(self, point: PenaltyPoint, radius: float, *, feasible: bool) -> None:
        """Make a point the anchor, and forget the trend."""
        self._move_anchor(point, radius)
        self._to_halve, self._failures = math.inf if feasible else point.c_norm, 0

    def _move_anchor(self, point: PenaltyPoint, radius: float) -> None:
        point.x.copy(self.anchor)
        self.radius, self._size, self._c_norm = radius, point.size, point.c_norm
        self._intercept, self._violation = point.intercept, point.violation
        self._first_excursion = 0.0  # ‖c‖ one step later

    def observe(self, point: PenaltyPoint, radius: float, *, feasible: bool) -> Trend:
        """Take note of an accepted iterate."""
        if point.value < -_DIVERGED * self._scale:
            return Trend.DIVERGED
        if feasible or point.c_norm <= self._c_norm:
            self._move_anchor(point, radius)
        else:
            self._first_excursion = self._first_excursion or point.c_norm
            if point.value > self.anchor_value and not self._penalty.delta:
                return Trend.OVERTAKEN
            if point.v_squared > self._size**2 and point.c_norm > _RUNAWAY * self._first_excursion:
                return Trend.RUNAWAY
        if feasible or point.c_norm < 0.5 * self._to_halve:
            self._to_halve, self._failures = math.inf if feasible else point.c_norm, 0
        else:
            self._failures += 1
        return Trend.STAGNANT if self._failures >= _PATIENCE else Trend.PROGRESS
