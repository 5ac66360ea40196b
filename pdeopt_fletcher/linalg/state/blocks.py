"""Solving a block triangular matrix block by block, each with the solver that suits it."""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.core.parallel import anywhere, sum_array
from pdeopt_fletcher.core.profiling import SETUP
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.state.inspection import Inspection
from pdeopt_fletcher.linalg.state.parts import Part
from pdeopt_fletcher.linalg.state.solver import PREFIX, StateSolver

_ROUND_OFF = 1e-11  # of a row: a block moves by as much when a correction of the state leaves its coefficient alone


@dataclass(eq=False)
class _Block:
    """A diagonal block with its solver, and the blocks to its left by their columns' places in the order."""

    members: tuple[int, ...]
    part: Part
    solver: StateSolver
    matrix: PETSc.Mat | None = None
    image: np.ndarray | None = None  # of a fixed probe, which tells whether the matrix has changed
    left: dict[int, PETSc.Mat] = field(default_factory=dict)


class BlockSolver(StateSolver):
    """Finds which fields depend on which from the values of the matrix, so a mixed element serves as well as a list.

    Blocks merge for good once a coupling shows, and with a single one left it is a `StateSolver`. So it is with a
    preconditioner of the user's, which is meant for the whole matrix. A block that has not changed keeps its set-up.
    """

    def __init__(
        self,
        workspace: Workspace,
        structure: StateStructure,
        counts: Counts,
        choice: str,
        prefix: str = PREFIX,
        *,
        lags: bool = False,
    ) -> None:
        super().__init__(workspace, structure, counts, choice, prefix, lags=lags)
        large = workspace.sizes(CONSTRAINTS)[1] >= THRESHOLDS.blocks
        count = len(structure.fields()) if large and not PETSc.Options(prefix).hasName("pc_type") else 1
        self._reads = np.eye(count, dtype=bool)  # whether the equations of a field contain another
        self._blocks: list[_Block] = []

    def set_up(self, matrix: PETSc.Mat) -> None:
        if not self._reads.all():
            with SETUP:
                images = self._find_blocks(matrix)
        if not self._blocks:
            super().set_up(matrix)
            return
        self.ready, self._matrix, self._adopted, solves = False, matrix, True, self._counts.state_solves
        with SETUP:
            self._inspection = Inspection(self._workspace, CONSTRAINTS, matrix, self._structure.fields())
        for k, block in enumerate(self._blocks):
            image = sum(images[member][block.part.rows] for member in block.members)
            # The rows of the whole matrix would not do: a coupling in other units may dwarf the block.
            changed = block.image is None or (np.abs(image - block.image) > _ROUND_OFF * block.solver.row_sizes).any()
            changed = anywhere(self._workspace.comm, changed)
            with SETUP:
                for j, earlier in enumerate(self._blocks[:k]):
                    if self._reads[np.ix_(block.members, earlier.members)].any():
                        block.left[j] = block.part.block(matrix, earlier.part, block.left.get(j))
                if changed:
                    block.matrix, block.image = block.part.block(matrix, block.part, block.matrix), None
            if changed or not block.solver.ready:
                block.solver.gave_up_multigrid |= self.gave_up_multigrid and not block.solver.matrix
                block.solver.set_up(block.matrix)
            if changed:
                block.image = np.asarray(image)
        self._counts.state_solves, self.ready = solves, True
        self._take_stock()

    def _find_blocks(self, matrix: PETSc.Mat) -> list[np.ndarray]:
        """Order the fields, and return the product with a probe in each."""
        workspace, fields, images = self._workspace, self._structure.fields(), []
        with workspace.borrow(CONSTRAINTS, CONSTRAINTS) as (probe, image):
            values = 2 + noise(probe)
            for each in fields:
                probe.zeroEntries()
                probe.array[each.rows] = values[each.rows]
                matrix.mult(probe, image)
                images.append(image.array_r.copy())
        reads = [[image[each.rows].any() for image in images] for each in fields]
        self._reads |= sum_array(workspace.comm, np.array(reads)) > 0
        for k in range(len(fields)):  # Warshall's closure
            self._reads |= self._reads[:, [k]] & self._reads[[k]]
        # A block reads more fields than any that it depends on.
        order = np.argsort(self._reads.sum(axis=1), kind="stable")
        groups = list(dict.fromkeys(tuple(np.flatnonzero(self._reads[k] & self._reads[:, k]).tolist()) for k in order))
        if groups != [block.members for block in self._blocks]:
            self._regroup(groups if len(groups) > 1 else [])
        return images

    def _new_block(self, members: tuple[int, ...]) -> _Block:
        part = Part(self._workspace, self._structure, members)
        solver = StateSolver(part.workspace, part.structure, self._counts, self._choice, self._prefix, lags=self._lags)
        return _Block(members, part, solver)

    def _regroup(self, groups: list[tuple[int, ...]]) -> None:
        known = {block.members: block for block in self._blocks}
        for block in self._blocks:
            while block.left:
                block.left.popitem()[1].destroy()
            if block.members not in groups and block.matrix is not None:
                block.solver.release()
                block.matrix.destroy()
        self._blocks = [known.get(group) or self._new_block(group) for group in groups]

    def _take_stock(self) -> None:
        self.iterative = any(block.solver.iterative for block in self._blocks)
        self.gave_up_multigrid |= any(block.solver.gave_up_multigrid for block in self._blocks)

    def release(self) -> None:
        super().release()
        for block in self._blocks:
            block.solver.release()

    @property
    def foreign_solvers(self) -> int:
        return sum(block.solver.foreign_solvers for block in self._blocks) if self._blocks else super().foreign_solvers

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._blocks:
            self._substitute(b, x, transpose=False, small_residual=False)
        else:
            super().solve(b, x)

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        if self._blocks:
            self._substitute(b, x, transpose=True, small_residual=small_residual)
        else:
            super().solve_transpose(b, x, small_residual=small_residual)

    def _substitute(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool, small_residual: bool) -> None:
        blocks, solves = self._blocks, self._counts.state_solves
        x.array[:] = b.array_r
        for k, block in list(enumerate(blocks))[:: -1 if transpose else 1]:
            with block.part.workspace.borrow(CONSTRAINTS, CONSTRAINTS) as (right, solution):
                right.array[:], block.solver.tolerance = x.array_r[block.part.rows], self.tolerance
                if transpose:
                    block.solver.solve_transpose(right, solution, small_residual=small_residual)
                    couplings = [(blocks[j].part, matrix.multTranspose) for j, matrix in block.left.items()]
                else:
                    block.solver.solve(right, solution)
                    couplings = [(later.part, later.left[k].mult) for later in blocks if k in later.left]
                x.array[block.part.rows] = solution.array_r
                for part, multiply in couplings:
                    with part.workspace.borrow(CONSTRAINTS) as (image,):
                        multiply(solution, image)
                        x.array[part.rows] -= image.array_r
        self._counts.state_solves = solves + 1
        self._take_stock()
