"""Pseudo-transient continuation (Kelley and Keyes, 1998), for a start from which Newton's method fails.

Newton's path can lead through states that make no sense, such as negative temperatures. Implicit steps in a local
pseudo-time follow the PDE's own relaxation instead, and turn into Newton's steps as they grow.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.feedback.gain import signed_rows
from pdeopt_fletcher.linalg.state.newton import MOST_FACTORIZATIONS
from pdeopt_fletcher.linalg.state.solver import StateSolver
from pdeopt_fletcher.optimize.globalization.radius import GROWTH
from pdeopt_fletcher.optimize.steps.state_newton import NEWTON_TOLERANCE
from pdeopt_fletcher.penalty.point import PenaltyPoint


class PseudoTransient:
    """Steps with J_u + shift × diag(its row sums), at fixed controls. Its methods are collective."""

    def __init__(self, workspace: Workspace, must_stop: Callable[[], bool]) -> None:
        self._workspace, self._must_stop = workspace, must_stop
        self._solver: StateSolver | None = None

    def relax(self, point: PenaltyPoint) -> bool:
        """Move the state of a linearized point, which needs linearizing after. Tell whether it has come to rest."""
        workspace, loops = self._workspace, point.loop.shared
        if loops.state.stages.count > 1 or loops.state.linear_in_state:
            return False
        solver = self._solver = self._solver or loops.spare_solver()
        rows = signed_rows(workspace.comm, *point.loop.first_block())
        rows[rows == 0] = 1
        # Below this, the shift is lost even beside the smoothest mode.
        least = NEWTON_TOLERANCE * point.c.getSize() ** (-2 / loops.state.dimension)
        shift, norm = 1.0, self._norm(point.c, rows)
        with workspace.borrow(VARIABLES, CONSTRAINTS) as (x, c):
            for _ in range(MOST_FACTORIZATIONS):
                if shift < least or anywhere(workspace.comm, self._must_stop()):
                    break
                reached = math.inf
                with suppress(EvaluationError):
                    self._step(point, solver, shift * rows, x, c)
                    reached = self._norm(c, rows)
                # The residual may grow on the way, but not so fast that the linearization is plainly wrong.
                if reached <= 2 * norm:
                    x.copy(point.x)
                    c.copy(point.c)
                    shift, norm = shift / 2, reached
                else:
                    shift *= GROWTH
        solver.release()
        return shift < least

    def _norm(self, c: PETSc.Vec, rows: np.ndarray) -> float:
        return math.sqrt(sums(self._workspace.comm, np.sum((c.array_r / rows) ** 2))[0])

    def _step(self, point: PenaltyPoint, solver: StateSolver, shifts: np.ndarray, x: PETSc.Vec, c: PETSc.Vec) -> None:
        """Set x to the end of one step, and c to its residual."""
        point.state_derivatives.move_state_jacobian(point.x)
        jacobian = point.state_derivatives.diagonal.at(0)
        matrix = self._workspace.own(jacobian.duplicate()) if solver.matrix is None else solver.matrix
        jacobian.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        c.array[:] = shifts
        matrix.setDiagonal(c, PETSc.InsertMode.ADD_VALUES)
        solver.set_up(matrix)
        solver.tolerance = NEWTON_TOLERANCE
        solver.solve(point.c, c)
        point.x.copy(x)
        x.array[: shifts.size] -= c.array_r
        point.penalty.problem.constraints_at(x, c)
