"""What the peers share with our solver: its forms, its assembly and its state solver."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from petsc4py import PETSc

from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Counts, Needs, define_layouts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.linearization import AssembledLinearization
from pdeopt_fletcher.linalg.state.pool import StateSolvers
from pdeopt_fletcher.linalg.state.solver import StateSolver

# The timed part of a run. It leaves its answer in the problem, and returns its iterations and its status.
type Solve = Callable[[], tuple[int, str]]


class NotApplicable(Exception):
    """The solver cannot take this case; the message says why."""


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
        self.solvers = StateSolvers(self.workspace, self.structure.state, self.counts, state_solver)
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

    def derivatives(self, x: np.ndarray) -> AssembledLinearization:
        """Return the derivatives at x."""
        if self._linearized_at is None or not np.array_equal(x, self._linearized_at):
            self._derivatives.move_to(self._vector(x))
            self._linearized_at = x.copy()
        return self._derivatives

    def state_solver(self, x: np.ndarray) -> StateSolver:
        """Return a solver for J_u(x), assembling nothing else."""
        if self._linearized_at is None or not np.array_equal(x, self._linearized_at):
            self._linearized_at = None
            self._derivatives.move_state_jacobian(self._vector(x))
        return self.solvers.at(self._derivatives)
