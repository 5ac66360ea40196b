"""Feasibility restoration for the equations: the Levenberg–Marquardt method on ‖c‖, within the box.

Unlike the ‖v‖ in φ, ‖c‖ has no minimum at an infeasible point where J has full rank.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.status import Ending, Status
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.globalization.radius import ACCEPT, GOOD, POOR
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.stopping.measures import LEAST_INFEASIBILITY, NEARLY_FEASIBLE
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import unblocked

_MOST_STEPS = 200  # of one restoration; the run may call for another
_STATIONARY = 1e-8  # a predicted decrease, relative to ‖c‖²: the default ftol of MINPACK


def ending_of_restoration(iterate: Iterate, *, stationary: bool, violated: str = "") -> Ending:
    """Return how a run ends whose restoration has failed. Only a stationary violation is a sign of infeasibility."""
    violated = violated or f"It is {iterate.penalty.problem.constraint_name} that cannot be brought to zero."
    if stationary and not iterate.state.seen_feasible:
        return Ending(Status.INFEASIBLE, violated)
    return Ending(Status.STALLED, "" if iterate.measures.nearly_feasible else "Feasibility could not be restored.")


class Restoration:
    """Lowers ‖c‖ alone. Its methods are collective."""

    def __init__(self, workspace: Workspace, must_stop: Callable[[], bool]) -> None:
        self._comm, self._borrow, self._must_stop = workspace.comm, workspace.borrow, must_stop

    def apply(self, point: PenaltyPoint, *, to_the_end: bool = False) -> bool:
        """Move a linearized point, which needs evaluating after. Tell whether ‖c‖ is stationary there, and not 0.

        Unless it is to go `to_the_end`, it stops once ‖c‖ has fallen far enough for φ to take over.
        """
        wanted, least = (LEAST_INFEASIBILITY if to_the_end else NEARLY_FEASIBLE) * point.c_norm, point.penalty.delta
        damping = least
        with self._borrow(VARIABLES, VARIABLES, CONSTRAINTS) as (x, step, c), point.penalty.metric.released() as free:
            for _ in range(_MOST_STEPS):
                if point.c_norm <= wanted or anywhere(self._comm, self._must_stop()):
                    break
                point.derivatives.adjoint(point.c, x)
                if (structure := point.penalty.structure).lower is not None and structure.upper is not None:
                    m = structure.constraints
                    x.array[m:] = unblocked(
                        *(each[m:] for each in (point.x.array_r, x.array_r, structure.lower, structure.upper))
                    )
                    free(x.array_r != 0)
                (sensitivity,) = sums(self._comm, np.abs(x.array_r) @ np.abs(point.x.array_r))
                point.metric.apply(x, step)
                if not (slope := math.sqrt(abs(x.dot(step))) / point.c_norm):
                    return True
                predicted, length = self._propose(point, damping, x, step, c)
                if damping > least and 0 <= predicted <= _STATIONARY * point.c_norm**2:
                    # Poor scaling can drive the damping up too, so the gradient must agree.
                    return sensitivity <= _STATIONARY**0.25 * point.c_norm**2
                ratio = self._try(point, x, c, predicted)
                if ratio < POOR:  # at least the singular value that governs the step, which halves it
                    damping = max(2 * damping, min(point.c_norm / length, slope) if length else slope)
                elif ratio > GOOD:
                    damping = max(damping / 2, least)
        return False

    @staticmethod
    def _propose(
        point: PenaltyPoint, damping: float, x: PETSc.Vec, step: PETSc.Vec, c: PETSc.Vec
    ) -> tuple[float, float]:
        """Set x to the end of a damped step in the box. Return the predicted decrease of ‖c‖², and the length."""
        try:
            point.augmented.set_up(damping)
            point.augmented.solve(None, point.c, min(point.penalty.eta, NEARLY_FEASIBLE), c, x)
        except EvaluationError:
            return -math.inf, 0.0
        point.metric.apply(x, step)
        length = math.sqrt(abs(x.dot(step)))
        x.waxpy(1, step, point.x)
        point.penalty.structure.confine(x.array)
        step.waxpy(-1, point.x, x)
        point.derivatives.jacobian(step, c)
        return -2 * c.dot(point.c) - c.dot(c), length

    @staticmethod
    def _try(point: PenaltyPoint, x: PETSc.Vec, c: PETSc.Vec, predicted: float) -> float:
        """Move to x if ‖c‖ falls enough, and return the actual over the predicted decrease."""
        if not predicted > 0:
            return -math.inf
        point.penalty.problem.constraints_at(x, c)
        ratio = (point.c_norm**2 - c.dot(c)) / predicted
        if ratio >= ACCEPT:
            x.swap(point.x)
            with suppress(EvaluationError):
                point.linearize()
                return ratio
            x.swap(point.x)
            point.linearize()
        return -math.inf
