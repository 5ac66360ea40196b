"""Krylov solvers for the augmented system of the paper, (4.8):

[ I    D½Jᵀ ] [p]   [D½a]
[ JD½  −δ²I ] [q] = [ b ],     that is,     N q = J D a − b,   p = D½(a − Jᵀq).
"""

import math
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import RankDeficientError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Linearization
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.augmented.lnlq import Lnlq
from pdeopt_fletcher.linalg.augmented.normal import NormalOperator, StatePreconditioner
from pdeopt_fletcher.linalg.augmented.stacked import FullSystem, FullSystemPreconditioner, LeastSquaresOperator
from pdeopt_fletcher.linalg.feedback.loop import Loop
from pdeopt_fletcher.linalg.metric import InverseMetric

PREFIX = "augmented_"
_STACKED = "stacked"  # the layout of (p, q)


class AugmentedSolver(Protocol):
    """Solves the augmented systems of one linearization. Its methods are collective."""

    def set_up(self, delta: float) -> None:
        """Prepare for the linearization's present point. Raises `EvaluationError`."""

    def solve(self, a: PETSc.Vec | None, b: PETSc.Vec | None, eta: float, q: PETSc.Vec, adjoint: PETSc.Vec) -> None:
        """Find q to the tolerance η, and set `adjoint` to Jᵀq. None stands for zero."""

    def offer(self, newton_correction: PETSc.Vec) -> None:
        """Offer K⁻¹b for the next solve, which has no a. It may save a state solve."""


class KrylovSolver:
    """LNLQ, CRAIG, or the KSP that the user's PETSc options put in their place.

    Without a state solver there is no preconditioner.
    """

    def __init__(
        self,
        workspace: Workspace,
        point: Linearization,
        metric: InverseMetric,
        loop: Loop | None,
        *,
        rule: str,
        craig: bool = False,
    ) -> None:
        self._workspace, self._point, self._metric = workspace, point, metric
        self._normal = NormalOperator(workspace, point, metric)
        self._preconditioner = None
        if loop:
            self._preconditioner = StatePreconditioner(workspace, metric, loop)
        self._matrix = workspace.shell(CONSTRAINTS, CONSTRAINTS, self._normal)
        self.lnlq = Lnlq(workspace, self._normal, rule)
        # CRAIG is CG on N, but only LNLQ's recurrences bound its error.
        self._ksp = self._create_ksp("cg" if craig and rule == "residual" else "python", PREFIX, self._matrix)

    def _create_ksp(
        self, kind: str, prefix: str, matrix: PETSc.Mat, pmat: PETSc.Mat | None = None, pc: object = None
    ) -> PETSc.KSP:
        ksp = self._workspace.ksp(prefix)
        ksp.setOperators(matrix, pmat)
        ksp.setType(kind)
        if kind == "python":
            ksp.setPythonContext(self.lnlq)
        pc = pc or self._preconditioner
        ksp.getPC().setType("python" if pc else "none")
        if pc:
            ksp.getPC().setPythonContext(pc)
        most = 500 if self._preconditioner else 100 + 10 * self._workspace.sizes(CONSTRAINTS)[1]
        ksp.setTolerances(atol=0, divtol=1e30, max_it=most)
        ksp.setFromOptions()
        if ksp.getType() == "cg":
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        return ksp

    def set_up(self, delta: float) -> None:
        self._normal.delta = delta

    def offer(self, newton_correction: PETSc.Vec) -> None:
        # Another KSP need not begin by applying P to its right-hand side.
        if self._preconditioner and self._ksp.getType() == "python":
            self._preconditioner.known_half = newton_correction

    def solve(self, a: PETSc.Vec | None, b: PETSc.Vec | None, eta: float, q: PETSc.Vec, adjoint: PETSc.Vec) -> None:
        with self._workspace.borrow(CONSTRAINTS) as (right,):
            square = self._shift(a, b, right)
            if self._ksp.getType() != "python":
                self._run(self._ksp, right, q, eta)
                self._point.adjoint(q, adjoint)
                return
            self.lnlq.shift, self.lnlq.adjoint, self.lnlq.reference = a, adjoint, None
            if a is not None and self.lnlq.rule == "residual":
                self.lnlq.reference = self._reference(square, b)
            self._run(self._ksp, right, q, eta)

    def _shift(self, a: PETSc.Vec | None, b: PETSc.Vec | None, right: PETSc.Vec) -> float:
        """Form the right-hand side J D a − b of (7.4), and return aᵀD a."""
        square = 0.0
        if a is None:
            right.zeroEntries()
        else:
            with self._workspace.borrow(VARIABLES) as (scaled,):
                self._metric.apply(a, scaled)
                self._point.jacobian(scaled, right)
                square = a.dot(scaled)
        if b is not None:
            right.axpy(-1, b)
        return square

    def _reference(self, square: float, b: PETSc.Vec | None) -> float:
        """Return the norm of the right-hand side before the shift, as (9.2a) has it, given aᵀD a."""
        if b is not None:
            with self._workspace.borrow(CONSTRAINTS) as (image,):
                self._ksp.getPC().apply(b, image)
                square += b.dot(image)
        return math.sqrt(abs(square))

    def _run(self, ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec, eta: float) -> None:
        ksp.setTolerances(rtol=eta)
        if self._preconditioner:
            self._preconditioner.tolerance = max(eta / 10, 1e-13)
        ksp.solve(right, solution)
        if self._preconditioner and (failure := self._preconditioner.failure):
            self._preconditioner.failure = None
            raise failure
        # With P the matrix has full rank, and an unfinished solve is merely inexact.
        if ksp.getConvergedReason() < 0 and not self._preconditioner and self._normal.delta == 0:
            raise RankDeficientError("the constraint Jacobian is rank deficient")


class LsqrSolver(KrylovSolver):
    """PETSc's LSQR for the least-squares systems, and LNLQ for the others."""

    def __init__(
        self,
        workspace: Workspace,
        point: Linearization,
        metric: InverseMetric,
        loop: Loop | None,
        *,
        rule: str,
    ) -> None:
        super().__init__(workspace, point, metric, loop, rule=rule)
        workspace.define(_STACKED, workspace.sizes(VARIABLES)[0] + workspace.sizes(CONSTRAINTS)[0])
        self._stacked = workspace.vector(_STACKED)
        self._operator = LeastSquaresOperator(workspace, self._normal)
        matrix = workspace.shell(_STACKED, CONSTRAINTS, self._operator)
        self._lsqr = self._create_ksp("lsqr", "least_squares_", matrix, self._matrix)

    def solve(self, a: PETSc.Vec | None, b: PETSc.Vec | None, eta: float, q: PETSc.Vec, adjoint: PETSc.Vec) -> None:
        # LSQR has CRAIG's iterates, but only LNLQ's recurrences bound their error.
        if a is None or b is not None or self.lnlq.rule == "error":
            super().solve(a, b, eta, q, adjoint)
            return
        self._stacked.array[:] = np.concatenate([self._operator.root(a), np.zeros(q.getLocalSize())])
        self._run(self._lsqr, self._stacked, q, eta)
        self._point.adjoint(q, adjoint)


class FlexibleSolver(KrylovSolver):
    """PETSc's flexible GMRES on the full system, which allows P to differ from one solve to the next."""

    def __init__(
        self,
        workspace: Workspace,
        point: Linearization,
        metric: InverseMetric,
        loop: Loop | None,
        *,
        rule: str,
    ) -> None:
        super().__init__(workspace, point, metric, loop, rule=rule)
        workspace.define(_STACKED, workspace.sizes(VARIABLES)[0] + workspace.sizes(CONSTRAINTS)[0])
        self._stacked, self._solution = workspace.vectors(_STACKED, 2)
        system = FullSystem(workspace, self._normal)
        preconditioner = FullSystemPreconditioner(workspace, system, self._preconditioner)
        matrix = workspace.shell(_STACKED, _STACKED, system)
        self._fgmres = self._create_ksp("fgmres", PREFIX, matrix, pc=preconditioner)

    def offer(self, newton_correction: PETSc.Vec) -> None:
        pass

    def solve(self, a: PETSc.Vec | None, b: PETSc.Vec | None, eta: float, q: PETSc.Vec, adjoint: PETSc.Vec) -> None:
        # After the shift only the second block has a residual, so GMRES never mixes their units.
        self._shift(a, b, q)
        split = self._workspace.sizes(VARIABLES)[0]
        self._stacked.array[:] = np.concatenate([np.zeros(split), -q.array_r])
        self._run(self._fgmres, self._stacked, self._solution, eta)
        q.array[:] = self._solution.array_r[split:]
        self._point.adjoint(q, adjoint)
