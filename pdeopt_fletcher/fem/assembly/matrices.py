"""Sparse matrices, assembled straight into the numbering that leaves out fixed dofs."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx import cpp, fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.batches import BatchedTerm, CellPattern
from pdeopt_fletcher.fem.assembly.dofs import Numbering
from pdeopt_fletcher.fem.assembly.forms import Block, MatrixForm
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns


def matrix_without_pattern(workspace: Workspace, sizes: Sequence[tuple[int, int]]) -> PETSc.Mat:
    """Return a sparse matrix whose first assembly finds its pattern. Collective."""
    matrix = workspace.own(PETSc.Mat().create(comm=workspace.comm))
    matrix.setSizes(sizes)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setUp()
    return matrix


def pad_diagonal(matrix: PETSc.Mat, rows: Numbering) -> None:
    """Add zeros to the diagonal, where factorisations need entries."""
    offsets = np.arange(rows.size + 1, dtype=PETSc.IntType)
    matrix.setValuesCSR(offsets, rows.first + offsets[:-1], np.zeros(rows.size), addv=True)


class Assembler:
    """Creates and fills the matrices of one solve. Its methods are collective.

    With `same_data`, nothing but the fields, multipliers and weights changes while it is in use.

    Attributes:
        holders: By the id of a form, the linearization whose values were last put into its matrix.
    """

    def __init__(self, workspace: Workspace, unknowns: Unknowns, *, same_data: bool) -> None:
        self._workspace, self._same_data = workspace, same_data
        states, controls = unknowns.states, unknowns.controls
        self._numbering, self._state_count = {False: states, True: controls}, len(states.spaces)
        by_field = {
            False: dict(enumerate(states.global_indices)),
            True: unknowns.tied_indices() | dict(enumerate(controls.global_indices, self._state_count)),
        }
        # PETSc skips the index −1, and that is all the elimination there is.
        self._maps = {
            side: {
                field: workspace.own(PETSc.LGMap().create(indices.astype(PETSc.IntType), comm=workspace.comm))
                for field, indices in fields.items()
            }
            for side, fields in by_field.items()
        }
        self._row_lengths: dict[object, np.ndarray] = {}
        self.holders: dict[int, object] = {}
        self._shared: dict[int, PETSc.Mat] = {}
        self._constant_parts: dict[int, PETSc.Mat] = {}
        self._patterns: dict[tuple[int, ...], CellPattern] = {}
        self._filled: set[int] = set()

    def create(self, form: MatrixForm) -> PETSc.Mat:
        """Return a matrix for a form.

        A constant form has one only. So has one with a multiplier, as a trial point needs it only once it is accepted.
        """
        if id(form) in self._shared:
            return self._shared[id(form)]
        if self._same_data and form.has_constant_part:
            sharing = PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN
            with ASSEMBLY:
                matrix = self._workspace.own(self.constant_part(form).duplicate(sharing))
        else:
            matrix = self._new(form)
        if form.constant or form.has_multiplier:
            self._shared[id(form)] = matrix
        return matrix

    def _new(self, form: MatrixForm) -> PETSc.Mat:
        sizes = [self._workspace.sizes(CONTROLS if side else CONSTRAINTS) for side in form.on_controls]
        with ASSEMBLY:
            if self._has_ties(form):
                matrix = matrix_without_pattern(self._workspace, sizes)
            else:
                nonzeros = self._nonzeros(form)
                matrix = self._workspace.own(PETSc.Mat().createAIJ(sizes, nnz=nonzeros, comm=self._workspace.comm))
        if form.constant:
            matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        return matrix

    def fill(self, matrix: PETSc.Mat, form: MatrixForm) -> None:
        """Assemble a form at the values its Functions hold now."""
        if id(form) in self._filled:
            return
        with ASSEMBLY:
            if self._same_data and form.has_constant_part:
                self.constant_part(form).copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                self._clear(matrix, form)
                self._add(matrix, form, constant=True)
            self._add(matrix, form, constant=False)
            matrix.assemble()
            finite = math.isfinite(matrix.norm())
        if not finite:
            raise EvaluationError(f"{form.name} is not finite")
        if form.constant:
            self._filled.add(id(form))

    def constant_part(self, form: MatrixForm) -> PETSc.Mat:
        """Return the sum of the compiled terms that never change, in the pattern of the whole form."""
        if id(form) not in self._constant_parts:
            matrix = self._constant_parts[id(form)] = self._new(form)
            self._clear(matrix, form)
            self._add(matrix, form, constant=False)
            matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
            matrix.zeroEntries()
            self._add(matrix, form, constant=True)
            matrix.assemble()
        return self._constant_parts[id(form)]

    def _clear(self, matrix: PETSc.Mat, form: MatrixForm) -> None:
        if matrix.isAssembled():
            matrix.zeroEntries()
        elif self._pads_diagonal(form):
            pad_diagonal(matrix, self._numbering[False])

    def _add(self, matrix: PETSc.Mat, form: MatrixForm, *, constant: bool) -> None:
        """Add the compiled terms that never change, or all the other terms."""
        row_maps, column_maps = (self._maps[side] for side in form.on_controls)
        for block in form.blocks:
            matrix.setLGMap(row_maps[block.row], column_maps[block.column])
            if block.batched and not constant:
                self._add_batched(matrix, block.batched)
            if block.rest and block.rest_is_constant == constant:
                data = fem.pack_constants(block.rest), fem.pack_coefficients(block.rest)
                # The Python wrapper would insert by nodes, of which only some dofs may be fixed.
                cpp.fem.petsc.assemble_matrix(matrix, block.rest._cpp_object, *data, [], block.blocked)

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

    def _has_ties(self, form: MatrixForm) -> bool:
        ends = (end for block in form.blocks for end in zip(form.on_controls, (block.row, block.column), strict=True))
        return any(on_controls and field < self._state_count for on_controls, field in ends)

    def _pads_diagonal(self, form: MatrixForm) -> bool:
        """Tell whether a block may be missing from the diagonal."""
        return self._state_count > 1 and not any(form.on_controls)

    def _nonzeros(self, form: MatrixForm) -> tuple[np.ndarray | int, ...]:
        rows, columns = (self._numbering[side] for side in form.on_controls)
        lengths = np.zeros((2, rows.size), dtype=PETSc.IntType)
        lengths[0] = self._pads_diagonal(form)
        for block in form.blocks:
            space = block.row - form.on_controls[0] * self._state_count
            lengths[:, rows.slices[space]] += self._block_row_lengths(block)[:, rows.kept[space]]
        lengths = np.minimum(lengths, [[columns.size], [columns.global_size - columns.size]])
        return tuple(lengths.astype(PETSc.IntType)) if rows.size else (0, 0)

    def _block_row_lengths(self, block: Block) -> np.ndarray:
        """Return, for each local row, how many of its columns are owned and how many are not."""
        if block.sparsity not in self._row_lengths:
            pattern = fem.create_sparsity_pattern(block.form)
            pattern.finalize()
            columns, offsets = pattern.graph
            ghost_positions = np.flatnonzero(columns >= pattern.index_map(1).size_local)
            ghosts = np.diff(np.searchsorted(ghost_positions, offsets))
            height, width = (space.dofmap.index_map_bs for space in block.form.function_spaces)
            lengths = width * np.array([np.diff(offsets) - ghosts, ghosts], dtype=PETSc.IntType)
            self._row_lengths[block.sparsity] = np.repeat(lengths, height, axis=1)
        return self._row_lengths[block.sparsity]
