"""Sparse matrices, assembled straight into the numbering that leaves out fixed dofs."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.batches import BatchedTerm, CellPattern
from pdeopt_fletcher.fem.discrete.forms import Block, Pieces
from pdeopt_fletcher.fem.discrete.stage import Stage
from pdeopt_fletcher.private import add_to_matrix


class Assembler:
    """Creates and fills the matrices of one solve. Its methods are collective."""

    def __init__(self, workspace: Workspace, stage: Stage) -> None:
        self.workspace, self.stage, self._numberings = workspace, stage, stage.layout.numberings
        # PETSc skips the index −1, and that is all the elimination there is.
        self._maps = {
            (port, field): workspace.own(PETSc.LGMap().create(indices, comm=workspace.comm))
            for port in stage.layout.ports
            for field, indices in port.indices.items()
        }
        self._first: dict[Block, PETSc.Mat] = {}
        self._row_lengths: dict[Hashable, np.ndarray] = {}
        self._patterns: dict[tuple[int, ...], CellPattern] = {}

    def create(self, block: Block, base: PETSc.Mat | None = None, *, only: bool = False) -> PETSc.Mat:
        """Return a new matrix. The first finds the pattern, so it must be filled before another is asked for.

        Args:
            block: What it is for.
            base: The matrix of the block's base.
            only: Whether the block has the same values at all points and in all stages, so that zeros can be left out.
        """
        workspace, like = self.workspace, self._first.get(block) if base is None else base
        with ASSEMBLY:
            if like is not None:
                return workspace.own(like.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN))
            rows, columns = self._numberings[block.rows.group], self._numberings[block.columns.group]
            sizes = [(each.size, each.global_size) for each in (rows, columns)]
            tied = any(i in block.rows.tied or j in block.columns.tied for i, j in (*block.pieces, *(block.room or {})))
            matrix = self._first[block] = workspace.own(PETSc.Mat().create(comm=workspace.comm))
            matrix.setSizes(sizes)
            matrix.setType(PETSc.Mat.Type.AIJ)
            if not tied:  # or else the first assembly finds the pattern
                matrix.setPreallocationNNZ(self._nonzeros(block))
            matrix.setUp()
            matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, only and not block.room)
            if self._pads_diagonal(block):  # where factorisations need entries
                offsets = np.arange(rows.size + 1, dtype=PETSc.IntType)
                matrix.setValuesCSR(offsets, rows.first + offsets[:-1], np.zeros(rows.size), addv=True)
            if block.room and not _patterns(block.room).keys() <= _patterns(block.pieces).keys():
                self._add(matrix, block, block.room)
                if tied:
                    self._add(matrix, block, block.pieces)
                matrix.assemble(PETSc.Mat.AssemblyType.FINAL if tied else PETSc.Mat.AssemblyType.FLUSH)
                matrix.zeroEntries()
        return matrix

    def fill(self, matrix: PETSc.Mat, block: Block, stage: int, base: PETSc.Mat | None = None) -> None:
        """Assemble a block on the stage that is loaded, given the matrix of its base."""
        with ASSEMBLY:
            if base is not None:
                base.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            elif matrix.isAssembled():
                matrix.zeroEntries()
            self._add(matrix, block, block.pieces)
            matrix.assemble()
            finite = math.isfinite(matrix.norm())
        if not finite:
            where = f" in {self.stage.schedule.name(stage)}" * (self.stage.layout.count > 1)
            raise EvaluationError(f"{block.name} is not finite{where}")

    def make_room(self) -> None:
        """Free what batches need for matrices, until another is assembled."""
        self._patterns.clear()

    def _add(self, matrix: PETSc.Mat, block: Block, pieces: Pieces) -> None:
        for (row, column), piece in pieces.items():
            matrix.setLGMap(self._maps[block.rows, row], self._maps[block.columns, column])
            if piece.fastest.batched:
                self._add_batched(matrix, piece.fastest.batched)
            for form in piece.fastest.compiled:
                add_to_matrix(matrix, form)

    def _add_batched(self, matrix: PETSc.Mat, terms: Sequence[BatchedTerm]) -> None:
        if (key := tuple(map(id, terms[0].spaces))) not in self._patterns:
            self._patterns[key] = CellPattern(terms[0].cells, terms[0].spaces)
        pattern = self._patterns[key]
        values = pattern.values
        values[:] = 0
        for term in terms:
            term.add_to_matrix(values, pattern)
        offsets, columns = (np.asarray(each, dtype=PETSc.IntType) for each in (pattern.offsets, pattern.columns))
        rows = np.arange(offsets.size - 1, dtype=PETSc.IntType)
        matrix.setValuesLocalIJV(offsets, columns, values, addv=True, rowmap=rows)

    def _pads_diagonal(self, block: Block) -> bool:
        """Tell whether a piece may be missing from the diagonal."""
        square = block.rows is block.columns is self.stage.layout.equations
        return square and any((k, k) not in block.pieces for k in block.rows.indices)

    def _nonzeros(self, block: Block) -> tuple[np.ndarray | int, ...]:
        rows, columns = self._numberings[block.rows.group], self._numberings[block.columns.group]
        lengths = np.zeros((2, rows.size), dtype=PETSc.IntType)
        lengths[0] = self._pads_diagonal(block)
        for (row, _, key), form in (_patterns(block.pieces) | _patterns(block.room or {})).items():
            if key not in self._row_lengths:
                self._row_lengths[key] = _row_lengths(form)
            places = block.rows.indices[row][: self._row_lengths[key].shape[1]] - rows.first
            kept = (places >= 0) & (places < rows.size)
            lengths[:, places[kept]] += self._row_lengths[key][:, kept]
        lengths = np.minimum(lengths, [[columns.size], [columns.global_size - columns.size]])
        return tuple(lengths.astype(PETSc.IntType)) if rows.size else (0, 0)


def _patterns(pieces: Pieces) -> dict[tuple[int, int, Hashable], fem.Form]:
    return {(*pair, key): form for pair, piece in pieces.items() for key, form in piece.patterns.items()}


def _row_lengths(form: fem.Form) -> np.ndarray:
    """Return, for each local row, how many of its columns are owned and how many are not. Collective."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    columns, offsets = pattern.graph
    ghost_positions = np.flatnonzero(columns >= pattern.index_map(1).size_local)
    ghosts = np.diff(np.searchsorted(ghost_positions, offsets))
    height, width = (space.dofmap.index_map_bs for space in form.function_spaces)
    return np.repeat(width * np.array([np.diff(offsets) - ghosts, ghosts], dtype=PETSc.IntType), height, axis=1)
