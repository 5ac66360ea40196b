"""One multigrid cycle on a block, as a part of a preconditioner."""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, StateStructure
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.factors import Factors
from pdeopt_fletcher.linalg.state.inspection import Inspection
from pdeopt_fletcher.linalg.state.multigrid import Multigrid


class Cycle:
    """Its methods are collective. A block of fluxes, as in mixed Poisson, is like a mass, and only smoothed."""

    def __init__(self, workspace: Workspace, structure: StateStructure, prefix: str) -> None:
        self._workspace, self._is_nodal = workspace, any(field.is_nodal for field in structure.fields())
        self._factors, self._multigrid = Factors(workspace, prefix), Multigrid(workspace, structure, prefix)
        self._matrix: PETSc.Mat | None = None
        self._symmetric = True

    def set_up(self, matrix: PETSc.Mat) -> bool:
        """Take a new matrix or new values, and tell whether that has worked."""
        symmetric = Inspection(self._workspace, CONSTRAINTS, matrix).symmetric
        if matrix is self._matrix and (symmetric or not self._symmetric):
            self._multigrid.follow(matrix)
        else:
            self._symmetric, smoother = symmetric, {"pc_type": "sor" if symmetric else "jacobi"}
            options = self._multigrid.options(symmetric=symmetric) if self._is_nodal else smoother
            self._factors.configure({"ksp_type": "preonly", **options})
            if self._is_nodal:
                self._multigrid.describe(self._factors.ksp.getPC(), matrix)
        self._matrix = matrix if self._factors.set_up(matrix) else None
        return self._matrix is not None

    def apply(self, residual: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return about the inverse of the matrix, or of its transpose, times a residual."""
        with self._workspace.borrow(CONSTRAINTS, CONSTRAINTS) as (right, solution):
            right.array[:] = residual
            self._factors.solve(right, solution, transpose=transpose and not self._symmetric)
            return solution.array_r.copy()

    def release(self) -> None:
        """Free the hierarchy."""
        self._matrix = None
        self._factors.configure({})
