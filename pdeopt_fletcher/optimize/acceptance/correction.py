"""Second-order corrections, which bring a trial point back to the value of c that the model predicted.

Without them the iterates crawl along the curved valley of φ.
"""

import math

from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.penalty.point import PenaltyPoint

_CHORD_STEPS = 3
_CONTRACTION = 0.9
_CHORD_TOLERANCE = 1e-3  # of an iterative solve


class Correction:
    """Chord steps with the factors in hand, kept only while they contract. Collective."""

    def __init__(self, workspace: Workspace) -> None:
        self._excess, self._c, self._solution = workspace.vectors(CONSTRAINTS, 3)
        self._x, self._move = workspace.vectors(VARIABLES, 2)

    def apply(self, base: PenaltyPoint, trial: PenaltyPoint, target: PETSc.Vec, harmless: float) -> None:
        """Move the trial point so that c approaches the target, and set its c.

        Args:
            base: The point whose factors are used.
            trial: The point to correct.
            target: What c should be.
            harmless: A distance from the target that needs no correction.
        """
        penalty = base.penalty
        problem, state = penalty.problem, penalty.structure.state
        problem.constraints_at(trial.x, trial.c)
        excess = self._measure(trial.c, target)
        if not harmless < excess < math.inf:
            return
        steps = _CHORD_STEPS
        if state and state.linear_in_state and not base.loop.closed:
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
            if remaining <= harmless or length * remaining <= penalty.negligible * base.state_size * excess:
                return
            excess = remaining

    def _measure(self, c: PETSc.Vec, target: PETSc.Vec) -> float:
        self._excess.waxpy(-1, target, c)
        return self._excess.norm()

    def _chord_step(self, base: PenaltyPoint) -> float:
        """Set the move that would remove the excess, and return its length if that is at hand."""
        if base.penalty.structure.state:
            length = base.newton_correction(self._excess, self._solution, _CHORD_TOLERANCE)
            base.loop.spread(self._solution, self._move)
            return length
        base.augmented.solve(None, self._excess, base.penalty.eta, self._solution, self._x)
        base.metric.apply(self._x, self._move)
        self._move.scale(-1)
        return math.inf
