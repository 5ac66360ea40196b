"""What the peers share with our solver: its forms, its assembly and its state solver."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from petsc4py import PETSc

from benchmarks.cases import NotApplicable
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES, Counts, Needs, define_layouts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.discrete.linearization import BlockLinearization
from pdeopt_fletcher.linalg.state.pool import StateSolvers
from pdeopt_fletcher.linalg.state.solver import LinearSolver

# The timed part of a run. It leaves its answer in the problem, and returns its iterations and its status.
type Solve = Callable[[], tuple[int, str]]


def control_bounds(problem: ControlProblem) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the bounds on the control's unknowns, for a solver that takes no others."""
    structure = problem.structure()
    if structure.lower is None or structure.upper is None:
        return None
    split = structure.constraints
    if np.isfinite(structure.lower[:split]).any() or np.isfinite(structure.upper[:split]).any():
        raise NotApplicable("takes no state bounds")
    return structure.lower[split:], structure.upper[split:]


def refuse_bounds(problem: ControlProblem) -> None:
    if problem.structure().lower is not None:
        raise NotApplicable("takes no bounds")


class Model:
    """A problem's functions on one rank, evaluated only when x has changed.

    Attributes:
        split: x[:split] is the state and x[split:] the control.
    """

    def __init__(self, problem: ControlProblem, state_solver: str = "auto") -> None:
        self.problem, self.structure = problem, problem.structure()
        assert self.structure.state is not None
        self.workspace, self.counts = Workspace(problem.comm), Counts()
        define_layouts(self.workspace, self.structure)
        self.split = self.structure.constraints
        (self._derivatives,) = problem.linearizations(self.workspace, self.counts, Needs(), 1)
        self.solvers = StateSolvers(self.workspace, self.structure.state, self.counts, state_solver, lags=True)
        self._x, self._c = self.workspace.vector(VARIABLES), self.workspace.vector(CONSTRAINTS)
        self._linearized_at: np.ndarray | None = None

    def _vector(self, x: np.ndarray) -> PETSc.Vec:
        self._x.array[:] = x
        return self._x

    def objective(self, x: np.ndarray) -> float:
        """Return f(x)."""
        return self.problem.objective_at(self._vector(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        """Return c(x)."""
        self.problem.constraints_at(self._vector(x), self._c)
        return self._c.array_r.copy()

    def derivatives(self, x: np.ndarray) -> BlockLinearization:
        """Return the derivatives at x."""
        if self._linearized_at is None or not np.array_equal(x, self._linearized_at):
            self._derivatives.move_to(self._vector(x))
            self._linearized_at = x.copy()
        return self._derivatives

    def gradient_scale(self) -> float:
        """Return the reduced gradient of ½ xᵀ∇²f x at the start: what an error as large as x would cause."""
        x, split, workspace = self.structure.start, self.split, self.workspace
        derivatives, image, reduced = self.derivatives(x), workspace.vector(VARIABLES), workspace.vector(CONTROLS)
        adjoint = workspace.vector(CONSTRAINTS)
        derivatives.set_multiplier(adjoint)
        derivatives.hessian(self._vector(x), image)
        self._c.array[:] = image.array_r[:split]
        self.solvers.tolerance = 1e-3
        self.state_solver(x).solve_transpose(self._c, adjoint)
        derivatives.control_adjoint(adjoint, reduced)
        gradient = image.array_r[split:] - reduced.array_r
        return float(np.sqrt(gradient @ (gradient / self.structure.weights[split:])))

    def state_solver(self, x: np.ndarray) -> LinearSolver:
        """Return a solver for J_u(x), assembling nothing else."""
        if self._linearized_at is None or not np.array_equal(x, self._linearized_at):
            self._linearized_at = None
            self._derivatives.move_state_jacobian(self._vector(x))
        return self.solvers.at(self._derivatives)
