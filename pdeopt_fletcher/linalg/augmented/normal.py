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
        self._adjoint, self._scaled = workspace.scratch(self, VARIABLES, 2)

    def mult(self, _: PETSc.Mat | None, q: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = N q."""
        self.point.adjoint(q, self._adjoint)
        self.metric.apply(self._adjoint, self._scaled)
        self.point.jacobian(self._scaled, out)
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
        self._loop = loop
        self._half, self._inverse_metric = workspace.scratch(self, CONSTRAINTS, 2)
        self._inverse_metric.array[:] = 1 / metric.diagonal.array_r[: self._half.getLocalSize()]

    def apply(self, _: PETSc.PC | None, r: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = P⁻¹r."""
        known, self.known_half = self.known_half, None
        try:
            solver = self._loop.solver
            solver.tolerance = self.tolerance
            if known is not None:
                self._half.axpby(-1, 0, known)
            else:
                solver.solve(r, self._half)
            self._half.pointwiseMult(self._half, self._inverse_metric)
            # The result is multiplied by Jᵀ, which would magnify an error that is merely small.
            solver.solve_transpose(self._half, out, small_residual=True)
        except EvaluationError as error:
            self.failure = error
            out.array[:] = math.nan
