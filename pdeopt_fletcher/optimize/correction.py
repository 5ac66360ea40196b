"""Second-order corrections, which bring a trial point back to the value of c that the model predicted.

Without them the iterates crawl along the curved valley of φ.
"""

import math
from collections.abc import Callable

from petsc4py import PETSc

from pdeopt_fletcher.errors import EvaluationError
from pdeopt_fletcher.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.parallel import anywhere, sums
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.workspace import Workspace

_CHORD_STEPS = 3
_CONTRACTION = 0.9
_CHORD_TOLERANCE = 1e-3  # of an iterative solve
_NEWTON_STEPS = 40  # at the start
_KEEP_FACTORS = 0.2  # while the corrections shrink by this
_SHORTEST = 1e-3
_ROUND_OFF = 1e-8  # a correction below this that shrinks slowly is taken for noise


class Correction:
    """Chord steps with the factors in hand, kept only while they contract. Collective."""

    def __init__(self, workspace: Workspace) -> None:
        self._excess, self._c, self._solution = workspace.vectors(CONSTRAINTS, 3)
        self._x, self._move = workspace.vectors(VARIABLES, 2)

    def apply(self, base: PenaltyPoint, trial: PenaltyPoint, target: PETSc.Vec | None) -> None:
        """Move the trial point so that c approaches the target (None for zero), and set its c.

        Args:
            base: The point whose factors are used. It may be the trial point itself.
            trial: The point to correct.
            target: What c should be.
        """
        penalty = base.penalty
        problem, state = penalty.problem, penalty.structure.state
        problem.constraints_at(trial.x, trial.c)
        excess = self._measure(trial.c, target)
        if not 0 < excess < math.inf:
            return
        steps = _CHORD_STEPS
        if state and state.linear_in_state:
            # The trial point's own factors are needed next anyway, and with them one step is exact.
            base = trial
            trial.state_derivatives.move_state_jacobian(trial.x)
            steps = _CHORD_STEPS if trial.state_solver.iterative else 1
        for _ in range(steps):
            length = self._chord_step(base)
            self._x.waxpy(-1, self._move, trial.x)
            problem.constraints_at(self._x, self._c)
            remaining = self._measure(self._c, target)
            if not remaining < _CONTRACTION * excess:
                return
            self._x.copy(trial.x)
            self._c.copy(trial.c)
            if length * remaining <= penalty.negligible * base.state_size * excess:
                return
            excess = remaining

    def solve_state(
        self, point: PenaltyPoint, must_stop: Callable[[], bool], *, most: int = _NEWTON_STEPS, enough: float = 0.0
    ) -> bool:
        """Take damped Newton steps on the state of a point whose c is set, and tell whether they converged.

        Args:
            point: It is left at the last good step, with its c, and needs linearizing.
            must_stop: Tells whether this rank has a reason to stop.
            most: The most factorisations.
            enough: A relative error that will do, if it is larger than the negligible one.
        """
        try:
            for _ in range(most):
                point.state_derivatives.move_state_jacobian(point.x)
                converged = self._newton_steps(point, max(enough, point.penalty.negligible))
                if converged is not None or anywhere(point.penalty.problem.comm, must_stop()):
                    return bool(converged)
        except EvaluationError:
            pass
        return False

    def _newton_steps(self, point: PenaltyPoint, enough: float) -> bool | None:
        """Step with one factorisation while it serves. Return whether that converged; None asks for another.

        A step is tested by the length of the next correction, which does not depend on how c is scaled.
        """
        problem, m = point.penalty.problem, self._solution.getLocalSize()
        weights = point.penalty.structure.weights[:m]
        if not math.isfinite(norm := point.c.norm()):
            return False
        if norm == 0:
            return True
        size = point.newton_correction(point.c, self._solution, _CHORD_TOLERANCE)
        fraction, fresh = 1.0, True
        while fraction >= _SHORTEST:
            point.x.copy(self._x)
            self._x.array[:m] -= fraction * self._solution.array_r
            state_size = math.sqrt(sums(problem.comm, weights @ self._x.array_r[:m] ** 2)[0])
            if fresh and size <= enough * state_size < math.inf:
                return True
            problem.constraints_at(self._x, self._c)
            finite = math.isfinite(self._c.norm())
            left = point.newton_correction(self._c, self._excess, _CHORD_TOLERANCE) if finite else math.inf
            if left < size:
                self._x.copy(point.x)
                self._c.copy(point.c)
            if left <= enough * state_size < math.inf:
                return True
            if left <= _KEEP_FACTORS * size:
                self._excess.copy(self._solution)
                size, fraction, fresh = left, 1.0, False
            elif size <= _ROUND_OFF * state_size < math.inf:
                return True
            elif left < size or not fresh:
                return None
            else:
                fraction /= 3
        return False

    def _measure(self, c: PETSc.Vec, target: PETSc.Vec | None) -> float:
        c.copy(self._excess)
        if target is not None:
            self._excess.axpy(-1, target)
        return self._excess.norm()

    def _chord_step(self, base: PenaltyPoint) -> float:
        """Set the move that would remove the excess, and return its length if that is at hand."""
        if base.penalty.structure.state:
            length = base.newton_correction(self._excess, self._solution, _CHORD_TOLERANCE)
            self._move.zeroEntries()
            self._move.array[: self._solution.getLocalSize()] = self._solution.array_r
            return length
        base.augmented.solve(None, self._excess, base.penalty.eta, self._solution, self._x)
        base.penalty.metric.apply(self._x, self._move)
        self._move.scale(-1)
        return math.inf
