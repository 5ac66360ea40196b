"""Solves with a block bidiagonal or block diagonal matrix, from solvers for its diagonal blocks."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, Counts
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.stages import StageMatrices, Stages
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.inspection import Scaling
from pdeopt_fletcher.linalg.state.solver import StateSolver

type Coupling = Callable[[int, PETSc.Vec, PETSc.Vec, bool], None]  # from a stage, x, out and "transposed?"


def multiply(blocks: StageMatrices, stage: int, x: PETSc.Vec, out: PETSc.Vec, transpose: bool) -> None:
    """Apply the matrix of a stage, or its transpose. Collective."""
    matrix = blocks.at(stage)
    (matrix.multTranspose if transpose else matrix.mult)(x, out)


def stage_workspace(workspace: Workspace, stages: Stages) -> Workspace:
    """Return a workspace whose layouts are those of one stage. Collective."""
    if stages.count == 1:
        return workspace
    part = workspace.part()
    part.define(CONSTRAINTS, workspace.sizes(CONSTRAINTS)[0] // stages.count)
    part.define(CONTROLS, (workspace.sizes(CONTROLS)[0] - stages.shared) // stages.count)
    return part


@dataclass(frozen=True)
class Chain:
    """J_u or K at a point.

    Attributes:
        versions: One for each diagonal block; equal between equal blocks.
        write: Puts a stage's diagonal block into a matrix that it has returned before, or into a new one.
        below: Applies the block under the diagonal in a stage's row, or its transpose.
    """

    versions: Sequence[Hashable]
    write: Callable[[int, PETSc.Mat | None], PETSc.Mat]
    below: Coupling | None


class Sweep:
    """A `LinearSolver` for a chain of several stages. A sweep counts as one state solve.

    Args:
        workspace: That of one stage.
        stages: The stages.
        counts: The counters.
        solver_of: Returns a solver for the diagonal block of a stage.
        is_iterative: Tells whether any of those is.
    """

    def __init__(
        self,
        workspace: Workspace,
        stages: Stages,
        counts: Counts,
        solver_of: Callable[[int], StateSolver],
        is_iterative: Callable[[], bool],
    ) -> None:
        self._workspace, self._stages, self._counts = workspace, stages, counts
        self._solver_of, self._is_iterative = solver_of, is_iterative
        self._chain: Chain | None = None
        self._groups: list[list[int]] = []
        self._columns: dict[int, list[PETSc.Mat]] = {}
        self._scalings: dict[int, Scaling] = {}  # of each stage that has been solved
        self.tolerance, self.iterative = 1e-10, False

    def follow(self, chain: Chain) -> None:
        """Take the chain that `solver_of` stands for."""
        if self._chain is None or self._chain.versions != chain.versions:
            alike = defaultdict(list)
            for stage, version in enumerate(chain.versions):
                alike[None if chain.below else version].append(stage)
            self._groups, self._scalings = list(alike.values()), {}
        self._chain, self._below, self.iterative = chain, chain.below, self._is_iterative()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._sweep(b, x, transpose=False, small_residual=False)

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        self._sweep(b, x, transpose=True, small_residual=small_residual)

    def _sweep(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool, small_residual: bool) -> None:
        solves, sources, results = self._counts.state_solves, self._stages.rows(b.array_r), self._stages.rows(x.array)
        for stages in self._groups:
            if not self._solve_together(stages, sources, results, transpose):
                self._solve_in_turn(stages[::-1] if transpose else stages, sources, results, transpose, small_residual)
        self._counts.state_solves, self.iterative = solves + 1, self._is_iterative()

    def _solve_together(self, stages: list[int], sources: np.ndarray, results: np.ndarray, transpose: bool) -> bool:
        """Solve for experiments with one matrix at once, if that pays."""
        if self._below or len(stages) < 2 or not (solver := self._solver_of(stages[0])).gains_from_columns:
            return False
        workspace, count = self._workspace, len(stages)
        if count not in self._columns:
            sizes = workspace.sizes(CONSTRAINTS), (PETSc.DECIDE, count)
            self._columns[count] = [workspace.own(PETSc.Mat().createDense(sizes, comm=workspace.comm)) for _ in "bx"]
            for matrix in self._columns[count]:
                matrix.assemble()
        right, solution = self._columns[count]
        right.getDenseArray()[:] = sources[stages].T
        solver.solve_columns(right, solution, transpose=transpose)
        results[stages] = solution.getDenseArray(readonly=True).T
        return not anywhere(workspace.comm, not np.isfinite(results[stages]).all())

    def _solve_in_turn(
        self, stages: list[int], sources: np.ndarray, results: np.ndarray, transpose: bool, small_residual: bool
    ) -> None:
        below = self._below
        # The errors of the steps add up.
        tolerance = max(self.tolerance / (len(stages) if below else 1), min(self.tolerance, 1e-13))
        with self._workspace.borrow(*[CONSTRAINTS] * 3) as (right, solution, coupling):
            for done, stage in enumerate(stages):
                if below and done:
                    below(stage + transpose, solution, coupling, transpose)
                    np.subtract(sources[stage], coupling.array_r, out=right.array)
                else:
                    right.array[:] = sources[stage]
                solver = self._solver_of(stage)
                solver.tolerance, self._scalings[stage] = tolerance, solver.scaling
                try:
                    if transpose:
                        solver.solve_transpose(right, solution, small_residual=small_residual)
                    else:
                        solver.solve(right, solution)
                except EvaluationError as error:
                    raise self._stages.blame(error, stage) from None
                results[stage] = solution.array_r

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        pairs = enumerate(zip(self._stages.rows(residual.array_r), self._stages.rows(solution), strict=True))
        squares = [(self._scalings.get(k) or self._solver_of(k).scaling).squares(*pair) for k, pair in pairs]
        left, size = sums(self._workspace.comm, *np.sum(squares, axis=0))
        return math.sqrt(left / size) if size else math.inf
