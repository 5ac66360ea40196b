"""The sparse matrices of a block: one for each set of stages in which it is the same."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.stages import Allowance, labels_of
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.discrete.assembler import Assembler
from pdeopt_fletcher.fem.discrete.forms import Block
from pdeopt_fletcher.fem.discrete.layout import Group, Tables
from pdeopt_fletcher.fem.discrete.stage import Load, Stage


@dataclass(eq=False)
class Shelf:
    """The matrices of a block by their versions, for one point at a time."""

    versions: list[int] = field(default_factory=list)  # of that point
    held: dict[int, PETSc.Mat] = field(default_factory=dict)
    free: list[PETSc.Mat] = field(default_factory=list)
    spare: PETSc.Mat | None = None
    in_spare: int | None = None
    size: float = 0.0  # of one, in bytes


class Matrices:
    """What the matrices of one solve share, with those that do not depend on x. Its methods are collective."""

    def __init__(self, workspace: Workspace, stage: Stage, allowance: Allowance) -> None:
        self.workspace, self.stage, self.allowance = workspace, stage, allowance
        self.assembler, self.versions = Assembler(workspace, stage), itertools.count(0, stage.layout.count)
        self._fixed: dict[Block, BlockMatrices] = {}
        sizes = [(each.size, each.global_size) for each in stage.layout.numberings]
        self.operands, self.results = (
            [
                workspace.own(PETSc.Vec().createWithArray(np.zeros(n), size=(n, total), comm=stage.comm))
                for n, total in sizes
            ]
            for _ in range(2)
        )

    def fixed(self, block: Block) -> "BlockMatrices":
        """Return the matrices of a block that does not depend on x or on a multiplier."""
        if block not in self._fixed:
            schedule = self.stage.schedule
            labels = partial(schedule.labels, block.leaves)
            self._fixed[block] = BlockMatrices(self, block, schedule.load, labels, fixed=True)
        return self._fixed[block]


class BlockMatrices:
    """A block in every stage. Its methods are collective.

    Matrices are kept as far as the allowance goes. The others take turns in one, and are assembled at each use.

    Args:
        shared: Makes the matrices.
        block: The block.
        load: Loads a stage.
        labels: Returns numbers below the count of stages, which are equal where the matrices are.
        fixed: Whether it is the same at all points.
        shelf: Where to keep the matrices, if that is shared with the same block at another point.
    """

    def __init__(
        self,
        shared: Matrices,
        block: Block,
        load: Load,
        labels: Callable[[], np.ndarray],
        *,
        fixed: bool = False,
        shelf: Shelf | None = None,
    ) -> None:
        self.block, self._shared, self._load, self._labels = block, shared, load, labels
        self._fixed, self.shelf = fixed, shelf or Shelf()
        self._versions: list[int] = []

    def forget(self) -> None:
        """Take note that what the block depends on has changed."""
        self._versions = []

    @property
    def versions(self) -> list[int]:
        """For each stage, a number that is equal only between equal matrices."""
        if not self._versions:
            self._versions = (next(self._shared.versions) + self._labels()).tolist()
            if self._fixed:
                self._merge_equal()
        return self._versions

    def _merge_equal(self) -> None:
        """Give one version to the stages whose matrices turn out equal, although their data differ."""
        versions, comm = self._versions, self._shared.stage.comm
        stages = {versions[stage]: stage for stage in self.block.stages}
        if len(stages) < 2:
            return
        digests = []
        for version, stage in stages.items():
            digests.append(hashlib.sha256(self.at(stage).getValuesCSR()[2]).digest())
            if digests[-1:] == digests[-2:-1] and comm.size == 1:
                self._release(version)
        first: dict[int, int] = {}
        labels = labels_of(comm, np.array(digests))
        same = {version: first.setdefault(label, version) for version, label in zip(stages, labels, strict=True)}
        for version in (version for version, kept in same.items() if version != kept):
            self._release(version)
        versions[:] = [same.get(version, version) for version in versions]

    def _release(self, version: int) -> None:
        if version in self.shelf.held:
            self.shelf.free.append(self.shelf.held.pop(version))

    def assemble(self) -> None:
        """Assemble what can be kept now, so that a value that is not finite shows."""
        for stage in self.block.stages:
            if self.at(stage) is self.shelf.spare:
                return

    def at(self, stage: int) -> PETSc.Mat:
        """Return the matrix of a stage, which the next call may overwrite."""
        shelf, versions, block, assembler = self.shelf, self.versions, self.block, self._shared.assembler
        if shelf.versions is not versions:
            shelf.free += shelf.held.values()
            shelf.versions, shelf.held = versions, {}
        if (matrix := shelf.held.get(version := versions[stage])) is not None:
            return matrix
        if version == shelf.in_spare:
            return shelf.spare
        base = self._shared.fixed(block.base).at(stage) if block.base else None
        self._load(stage)
        if not shelf.free and (not shelf.size or self._shared.allowance.take(shelf.size)):
            only = self._fixed and len({versions[each] for each in block.stages}) == 1
            shelf.free.append(assembler.create(block, base, only=only))
        if shelf.free:
            assembler.fill(shelf.free[-1], block, stage, base)
            matrix = shelf.held[version] = shelf.free.pop()
            shelf.size = shelf.size or 14 * matrix.getInfo()["nz_used"] / assembler.workspace.comm.size + 2e4
            return matrix
        shelf.spare, shelf.in_spare = assembler.create(block, base) if shelf.spare is None else shelf.spare, None
        assembler.fill(shelf.spare, block, stage, base)
        shelf.in_spare = version
        return shelf.spare

    def add_product(
        self,
        source: Tables,
        out: Tables,
        *,
        transpose: bool = False,
        factor: float = 1.0,
        stages: range | None = None,
        matrix_at: Callable[[int], PETSc.Mat] | None = None,
    ) -> None:
        """Add the product with the block or its transpose, in some stages or all. `matrix_at` stands in for `at`."""
        block, at = self.block, matrix_at or self.at
        rows, columns = (block.columns, block.rows) if transpose else (block.rows, block.columns)
        result, operand = self._shared.results[rows.group], self._shared.operands[columns.group]
        target, table = out[rows.group], source[columns.group]
        multiply = PETSc.Mat.multTransposeAdd if transpose else PETSc.Mat.multAdd
        for stage in block.stages if stages is None else (each for each in stages if each in block.stages):
            matrix, values = at(stage), table[columns.row(stage)]
            operand.placeArray(values if factor == 1 else factor * values)
            result.placeArray(target[rows.row(stage)])
            try:
                multiply(matrix, operand, result, result)
            finally:
                operand.resetArray()
                result.resetArray()

    def add_hessian_product(self, source: Tables, out: Tables, factor: float = 1.0) -> None:
        """Add the product with a block of a Hessian, and with its mirror image if it stands for that too."""
        self.add_product(source, out, factor=factor)
        if self.block.mirrored:
            self.add_product(source, out, transpose=True, factor=factor)

    def add_row_sums(self, sizes: Callable[[PETSc.Mat], np.ndarray], out: np.ndarray, factor: float = 1.0) -> None:
        """Add some sizes of the rows to the table of their group."""
        known: dict[int, np.ndarray] = {}
        for stage in self.block.stages:
            if (version := self.versions[stage]) not in known:
                known[version] = factor * sizes(self.at(stage))
            out[self.block.rows.row(stage)] += known[version]

    def entries(self, first: Group) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each stage with its matrix in CSR form. The columns are those of x, from some group on."""
        version = None
        for stage in self.block.stages:
            if version != (version := self.versions[stage]):
                offsets, columns, values = self.at(stage).getValuesCSR()
            yield (
                stage,
                offsets,
                self._shared.stage.layout.global_places(self.block.columns, stage, columns, first),
                values,
            )
