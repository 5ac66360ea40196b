"""Solves with K for a gain that keeps explicit linear constraints."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, StateLinearization
from pdeopt_fletcher.core.parallel import sum_array
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.linalg.state.failures import SingularError
from pdeopt_fletcher.linalg.state.solver import LinearSolver

_TOLERANCE = 1e-11  # of the iterative solves that all later ones build on


class ProjectedSolver:
    """Projecting F onto the constraints adds U Vᵀ to K, with a column for each. Woodbury's formula inverts the sum.

    Its methods are collective.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._comm, self._control = workspace.comm, workspace.vector(CONTROLS)
        self._right, self._solution = workspace.vectors(CONSTRAINTS, 2)
        self._identity: object = None
        self.tolerance, self.iterative = 1e-10, False

    def follow(
        self,
        solver: LinearSolver,
        identity: object,
        derivatives: StateLinearization,
        feed_transpose: Callable[[np.ndarray], np.ndarray],
        projector: NullSpaceProjector,
    ) -> None:
        """Wrap a solver for the plain K, given the plain Fᵀ. The columns are kept while `identity` stays."""
        self._solver, self.tolerance, self.iterative = solver, solver.tolerance, solver.iterative
        if identity == self._identity:
            return
        solver.tolerance = _TOLERANCE
        self._u, self._v, self._solved_u, self._solved_v = np.empty(
            (4, len(projector.rows), self._right.getLocalSize())
        )
        for k, (row, image) in enumerate(zip(projector.rows, projector.images, strict=True)):
            self._control.array[:] = image
            derivatives.control_jacobian(self._control, self._right)
            solver.solve(self._right, self._solution)
            self._u[k], self._solved_u[k] = self._right.array_r, self._solution.array_r
            self._right.array[:] = feed_transpose(row)
            solver.solve_transpose(self._right, self._solution)
            self._v[k], self._solved_v[k] = self._right.array_r, self._solution.array_r
        self._small = np.eye(len(self._u)) + sum_array(self._comm, self._v @ self._solved_u.T)
        if not np.linalg.svd(self._small, compute_uv=False).min(initial=1) > 1e-12:
            raise SingularError
        self._identity = identity

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.tolerance = self.tolerance
        self._solver.solve(b, x)
        x.array[:] -= np.linalg.solve(self._small, sum_array(self._comm, self._v @ x.array_r)) @ self._solved_u

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        self._solver.tolerance = self.tolerance
        self._solver.solve_transpose(b, x, small_residual=small_residual)
        x.array[:] -= np.linalg.solve(self._small.T, sum_array(self._comm, self._u @ x.array_r)) @ self._solved_v

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        return self._solver.backward_error(residual, solution)
