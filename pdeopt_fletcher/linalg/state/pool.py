"""State solvers that follow the points of a run."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from pdeopt_fletcher.core.model import Counts, StateLinearization, StateStructure
from pdeopt_fletcher.core.profiling import SETUP
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.solver import StateSolver


class StateSolvers:
    """Hands out a solver that is set up for a given point.

    While steps are accepted, one solver serves: each trial point overwrites its factors, which halves
    the memory and the symbolic work. From the first return to an earlier point, two take turns.
    With `lags`, a solver keeps its factors for a point whose matrix has hardly moved.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
    """

    def __init__(
        self, workspace: Workspace, structure: StateStructure, counts: Counts, choice: str, *, lags: bool = False
    ) -> None:
        lags &= not structure.constant_jacobian
        self._solvers = [StateSolver(workspace, structure, counts, choice, lags=lags) for _ in range(2)]
        self._workspace, self._constant = workspace, structure.constant_jacobian
        self._newest = -1
        self._taking_turns = False
        self.tolerance = 1e-10

    @property
    def iterative(self) -> bool:
        """Whether solves are inexact."""
        return self._solvers[0].iterative

    @property
    def gave_up_multigrid(self) -> bool:
        """Whether multigrid has proved too dear, or has failed."""
        return any(solver.gave_up_multigrid for solver in self._solvers)

    def give_up_multigrid(self) -> None:
        """Keep solvers that are not yet set up from choosing multigrid."""
        for solver in self._solvers:
            solver.gave_up_multigrid = True

    def release(self) -> None:
        """Free all factors. Collective."""
        for solver in self._solvers:
            solver.release()

    def at(self, point: StateLinearization) -> StateSolver:
        """Return a solver for the point's J_u, setting one up if need be. Collective."""
        return self.of(point.state_version, partial(self._copy, point.state_jacobian))

    def _copy(self, matrix: PETSc.Mat, out: PETSc.Mat | None) -> PETSc.Mat:
        if self._constant:
            return matrix
        with SETUP:
            if out is None:
                out = self._workspace.own(matrix.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN))
            return matrix.copy(out, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def of(self, version: int, write: Callable[[PETSc.Mat | None], PETSc.Mat]) -> StateSolver:
        """Return a solver for a matrix, setting one up if need be. Collective.

        Args:
            version: Equal between points with the same matrix, and larger for a later one.
            write: Puts the matrix into one that it has returned before, or into a new one.
        """
        solvers = self._solvers
        if solvers[0].version != version:
            self._taking_turns |= version < self._newest and not self.iterative
            self._newest = max(self._newest, version)
            if self.gave_up_multigrid:
                self.give_up_multigrid()
            if self._taking_turns:
                solvers.reverse()
            if solvers[0].version != version:
                solvers[0].set_up(write(solvers[0].matrix), version)
        solvers[0].tolerance = self.tolerance
        return solvers[0]
