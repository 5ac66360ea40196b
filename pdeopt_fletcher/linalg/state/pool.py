"""State solvers that follow the points of a run."""

from typing import Protocol

from petsc4py import PETSc

from pdeopt_fletcher.core.model import Counts, StateStructure
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.solver import StateSolver


class VersionedMatrix(Protocol):
    """J_u or K at a point."""

    @property
    def state_jacobian(self) -> PETSc.Mat:
        """The matrix, which is asked for only when a solver must be set up."""

    @property
    def state_version(self) -> int:
        """Equal between points with the same matrix, and larger for a later one."""


class StateSolvers:
    """Hands out a solver that is set up for a given point.

    While steps are accepted, one solver serves: each trial point overwrites its factors, which halves
    the memory and the symbolic work. From the first return to an earlier point, two take turns.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
    """

    def __init__(self, workspace: Workspace, structure: StateStructure, counts: Counts, choice: str) -> None:
        self._solvers = [StateSolver(workspace, structure, counts, choice) for _ in range(2)]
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

    def at(self, point: VersionedMatrix) -> StateSolver:
        """Return a solver for the point's J_u, setting one up if need be. Collective."""
        solvers, version = self._solvers, point.state_version
        if solvers[0].version != version:
            self._taking_turns |= version < self._newest and not self.iterative
            self._newest = max(self._newest, version)
            if self.gave_up_multigrid:
                self.give_up_multigrid()
            if self._taking_turns:
                solvers.reverse()
            if solvers[0].version != version:
                solvers[0].set_up(point.state_jacobian, version)
        solvers[0].tolerance = self.tolerance
        return solvers[0]
