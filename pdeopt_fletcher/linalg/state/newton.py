"""Damped Newton steps on a PDE, which keep their factors while they can."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

MOST_FACTORIZATIONS = 100  # an exponential gives up one unit of its argument to each
_KEEP_FACTORS = 0.1  # while the corrections shrink by this, a digit for a solve
_NOISE = 1e-6  # a relative correction this small that does not shrink is round-off in an ill-conditioned solve


class Equations(Protocol):
    """What Newton's method works on. Its methods are collective, and may raise `EvaluationError`."""

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = c(x)."""

    def linearize(self, x: PETSc.Vec) -> None:
        """Take the Jacobian at x for the corrections that follow."""

    def correction(self, c: PETSc.Vec, out: PETSc.Vec) -> float:
        """Solve with that Jacobian, and return the norm of the solution."""

    def step(self, x: PETSc.Vec, correction: PETSc.Vec, fraction: float, out: PETSc.Vec) -> float:
        """Set out to x less a fraction of a correction, and return the norm of its state."""


@dataclass(frozen=True)
class DampedNewton:
    """A step is tested by the length of the next correction, which does not depend on how c is scaled.

    That is Deuflhard's natural monotonicity test. The methods are collective.

    Attributes:
        equations: What to solve.
        work: A vector like x, and three like c.
        enough: A correction this small, relative to the state, is the last.
        shortest: The damping factor at which to give up.
    """

    equations: Equations
    work: Sequence[PETSc.Vec]
    enough: float
    shortest: float

    def solve(
        self, x: PETSc.Vec, c: PETSc.Vec, must_stop: Callable[[], bool] = lambda: False, *, inherit: bool = False
    ) -> bool:
        """Move x, whose residual is c, and tell whether it converged. Both are left at the last good step.

        With `inherit`, the Jacobian in hand is tried first.
        """
        for attempt in range(MOST_FACTORIZATIONS):
            if fresh := attempt > 0 or not inherit:
                self.equations.linearize(x)
            if (converged := self._with_one_jacobian(x, c, fresh=fresh)) is not None or must_stop():
                return bool(converged)
        return False

    def _with_one_jacobian(self, x: PETSc.Vec, c: PETSc.Vec, *, fresh: bool) -> bool | None:
        """Step while the Jacobian serves. Return whether that converged; None asks for a new one."""
        equations, (trial, trial_c, correction, following) = self.equations, self.work
        if not 0 < (norm := c.norm()) < math.inf:
            return norm == 0
        size, fraction, proven = equations.correction(c, correction), 1.0, fresh
        least = sys.float_info.epsilon * size  # for a solution at zero, which has no size of its own
        while fraction >= self.shortest:
            state_size = max(equations.step(x, correction, fraction, trial), least)
            equations.residual(trial, trial_c)
            finite = math.isfinite(trial_c.norm() + state_size)
            last = finite and proven and size <= self.enough * state_size
            left = equations.correction(trial_c, following) if finite and not last else math.inf
            if last or left < size:
                trial.copy(x)
                trial_c.copy(c)
            if last:
                return True
            if left <= _KEEP_FACTORS * size:
                following.copy(correction)
                size, fraction, fresh, proven = left, 1.0, False, True
            elif left < size or not fresh:
                return None
            elif finite and size <= _NOISE * state_size:
                return True
            else:
                fraction /= 2
        return False
