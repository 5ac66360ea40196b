"""Damped Newton steps on one set of equations."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.solver import LinearSolver

_MOST_STEPS = 100
_SHORTEST = 1e-8
_TOLERANCE = 1e-9  # on the next correction, which is then applied too
_NOISE = 1e-6  # a correction this small that does not shrink is round-off in an ill-conditioned solve
_KEEP_FACTORS = 0.01  # while the corrections shrink by this


class DampedNewton:
    """A step is tested by the length of the next correction, which does not depend on units. Collective."""

    def __init__(self, workspace: Workspace, solver: LinearSolver) -> None:
        self._solver = solver
        self._trial, self._c, self._step, self._remainder = workspace.vectors(CONSTRAINTS, 4)

    def solve(
        self, u: PETSc.Vec, residual: Callable[[PETSc.Vec, PETSc.Vec], None], set_up: Callable[[PETSc.Vec], None]
    ) -> bool:
        """Move u, and tell whether it converged. Raises `EvaluationError`.

        Args:
            u: The start.
            residual: Sets its second argument to the residual at its first.
            set_up: Sets the solver up for the Jacobian at a point.
        """
        trial, step, remainder = self._trial, self._step, self._remainder

        def correction(at: PETSc.Vec, out: PETSc.Vec) -> float:
            residual(at, self._c)
            if not math.isfinite(self._c.norm()):
                return math.inf
            self._solver.solve(self._c, out)
            return out.norm()

        for _ in range(_MOST_STEPS):
            set_up(u)
            size, length, fresh = correction(u, step), 1.0, True
            if size == math.inf:
                raise EvaluationError("the residual is not finite")
            while length >= _SHORTEST:
                trial.waxpy(-length, step, u)
                left = correction(trial, remainder)
                if left <= _TOLERANCE * max(trial.norm(), 1e-3 * size):
                    u.waxpy(-1, remainder, trial)
                    return True
                if left < size:
                    trial.copy(u)
                if left <= _KEEP_FACTORS * size:
                    remainder.copy(step)
                    size, length, fresh = left, 1.0, False
                elif left < size or not fresh:
                    break
                elif size <= _NOISE * u.norm():
                    return True
                else:
                    length /= 2
            else:
                break
        return False
