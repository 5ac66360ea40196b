"""Second-order corrections, which bring a trial point back to the value of c that the model predicted.

Without them the iterates crawl along the curved valley of φ.
"""

import math

from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.steps.state_newton import NEWTON_TOLERANCE
from pdeopt_fletcher.penalty.point import PenaltyPoint, noise_level

_CHORD_STEPS = 3  # with one set of factors; Ipopt allows four corrections
_REFRESHES = 2  # of the factors, which together cost about as much as a rejected step
_CONTRACTION = 0.9  # a slower one will not get there
_SETTLED = 1e-7  # relative error of a state, with which f is that of the controls to the digits that anyone reads


class SecondOrderCorrection:
    """Chord steps with the factors in hand, kept only while they contract. Collective."""

    def __init__(self, workspace: Workspace) -> None:
        self._borrow = workspace.borrow

    def apply(
        self,
        base: PenaltyPoint,
        trial: PenaltyPoint,
        target: PETSc.Vec,
        decrease: float,
        harmless: float,
        *,
        settle: bool = False,
    ) -> float:
        """Move the trial point so that c approaches the target, set its c, and estimate the error left in its state.

        Args:
            base: The point whose factors are used first.
            trial: The point to correct.
            target: What c should be.
            decrease: That which the model predicts.
            harmless: By how much ‖c‖ may miss its target.
            settle: Whether to go on until the state is `_SETTLED`, even if the step would pass before.
        """
        penalty, state = base.penalty, base.penalty.structure.state
        penalty.problem.constraints_at(trial.x, trial.c)
        if not harmless < (excess := self._measure(base, trial.c, target)[0]) < math.inf:
            return 0.0 if math.isfinite(excess) else math.inf
        if state and state.linear_in_state and not base.loop.closed:
            # The trial point's own factors are needed next anyway, and with them one step is exact.
            trial.state_derivatives.move_state_jacobian(trial.x)
            return self._chords(trial, trial, target, harmless, _CHORD_STEPS if trial.state_solver.iterative else 1)
        error = self._chords(base, trial, target, harmless, _CHORD_STEPS, settle=settle)
        for _ in range(_REFRESHES if state else 0):
            # What is left would have the step rejected, which costs a factorisation too.
            spoils = penalty.sigma * error**2 > max(decrease, noise_level(base))
            if not (spoils or (settle and error > _SETTLED * base.state_size)):
                break
            trial.linearize(c_known=True)
            before, error = error, self._chords(trial, trial, target, harmless, _CHORD_STEPS)
            if not error < before:
                break
        return error

    def _chords(
        self,
        base: PenaltyPoint,
        trial: PenaltyPoint,
        target: PETSc.Vec,
        harmless: float,
        most: int,
        *,
        settle: bool = False,
    ) -> float:
        """Take chord steps with the factors of `base`, and estimate the error that is left in the state.

        With `settle`, they end as soon as their rate shows that new factors will be needed.
        """
        penalty, (plain, excess), error = base.penalty, self._measure(base, trial.c, target), math.inf
        with self._borrow(VARIABLES, CONSTRAINTS) as (x, c):
            for left in reversed(range(most)):
                c.waxpy(-1, target, trial.c)
                length = self._chord_step(base, c, x)
                x.aypx(-1, trial.x)
                penalty.structure.confine(x.array)
                penalty.problem.constraints_at(x, c)
                norm, remaining = self._measure(base, c, target)
                if not remaining < _CONTRACTION * excess:
                    return length
                x.copy(trial.x)
                c.copy(trial.c)
                # Each norm follows its largest field, and the slower of the two is the one that is left.
                rate, plain, excess = max(remaining / excess, min(norm / plain, _CONTRACTION)), norm, remaining
                error = length * rate
                if norm <= harmless or error <= penalty.negligible * base.state_size:
                    return 0.0
                if settle and error * rate**left > _SETTLED * base.state_size:
                    break
        return error

    def _measure(self, base: PenaltyPoint, c: PETSc.Vec, target: PETSc.Vec) -> tuple[float, float]:
        """Return ‖c − target‖, and the same in units in which one field's round-off hides no other's progress."""
        with self._borrow(CONSTRAINTS) as (excess,):
            excess.waxpy(-1, target, c)
            norm = excess.norm()
            if not base.penalty.structure.state or base.loop.curvature.units.equations is None:
                return norm, norm
            excess.array[:] = base.loop.curvature.alike(excess.array_r)
            return norm, excess.norm()

    def _chord_step(self, base: PenaltyPoint, excess: PETSc.Vec, move: PETSc.Vec) -> float:
        """Set the move that would remove an excess, and return its length if that is at hand."""
        with self._borrow(CONSTRAINTS, VARIABLES) as (solution, adjoint):
            if base.penalty.structure.state:
                length = base.newton_correction(excess, solution, NEWTON_TOLERANCE)
                base.loop.spread(solution, move)
                return length
            base.augmented.solve(None, excess, base.penalty.eta, solution, adjoint)
            base.metric.apply(adjoint, move)
        move.scale(-1)
        return math.inf
