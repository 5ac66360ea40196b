"""Solving the PDE for the state, with the controls held fixed or following the closed loop."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.stages import StagedLinearization
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.penalty.point import PenaltyPoint

NEWTON_TOLERANCE = 1e-3  # of an iterative solve for a correction, which the next one makes up for
MOST_FACTORIZATIONS = 100  # an exponential gives up one unit of its argument to each
_KEEP_FACTORS = 0.1  # while the corrections shrink by this, a digit for a solve
_SHORTEST = 1e-3  # damping factor, from which restoration is the better way
_ENOUGH = 1e-5  # a correction this small, relative to the state, is the last: it leaves about its square


class StateNewton:
    """Damped Newton steps that keep their factors while they can. Collective.

    A step is tested by the length of the next correction, which does not depend on how c is scaled. That is
    Deuflhard's natural monotonicity test.
    """

    def __init__(self, workspace: Workspace, must_stop: Callable[[], bool]) -> None:
        self._comm, self._borrow, self._must_stop = workspace.comm, workspace.borrow, must_stop

    def solve(self, point: PenaltyPoint) -> bool:
        """Move the state of a point whose c is set, and tell whether it converged.

        The point is left at the last good step, with its c, and needs linearizing.
        """
        derivatives, state = point.state_derivatives, point.loop.shared.state
        if isinstance(derivatives, StagedLinearization) and not state.linear_in_state:
            # Newton's method on a whole trajectory may diverge, where each step is close to the one before.
            finished = derivatives.march(point.x, self._must_stop)
            point.penalty.problem.constraints_at(point.x, point.c)
            return finished
        try:
            for _ in range(MOST_FACTORIZATIONS):
                derivatives.move_state_jacobian(point.x)
                with self._borrow(VARIABLES, *[CONSTRAINTS] * 3) as work:
                    converged = self._with_one_factorization(point, work)
                if converged is not None or anywhere(self._comm, self._must_stop()):
                    return bool(converged)
        except EvaluationError:
            pass
        return False

    def _with_one_factorization(self, point: PenaltyPoint, work: list[PETSc.Vec]) -> bool | None:
        """Step while the factors serve. Return whether that converged; None asks for new ones."""
        x, c, correction, following = work
        problem, m = point.penalty.problem, c.getLocalSize()
        weights = point.penalty.structure.weights[:m]
        if not 0 < (norm := point.c.norm()) < math.inf:
            return norm == 0
        size = point.newton_correction(point.c, correction, NEWTON_TOLERANCE)
        fraction, fresh = 1.0, True
        while fraction >= _SHORTEST:
            point.loop.spread(correction, x)
            x.aypx(-fraction, point.x)
            point.penalty.structure.confine(x.array)
            state_size = math.sqrt(sums(self._comm, weights @ x.array_r[:m] ** 2)[0])
            problem.constraints_at(x, c)
            finite = math.isfinite(c.norm() + state_size)
            last = finite and size <= _ENOUGH * state_size
            left = point.newton_correction(c, following, NEWTON_TOLERANCE) if finite and not last else math.inf
            if last or left < size:
                x.copy(point.x)
                c.copy(point.c)
            if last:
                return True
            if left <= _KEEP_FACTORS * size:
                following.copy(correction)
                size, fraction, fresh = left, 1.0, False
            elif left < size or not fresh:
                return None
            else:
                fraction /= 2
        return False
