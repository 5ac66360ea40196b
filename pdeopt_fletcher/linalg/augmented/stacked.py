"""Operators on stacked vectors (p, q), of which each rank stores its p and then its q."""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.augmented.normal import NormalOperator, StatePreconditioner


class _Blocks:
    """Products with A = D½Jᵀ on local arrays."""

    def __init__(self, workspace: Workspace, normal: NormalOperator) -> None:
        self._normal = normal
        self._variables, self._constraints = workspace.vector(VARIABLES), workspace.vector(CONSTRAINTS)
        self.split = self._variables.getLocalSize()

    def root(self, a: PETSc.Vec) -> np.ndarray:
        """Return D½a."""
        return self._normal.metric.root(a)

    def forward(self, q: np.ndarray) -> np.ndarray:
        """Return A q."""
        self._constraints.array[:] = q
        self._normal.point.adjoint(self._constraints, self._variables)
        return self.root(self._variables)

    def backward(self, p: np.ndarray) -> np.ndarray:
        """Return Aᵀp."""
        self._normal.metric.root_transpose(p, self._variables)
        self._normal.point.jacobian(self._variables, self._constraints)
        return self._constraints.array_r.copy()


class LeastSquaresOperator(_Blocks):
    """[A; δI]."""

    def mult(self, _: PETSc.Mat, q: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = np.concatenate([self.forward(q.array_r), self._normal.delta * q.array_r])

    def multTranspose(self, _: PETSc.Mat, stacked: PETSc.Vec, out: PETSc.Vec) -> None:
        p, q = np.split(stacked.array_r, [self.split])
        out.array[:] = self.backward(p) + self._normal.delta * q


class FullSystem(_Blocks):
    """[I A; Aᵀ −δ²I]."""

    def mult(self, _: PETSc.Mat, stacked: PETSc.Vec, out: PETSc.Vec) -> None:
        p, q = np.split(stacked.array_r, [self.split])
        out.array[:] = np.concatenate([p + self.forward(q), self.backward(p) - self._normal.delta**2 * q])


class FullSystemPreconditioner:
    """The inverse of [I A; 0 −P], the upper factor of the full system with P for N."""

    def __init__(self, workspace: Workspace, system: FullSystem, preconditioner: StatePreconditioner | None) -> None:
        self._system, self._preconditioner = system, preconditioner
        self._right, self._q = workspace.vectors(CONSTRAINTS, 2)

    def apply(self, _: PETSc.PC, stacked: PETSc.Vec, out: PETSc.Vec) -> None:
        first, second = np.split(stacked.array_r, [self._system.split])
        self._right.array[:] = -second
        if self._preconditioner:
            self._preconditioner.apply(None, self._right, self._q)
        else:
            self._right.copy(self._q)
        out.array[:] = np.concatenate([first - self._system.forward(self._q.array_r), self._q.array_r])
