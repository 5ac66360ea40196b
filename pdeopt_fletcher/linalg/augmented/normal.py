"""N = J D Jᵀ + δ²I and its preconditioner P = K D_u Kᵀ, as contexts of PETSc shells."""

import math

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Linearization
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.feedback.loop import Loop
from pdeopt_fletcher.linalg.metric import InverseMetric


class NormalOperator:
    """Products with N at one point."""

    def __init__(self, workspace: Workspace, point: Linearization, metric: InverseMetric) -> None:
        self.point, self.metric, self.delta = point, metric, 0.0
        self._borrow = workspace.borrow

    def mult(self, _: PETSc.Mat | None, q: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = N q."""
        with self._borrow(VARIABLES, VARIABLES) as (adjoint, scaled):
            self.point.adjoint(q, adjoint)
            self.metric.apply(adjoint, scaled)
            self.point.jacobian(scaled, out)
        out.axpy(self.delta**2, q)


class StatePreconditioner:
    """Solves with P at one point: two state solves.

    Attributes:
        tolerance: That of iterative state solves.
        known_half: −K⁻¹r for the next r, if the caller has it.
        failure: The error of a solve that failed. Raised through PETSc, it would leave vectors locked.
    """

    def __init__(self, workspace: Workspace, metric: InverseMetric, loop: Loop) -> None:
        self.failure: EvaluationError | None = None
        self.tolerance = 1e-10
        self.known_half: PETSc.Vec | None = None
        self._loop, self._metric, self._borrow = loop, metric, workspace.borrow

    def apply(self, _: PETSc.PC | None, r: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = P⁻¹r."""
        known, self.known_half = self.known_half, None
        try:
            solver = self._loop.solver
            solver.tolerance = self.tolerance
            with self._borrow(CONSTRAINTS) as (half,):
                if known is not None:
                    half.axpby(-1, 0, known)
                else:
                    solver.solve(r, half)
                half.array[:] /= self._metric.diagonal.array_r[: half.getLocalSize()]
                # The result is multiplied by Jᵀ, which would magnify an error that is merely small.
                solver.solve_transpose(half, out, small_residual=True)
        except EvaluationError as error:
            self.failure = error
            out.array[:] = math.nan
