"""Solves with a block bidiagonal or block diagonal matrix, from the factors of its distinct diagonal blocks."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, Counts, Stages, StateStructure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.stages import StagedLinearization, StageMatrices, first_of_each
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.entries import absolute_row_sums
from pdeopt_fletcher.linalg.state.factors import is_redundant
from pdeopt_fletcher.linalg.state.pool import StateSolvers
from pdeopt_fletcher.linalg.state.solver import StateSolver

_MOST_FOREIGN = 600  # solvers other than PETSc's own, each of which may take one of MPI's two thousand communicators
_MUCH_SHARED = 4  # stages to a matrix, from which the speed of a solve counts for more than that of a factorisation


type Coupling = Callable[[int, PETSc.Vec, PETSc.Vec, bool], None]  # from a stage, x, out and "transposed?"


def multiply(blocks: StageMatrices, stage: int, x: PETSc.Vec, out: PETSc.Vec, transpose: bool) -> None:
    """Apply the matrix of a stage, or its transpose. Collective."""
    matrix = blocks.at(stage)
    (matrix.multTranspose if transpose else matrix.mult)(x, out)


def stage_workspace(workspace: Workspace, stages: Stages) -> Workspace:
    """Return a workspace whose layouts are those of one stage. Collective."""
    part = workspace.part()
    part.define(CONSTRAINTS, stages.states)
    part.define(CONTROLS, stages.controls)
    return part


@dataclass(frozen=True)
class Chain:
    """J_u or K at a point.

    Attributes:
        versions: One for each diagonal block; equal between equal blocks.
        block: Returns one of them. It is called only when a solver must be set up.
        below: Applies the block under the diagonal in a stage's row, or its transpose.
    """

    versions: Sequence[Hashable]
    block: Callable[[int], PETSc.Mat]
    below: Coupling | None

    @classmethod
    def of(cls, derivatives: StagedLinearization) -> "Chain":
        """Return J_u."""
        below = partial(multiply, derivatives.below) if derivatives.below else None
        return cls(derivatives.diagonal.versions, derivatives.diagonal.at, below)


@dataclass(eq=False)
class _Slot:
    solver: StateSolver
    matrix: PETSc.Mat
    version: Hashable = None


class Sweeps(StateSolvers):
    """Keeps the factors of the distinct blocks, as far as the allowance goes. Its methods are collective.

    The other blocks take turns in one solver, and are factorised again in every sweep.
    """

    def __init__(self, workspace: Workspace, structure: StateStructure, counts: Counts, choice: str) -> None:
        assert structure.stages is not None
        self.stages, self.counts, self.comm, self.tolerance = structure.stages, counts, workspace.comm, 1e-10
        self._workspace, self._structure, self._choice = stage_workspace(workspace, self.stages), structure, choice
        self.vectors = self._workspace.vectors(CONSTRAINTS, 3)
        self._solvers: list[StateSolver] = []
        self._held: dict[Hashable, _Slot] = {}
        self._free: list[_Slot] = []
        self._released: list[_Slot] = []  # without factors, and not paid for
        self._spent = 0.0
        self._columns: dict[int, list[PETSc.Mat]] = {}
        self._spare: _Slot | None = None
        self._sweep: Sweep | None = None
        self._row_sizes: dict[Hashable, np.ndarray] = {}
        self._seen: set[int] = set()
        self._taking_turns = self._no_multigrid = False

    @property
    def iterative(self) -> bool:
        return any(solver.iterative for solver in self._solvers)

    def give_up_multigrid(self) -> None:
        self._no_multigrid = True
        super().give_up_multigrid()

    def release(self) -> None:
        super().release()
        self.stages.allowance.left += self._spent
        self._released += [*self._held.values(), *self._free]
        self._held, self._free, self._sweep, self._spent = {}, [], None, 0.0
        if self._spare:
            self._spare.version = None

    def along(self, chain: Chain) -> "Sweep":
        """Return a solver for a chain, with the factors that can be kept set up."""
        if self._sweep is None or self._sweep.chain.versions != chain.versions:
            earlier, self._sweep = self._sweep, None
            self._prepare(chain, earlier.chain.versions if earlier else ())
            self._sweep = Sweep(self, chain)
        self._sweep.chain, self._sweep.tolerance = chain, self.tolerance
        return self._sweep

    def _prepare(self, chain: Chain, earlier: Sequence[Hashable]) -> None:
        """As for one matrix, a new point overwrites the old factors until the run first returns to an earlier one."""
        identity, wanted = hash(tuple(chain.versions)), set(chain.versions)
        self._taking_turns |= identity in self._seen and not self.iterative
        self._seen.add(identity)
        kept = wanted | set(earlier if self._taking_turns else ())
        self._free += [self._held.pop(version) for version in list(self._held) if version not in kept]
        self._row_sizes = {version: sizes for version, sizes in self._row_sizes.items() if version in kept}
        yielding = [version for version in self._held if version not in wanted]
        for stage in first_of_each(chain.versions):
            if chain.versions[stage] in self._held:
                continue
            matrix = chain.block(stage)
            if not self._free and (len(self._held) < 2 or self._has_room(matrix)):
                self._free.append(self._released.pop() if self._released else self._new_slot(matrix, chain))
            if not self._free and yielding:
                self._free.append(self._held.pop(yielding.pop()))
            if not self._free:
                return
            self._set_up(self._free[-1], matrix, chain, stage)
            self._held[chain.versions[stage]] = self._free.pop()

    def _has_room(self, matrix: PETSc.Mat) -> bool:
        size, dimension = matrix.getSize()[0], self._structure.dimension
        fill = {1: 2, 2: math.log2(size + 1) / 1.5, 3: size ** (1 / 3)}[dimension]
        sharers = 1 if is_redundant(self.comm, size, dimension) else self.comm.size
        needed = 12 * matrix.getInfo()["nz_used"] * (3 + fill) / sharers + 1e5
        foreign = (
            sum(not slot.solver.is_native for slot in self._held.values()) if len(self._held) >= _MOST_FOREIGN else 0
        )
        fits = foreign < _MOST_FOREIGN and self.stages.allowance.take(needed)
        self._spent += needed * fits
        return fits

    def _new_slot(self, matrix: PETSc.Mat, chain: Chain) -> _Slot:
        shared = len(chain.versions) >= _MUCH_SHARED * len(set(chain.versions))
        structure = replace(self._structure, constant_jacobian=shared or self._structure.constant_jacobian)
        solver = StateSolver(self._workspace, structure, self.counts, self._choice)
        solver.gave_up_multigrid = self._no_multigrid or any(each.gave_up_multigrid for each in self._solvers[:2])
        self._solvers.append(solver)
        return _Slot(solver, self._workspace.own(matrix.duplicate()))

    def _set_up(self, slot: _Slot, matrix: PETSc.Mat, chain: Chain, stage: int) -> None:
        slot.version, solves = None, self.counts.state_solves
        matrix.copy(slot.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        try:
            slot.solver.set_up(slot.matrix, 0)
        except EvaluationError as error:
            raise self.stages.blame(error, stage) from None
        finally:
            self.counts.state_solves = solves
        slot.version = chain.versions[stage]

    def solver(self, chain: Chain, stage: int) -> StateSolver:
        """Return a solver for one diagonal block."""
        slot = self._held.get(chain.versions[stage])
        if slot is None:
            slot = self._spare = self._spare or self._new_slot(chain.block(stage), chain)
        if slot.version != chain.versions[stage] or slot.solver.version is None:
            self._set_up(slot, chain.block(stage), chain, stage)
        return slot.solver

    def columns(self, count: int) -> list[PETSc.Mat]:
        """Return two dense matrices with so many columns, each like the state of one stage."""
        if count not in self._columns:
            sizes = self._workspace.sizes(CONSTRAINTS), (PETSc.DECIDE, count)
            self._columns[count] = [
                self._workspace.own(PETSc.Mat().createDense(sizes, comm=self.comm)) for _ in range(2)
            ]
            for matrix in self._columns[count]:
                matrix.assemble()
        return self._columns[count]

    def row_sizes(self, chain: Chain, stage: int) -> np.ndarray:
        """Return about the largest entry in each row of one diagonal block."""
        if (version := chain.versions[stage]) not in self._row_sizes:
            slot = self._held.get(version)
            self._row_sizes[version] = absolute_row_sums(slot.matrix if slot else chain.block(stage)) / 2
        return self._row_sizes[version]


class Sweep:
    """A `LinearSolver` for one chain. A sweep counts as one state solve."""

    def __init__(self, pool: Sweeps, chain: Chain) -> None:
        self._pool, self.chain, self._shape = pool, chain, (pool.stages.count, pool.stages.states)
        self.tolerance, self.iterative = pool.tolerance, pool.iterative
        alike = defaultdict(list)
        for stage, version in enumerate(chain.versions):
            alike[None if chain.below else version].append(stage)
        self._groups = list(alike.values())

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._sweep(b, x, transpose=False, small_residual=False)

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        self._sweep(b, x, transpose=True, small_residual=small_residual)

    def _sweep(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool, small_residual: bool) -> None:
        pool, solves = self._pool, self._pool.counts.state_solves
        sources, results = b.array_r.reshape(self._shape), x.array.reshape(self._shape)
        for stages in self._groups:
            if not self._solve_together(stages, sources, results, transpose):
                self._solve_in_turn(stages[::-1] if transpose else stages, sources, results, transpose, small_residual)
        pool.counts.state_solves, self.iterative = solves + 1, pool.iterative

    def _solve_together(self, stages: list[int], sources: np.ndarray, results: np.ndarray, transpose: bool) -> bool:
        """Solve for experiments with one matrix at once, if that pays."""
        if (
            self.chain.below
            or len(stages) < 2
            or not (solver := self._pool.solver(self.chain, stages[0])).gains_from_columns
        ):
            return False
        right, solution = self._pool.columns(len(stages))
        right.getDenseArray()[:] = sources[stages].T
        solver.solve_columns(right, solution, transpose=transpose)
        results[stages] = solution.getDenseArray(readonly=True).T
        return not anywhere(self._pool.comm, not np.isfinite(results[stages]).all())

    def _solve_in_turn(
        self, stages: list[int], sources: np.ndarray, results: np.ndarray, transpose: bool, small_residual: bool
    ) -> None:
        pool, below, (right, solution, coupling) = self._pool, self.chain.below, self._pool.vectors
        # The errors of the steps add up.
        tolerance = max(self.tolerance / (len(stages) if below else 1), min(self.tolerance, 1e-13))
        for done, stage in enumerate(stages):
            if below and done:
                below(stage + transpose, solution, coupling, transpose)
                np.subtract(sources[stage], coupling.array_r, out=right.array)
            else:
                right.array[:] = sources[stage]
            solver = pool.solver(self.chain, stage)
            solver.tolerance = tolerance
            try:
                if transpose:
                    solver.solve_transpose(right, solution, small_residual=small_residual)
                else:
                    solver.solve(right, solution)
            except EvaluationError as error:
                raise pool.stages.blame(error, stage) from None
            results[stage] = solution.array_r

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        rows = enumerate(residual.array_r.reshape(self._shape))
        scaled = (row / self._pool.row_sizes(self.chain, stage) for stage, row in rows)
        left, size = sums(self._pool.comm, sum(row @ row for row in scaled), solution @ solution)
        return math.sqrt(left / size) if size else math.inf
