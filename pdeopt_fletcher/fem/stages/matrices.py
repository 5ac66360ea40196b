"""The sparse matrices of a block: one for each set of stages in which it is the same."""

import hashlib
import itertools
import math
from collections.abc import Callable, Hashable

import numpy as np
from dolfinx import cpp, fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import Allowance
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.stages import labels_of
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.matrices import matrix_without_pattern, pad_diagonal
from pdeopt_fletcher.fem.stages.forms import Block
from pdeopt_fletcher.fem.stages.layout import Port, Tables
from pdeopt_fletcher.fem.stages.stage import Stage


class BlockAssembler:
    """Creates and fills the matrices of one solve, and holds the vectors of their products. Collective."""

    def __init__(self, workspace: Workspace, stage: Stage, allowance: Allowance) -> None:
        self.workspace, self.stage, self.allowance = workspace, stage, allowance
        self.versions = itertools.count(0, stage.layout.count)
        self._sizes = [(each.size, each.global_size) for each in stage.layout.numberings]
        self._maps = {
            (port, field): workspace.own(PETSc.LGMap().create(indices.astype(PETSc.IntType), comm=workspace.comm))
            for port in stage.layout.ports
            for field, indices in port.indices.items()
        }
        self._first: dict[Block, PETSc.Mat] = {}
        self.sources, self.images = ([self._vector(sizes) for sizes in self._sizes] for _ in range(2))

    def _vector(self, sizes: tuple[int, int]) -> tuple[np.ndarray, PETSc.Vec]:
        values = np.zeros(sizes[0])
        return values, self.workspace.own(PETSc.Vec().createWithArray(values, size=sizes, comm=self.workspace.comm))

    def create(self, block: Block) -> PETSc.Mat:
        """Return a new matrix. The first finds the pattern, so it must be filled before another is asked for."""
        if block in self._first:
            return self.workspace.own(self._first[block].duplicate())
        sizes = [self._sizes[port.group] for port in (block.rows, block.columns)]
        matrix = self._first[block] = matrix_without_pattern(self.workspace, sizes)
        if block is self.stage.forms.jacobian[0]:
            pad_diagonal(matrix, self.stage.layout.numberings[0])
        return matrix

    def fill(self, matrix: PETSc.Mat, block: Block, stage: int) -> None:
        """Assemble a block on the stage that is loaded."""
        with ASSEMBLY:
            if matrix.isAssembled():
                matrix.zeroEntries()
            for row, column, piece in block.pieces:
                form = self.stage.forms.compiled(piece, block.name)
                matrix.setLGMap(self._maps[block.rows, row], self._maps[block.columns, column])
                data = fem.pack_constants(form), fem.pack_coefficients(form)
                blocked = any(space.dofmap.bs > 1 for space in form.function_spaces)
                cpp.fem.petsc.assemble_matrix(matrix, form._cpp_object, *data, [], blocked)
            matrix.assemble()
            finite = math.isfinite(matrix.norm())
        if not finite:
            raise EvaluationError(f"{block.name} is not finite in {self.stage.schedule.name(stage)}")


class BlockMatrices:
    """A block in every stage. Its methods are collective.

    Matrices are kept as far as the allowance goes. The others take turns in one, and are assembled at each use.

    Args:
        assembler: Makes the matrices.
        block: The block.
        load: Loads a stage.
        labels: Returns numbers below the count of stages, which are equal where the matrices are.
    """

    def __init__(
        self, assembler: BlockAssembler, block: Block, load: Callable[[int], None], labels: Callable[[], np.ndarray]
    ) -> None:
        self.block, self._assembler, self._load, self._labels = block, assembler, load, labels
        self._held: dict[int, PETSc.Mat] = {}
        self._free: list[PETSc.Mat] = []
        self._spare: PETSc.Mat | None = None
        self._in_spare: int | None = None
        self._bytes = 0.0
        self._versions: list[int] = []
        self._stamp: Hashable = None

    def follow(self, stamp: Hashable) -> None:
        """Forget the matrices, unless what they depend on still has this stamp."""
        if stamp != self._stamp:
            self._free += self._held.values()
            self._stamp, self._held, self._versions = stamp, {}, []

    @property
    def versions(self) -> list[int]:
        """For each stage, a number that is equal only between equal matrices."""
        if not self._versions:
            self._versions = (next(self._assembler.versions) + self._labels()).tolist()
        return self._versions

    def merge_equal(self) -> None:
        """Give one version to the stages whose matrices turn out equal, although their data differ."""
        versions = self.versions
        stages = {versions[stage]: stage for stage in self.block.stages}
        if len(stages) < 2:
            return
        digests = []
        for stage in stages.values():
            digests.append(hashlib.sha256(self.at(stage).getValuesCSR()[2]).digest())
            if digests[-1:] == digests[-2:-1] and self._assembler.workspace.comm.size == 1:
                self._release(versions[stage])
        first: dict[int, int] = {}
        labels = labels_of(self._assembler.workspace.comm, digests)
        same = {version: first.setdefault(label, version) for version, label in zip(stages, labels, strict=True)}
        for version in (version for version, kept in same.items() if version != kept):
            self._release(version)
        self._versions = [same.get(version, version) for version in versions]

    def _release(self, version: int) -> None:
        if version in self._held:
            self._free.append(self._held.pop(version))

    def assemble(self) -> None:
        """Assemble what can be kept now, so that a value that is not finite shows."""
        for stage in self.block.stages:
            if self.at(stage) is self._spare:
                return

    def at(self, stage: int) -> PETSc.Mat:
        """Return the matrix of a stage, which the next call may overwrite."""
        version, assembler = self.versions[stage], self._assembler
        if (matrix := self._held.get(version)) is not None:
            return matrix
        if version == self._in_spare:
            return self._spare
        self._load(stage)
        if not self._free and (not self._bytes or assembler.allowance.take(self._bytes)):
            self._free.append(assembler.create(self.block))
        if self._free:
            assembler.fill(self._free[-1], self.block, stage)
            matrix = self._held[version] = self._free.pop()
            self._bytes = self._bytes or 14 * matrix.getInfo()["nz_used"] / assembler.workspace.comm.size + 2e4
            return matrix
        self._spare, self._in_spare = assembler.create(self.block) if self._spare is None else self._spare, None
        assembler.fill(self._spare, self.block, stage)
        self._in_spare = version
        return self._spare

    def add_product(
        self,
        source: Tables,
        out: Tables,
        *,
        transpose: bool = False,
        factor: float = 1.0,
        matrix_at: Callable[[int], PETSc.Mat] | None = None,
    ) -> None:
        """Add the product with the block or its transpose, in all stages. `matrix_at` stands in for `at`."""
        block, at = self.block, matrix_at or self.at
        ports: tuple[Port, Port] = (block.columns, block.rows) if transpose else (block.rows, block.columns)
        (image, result), (values, operand) = (
            self._assembler.images[ports[0].group],
            self._assembler.sources[ports[1].group],
        )
        target, table = out[ports[0].group], source[ports[1].group]
        multiply = PETSc.Mat.multTranspose if transpose else PETSc.Mat.mult
        for stage in block.stages:
            matrix = at(stage)
            values[:] = table[ports[1].row(stage)]
            multiply(matrix, operand, result)
            target[ports[0].row(stage)] += image if factor == 1 else factor * image

    def add_row_sums(self, sizes: Callable[[PETSc.Mat], np.ndarray], out: np.ndarray, factor: float = 1.0) -> None:
        """Add some sizes of the rows to the table of their group."""
        known: dict[int, np.ndarray] = {}
        for stage in self.block.stages:
            if (version := self.versions[stage]) not in known:
                known[version] = factor * sizes(self.at(stage))
            out[self.block.rows.row(stage)] += known[version]
