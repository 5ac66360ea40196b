"""Solving the PDE for the state, with the controls held fixed or following the closed loop."""

import math
from collections.abc import Callable
from contextlib import suppress

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.newton import DampedNewton
from pdeopt_fletcher.penalty.point import PenaltyPoint

NEWTON_TOLERANCE = 1e-3  # of an iterative solve for a correction, which the next one makes up for
_SHORTEST = 1e-3  # damping factor, from which restoration is the better way
_ENOUGH = 1e-5  # for the last correction, which leaves about its square


class _PointEquations:
    """c = 0 in all stages at once, solved with the K of a point."""

    def __init__(self, point: PenaltyPoint) -> None:
        self._point, self._structure = point, point.penalty.structure

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._point.penalty.problem.constraints_at(x, out)

    def linearize(self, x: PETSc.Vec) -> None:
        self._point.state_derivatives.move_state_jacobian(x)

    def correction(self, c: PETSc.Vec, out: PETSc.Vec) -> float:
        return self._point.newton_correction(c, out, NEWTON_TOLERANCE)

    def step(self, x: PETSc.Vec, correction: PETSc.Vec, fraction: float, out: PETSc.Vec) -> float:
        self._point.loop.spread(correction, out)
        out.aypx(-fraction, x)
        self._structure.confine(out.array)
        m = self._structure.constraints
        return math.sqrt(sums(self._point.penalty.problem.comm, self._structure.weights[:m] @ out.array_r[:m] ** 2)[0])


class StateNewton:
    """Newton's method on the PDE of a point. Collective."""

    def __init__(self, workspace: Workspace, must_stop: Callable[[], bool]) -> None:
        self._borrow, self._must_stop = workspace.borrow, lambda: anywhere(workspace.comm, must_stop())

    def solve(self, point: PenaltyPoint) -> bool:
        """Move the state of a point whose c is set, and tell whether it converged.

        The point is left at the last good step, with its c, and needs linearizing.
        """
        state = point.loop.shared.state
        if state.stages.count > 1 and not state.linear_in_state:
            # Newton's method on a whole trajectory may diverge, where each step is close to the one before.
            finished = point.state_derivatives.march(point.x, self._must_stop)
            point.penalty.problem.constraints_at(point.x, point.c)
            return finished
        with suppress(EvaluationError), self._borrow(VARIABLES, *[CONSTRAINTS] * 3) as work:
            newton = DampedNewton(_PointEquations(point), work, _ENOUGH, _SHORTEST)
            return newton.solve(point.x, point.c, self._must_stop)
        return False
