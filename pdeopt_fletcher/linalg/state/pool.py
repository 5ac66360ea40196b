"""State solvers that follow the points of a run: one for each distinct diagonal block of J_u or K."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import Counts, StateLinearization, StateStructure
from pdeopt_fletcher.core.parallel import free_communicators
from pdeopt_fletcher.core.profiling import SETUP
from pdeopt_fletcher.core.stages import StageMatrices, first_of_each
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.blocks import BlockSolver
from pdeopt_fletcher.linalg.state.factors import is_redundant
from pdeopt_fletcher.linalg.state.solver import LinearSolver, StateSolver
from pdeopt_fletcher.linalg.state.sweep import Chain, Sweep, multiply, stage_workspace

_COMMUNICATORS = 5  # that a solver of MUMPS takes; PETSc's own factors take none
_MUCH_SHARED = 4  # stages to a matrix, from which the speed of a solve counts for more than that of a factorisation


@dataclass(eq=False)
class _Slot:
    solver: StateSolver
    version: Hashable = None  # of the values in the solver's matrix
    matrix: PETSc.Mat | None = None


class StateSolvers:
    """Hands out a solver that is set up for a given point. Its methods are collective.

    While steps are accepted, each trial point overwrites the factors, which halves the memory and the symbolic
    work. From the first return to an earlier point, those of two points are kept. Blocks for which memory or MPI's
    communicators run out take turns in one solver, and are factorised again in every sweep.
    With `lags`, a solver keeps its factors for a point whose matrix has hardly moved.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
    """

    def __init__(
        self, workspace: Workspace, structure: StateStructure, counts: Counts, choice: str, *, lags: bool = False
    ) -> None:
        self._stages, self._counts, self.tolerance = structure.stages, counts, 1e-10
        self._workspace, self._structure, self._choice = stage_workspace(workspace, self._stages), structure, choice
        self._of_points: dict[StateLinearization, tuple[int, ...]] = {}
        self._lags = lags and not structure.constant_jacobian
        self._sweep = Sweep(self._workspace, self._stages, counts, self._solver_of, lambda: self.iterative)
        self._solvers: list[StateSolver] = []
        self._in_use: list[StateSolver] = []
        self._held: dict[Hashable, _Slot] = {}
        self._free: deque[_Slot] = deque()  # in the order of the stages, so that each finds its earlier factors
        self._released: list[_Slot] = []  # without factors, and not paid for
        self._spare: _Slot | None = None
        self._spent = 0.0
        self._versions: Sequence[Hashable] = ()  # of the latest chain that could be set up
        self._seen: set[int] = set()
        self._ready = self._taking_turns = self._no_multigrid = False

    @property
    def iterative(self) -> bool:
        """Whether solves are inexact."""
        return any(solver.iterative for solver in self._in_use)

    @property
    def gave_up_multigrid(self) -> bool:
        """Whether multigrid has proved too dear, or has failed."""
        return self._no_multigrid or any(solver.gave_up_multigrid for solver in self._solvers)

    def give_up_multigrid(self) -> None:
        """Keep solvers that are not yet set up from choosing multigrid."""
        self._no_multigrid = True

    def release(self) -> None:
        """Free all factors."""
        for solver in self._solvers:
            solver.release()
        self._stages.allowance.left += self._spent
        self._released += [*self._held.values(), *self._free]
        self._held, self._free, self._ready, self._spent = {}, deque(), False, 0.0

    def at(self, point: StateLinearization) -> LinearSolver:
        """Return a solver for the point's J_u."""
        below = partial(multiply, point.below) if point.below else None
        before, self._of_points[point] = self._of_points.get(point, ()), tuple(point.diagonal.versions)
        # A point never asks for its old matrices again, and their solvers are the closest to its new ones.
        for version in sorted(set(before).difference(*self._of_points.values()) & self._held.keys(), reverse=True):
            self._free.appendleft(self._held.pop(version))
        return self.along(Chain(point.diagonal.versions, partial(self._copy, point.diagonal), below))

    def _copy(self, blocks: StageMatrices, stage: int, out: PETSc.Mat | None) -> PETSc.Mat:
        matrix = blocks.at(stage)
        if self._structure.constant_jacobian and len(set(blocks.versions)) == 1:
            return matrix
        with SETUP:
            if out is None:
                out = self._workspace.own(matrix.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN))
            return matrix.copy(out, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def along(self, chain: Chain) -> LinearSolver:
        """Return a solver for a chain, with the factors that can be kept set up."""
        self._chain = chain
        if not self._ready or chain.versions != self._versions:
            self._ready = False
            self._prepare()
            self._ready, self._versions = True, chain.versions
        self._sweep.follow(chain)
        solver: LinearSolver = self._sweep if self._stages.count > 1 else self._solver_of(0)
        solver.tolerance = self.tolerance
        return solver

    def _prepare(self) -> None:
        versions = self._chain.versions
        identity, wanted = hash(tuple(versions)), set(versions)
        self._taking_turns |= identity in self._seen and versions != self._versions and not self.iterative
        self._seen.add(identity)
        kept = wanted | set(self._versions if self._taking_turns else ())
        self._free += [self._held.pop(version) for version in list(self._held) if version not in kept]
        yielding = [version for version in self._held if version not in wanted]
        self._in_use = [self._held[version].solver for version in wanted & self._held.keys()]
        for stage in first_of_each(versions):
            if versions[stage] in self._held:
                continue
            if not self._free and (len(self._held) < 2 or self._has_room()):
                self._free.append(self._released.pop() if self._released else self._new_slot())
            if not self._free and yielding:
                self._free.append(self._held.pop(yielding.pop()))
            if not self._free:
                return
            self._in_use.append(self._free[0].solver)
            self._set_up(self._free[0], stage)
            self._held[versions[stage]] = self._free.popleft()

    @cached_property
    def _most_foreign(self) -> int:
        """How many solvers other than PETSc's own may be kept, which leaves a third of the communicators."""
        wanted = _COMMUNICATORS * self._stages.count * max(len(self._structure.fields()), 1)
        return 2 * free_communicators(self._workspace.comm, 3 * wanted) // 3 // _COMMUNICATORS

    def _has_room(self) -> bool:
        comm, dimension = self._workspace.comm, self._structure.dimension
        sample = next(reversed(self._held.values())).solver
        if sample.foreign_solvers and (len(self._held) + 1) * sample.foreign_solvers > self._most_foreign:
            return False
        assert sample.matrix is not None
        size = sample.matrix.getSize()[0]
        fill = {1: 2, 2: math.log2(size + 1) / 1.5, 3: size ** (1 / 3)}[dimension]
        sharers = 1 if is_redundant(comm, size, dimension) else comm.size
        needed = 12 * sample.matrix.getInfo()["nz_used"] * (3 + fill) / sharers + 1e5
        fits = self._stages.allowance.take(needed)
        self._spent += needed * fits
        return fits

    def _new_slot(self, *, spare: bool = False) -> _Slot:
        shared = len(self._chain.versions) >= _MUCH_SHARED * len(set(self._chain.versions))
        structure = replace(self._structure, constant_jacobian=shared or self._structure.constant_jacobian)
        solver = BlockSolver(self._workspace, structure, self._counts, self._choice, lags=self._lags and not spare)
        solver.gave_up_multigrid = self.gave_up_multigrid
        if self._solvers:
            solver.follow(self._solvers[0])
        self._solvers.append(solver)
        return _Slot(solver)

    def _set_up(self, slot: _Slot, stage: int) -> None:
        version, solves = self._chain.versions[stage], self._counts.state_solves
        if slot.matrix is None or slot.version != version:
            slot.version = None
            slot.matrix, slot.version = self._chain.write(stage, slot.matrix), version
        try:
            slot.solver.set_up(slot.matrix)
        except EvaluationError as error:
            raise self._stages.blame(error, stage) from None
        finally:
            if self._stages.count > 1:  # a solve with one block is no state solve
                self._counts.state_solves = solves

    def _solver_of(self, stage: int) -> StateSolver:
        """Return a solver for one diagonal block of the latest chain."""
        if (slot := self._held.get(self._chain.versions[stage])) is None:
            slot = self._spare = self._spare or self._new_slot(spare=True)
        if slot.version != self._chain.versions[stage] or not slot.solver.ready:
            self._set_up(slot, stage)
        return slot.solver
