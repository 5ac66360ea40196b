"""Reducing the violation of the constraints alone, for when the penalty has led astray."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.penalty.point import PenaltyPoint

_MOST_STEPS = 100
_WANTED = 1e-4  # of the violation at the start
_SHORTEST = 1e-3


class Restoration:
    """Levenberg–Marquardt steps on ‖c‖, with a line search. Collective.

    Unlike the ‖v‖ in φ, ‖c‖ has no minimum at an infeasible point where J has full rank.
    """

    def __init__(self, workspace: Workspace, must_stop: Callable[[], bool]) -> None:
        self._comm, self._borrow, self._must_stop = workspace.comm, workspace.borrow, must_stop

    def apply(self, point: PenaltyPoint) -> None:
        """Move a point towards feasibility. It needs evaluating after."""
        first, damping, idle = point.c_norm, point.penalty.delta, 0
        for _ in range(_MOST_STEPS):
            if point.c_norm <= _WANTED * first or idle > 12 or anywhere(self._comm, self._must_stop()):
                break
            before = point.c_norm
            with self._borrow(VARIABLES, VARIABLES, CONSTRAINTS) as work:
                length = self._step(point, damping, *work)
            idle = 0 if point.c_norm < 0.99 * before else idle + 1
            if length == 1:
                damping = max(damping / 10, point.penalty.delta)
            elif length < 0.1:
                damping = max(10 * damping, 1e-3 * self._jacobian_size(point))

    def _jacobian_size(self, point: PenaltyPoint) -> float:
        with self._borrow(VARIABLES, VARIABLES) as (adjoint, scaled):
            point.derivatives.adjoint(point.c, adjoint)
            point.metric.apply(adjoint, scaled)
            return math.sqrt(abs(adjoint.dot(scaled))) / point.c_norm

    def _step(self, point: PenaltyPoint, damping: float, x: PETSc.Vec, v: PETSc.Vec, c: PETSc.Vec) -> float:
        """Search along the damped least-norm step, and return the fraction taken. The vectors are for work."""
        penalty = point.penalty
        try:
            point.augmented.set_up(damping)
            point.augmented.solve(None, point.c, min(penalty.eta, 1e-4), c, x)
        except EvaluationError:
            return 0.0
        point.metric.apply(x, v)
        length = 1.0
        while length >= _SHORTEST:
            x.waxpy(length, v, point.x)
            penalty.problem.constraints_at(x, c)
            if c.norm() <= (1 - 1e-4 * length) * point.c_norm:
                x.swap(point.x)
                try:
                    point.linearize()
                    return length
                except EvaluationError:
                    x.swap(point.x)
                    point.linearize()
            length /= 3
        return 0.0
