"""The control block of ∇²f as one sparse matrix. Only `Series.previous` and shared controls couple its stages."""

from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.discrete.layout import Group, Layout
from pdeopt_fletcher.fem.discrete.matrices import BlockMatrices


class ControlHessian:
    """Sums blocks between the controls of all stages. Its methods are collective."""

    def __init__(self, workspace: Workspace, layout: Layout, blocks: Sequence[BlockMatrices]) -> None:
        self._workspace, self._layout, self._blocks = workspace, layout, blocks
        self._matrix: PETSc.Mat | None = None
        self._stamp: object = None

    def at(self, weights: Sequence[float]) -> PETSc.Mat:
        """Return the sum of the blocks as they stand, with a weight for each."""
        if self._layout.count == len(self._blocks) == 1 and self._blocks[0].block.integral is None:
            return self._blocks[0].at(0)
        stamp = [(each.versions, weight) for each, weight in zip(self._blocks, weights, strict=True)]
        if self._matrix is None:
            self._matrix = self._create()
        elif stamp == self._stamp:
            return self._matrix
        else:
            self._matrix.zeroEntries()
        self._stamp = None
        for each, weight in zip(self._blocks, weights, strict=True):
            for rows, offsets, columns, values in self._pieces(each):
                with ASSEMBLY:
                    self._matrix.setValuesIJV(offsets, columns, weight * values, addv=True, rowmap=rows)
        self._matrix.assemble()
        self._stamp = stamp
        return self._matrix

    def _create(self) -> PETSc.Mat:
        workspace, (size, total) = self._workspace, self._workspace.sizes(CONTROLS)
        first, lengths = workspace.comm.exscan(size) or 0, np.zeros((2, size), dtype=np.int64)
        for each in self._blocks:
            everywhere = each.block.rows.group is each.block.columns.group is Group.SHARED
            for rows, offsets, columns, _ in self._pieces(each):
                owned = np.diff(np.r_[0, np.cumsum((columns >= first) & (columns < first + size))][offsets])
                lengths[:, rows - first] += owned, np.diff(offsets) - owned
                if everywhere:
                    break
        nonzeros = tuple(np.minimum(lengths, [[size], [total - size]]).astype(PETSc.IntType)) if size else (0, 0)
        return workspace.own(PETSc.Mat().createAIJ(((size, total),) * 2, nnz=nonzeros, comm=workspace.comm))

    def _pieces(self, matrices: BlockMatrices) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield for each stage the numbers of its rows among all controls, and its entries in CSR form."""
        port = matrices.block.rows
        numbering = self._layout.numberings[port.group]
        rows = np.arange(numbering.first, numbering.first + numbering.size, dtype=PETSc.IntType)
        for stage, *entries in matrices.entries(Group.OWN):
            yield self._layout.global_places(port, stage, rows, Group.OWN), *entries
