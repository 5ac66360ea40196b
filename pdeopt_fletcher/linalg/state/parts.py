"""Some fields of a state as a state of their own, and the blocks of a matrix between such parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, StateStructure
from pdeopt_fletcher.core.workspace import Workspace


class Part:
    """Its methods are collective.

    Attributes:
        workspace: One whose layout of the constraints is that of the part.
        structure: That of the part.
        rows: Its places in the local state.
    """

    def __init__(self, workspace: Workspace, structure: StateStructure, members: Sequence[int]) -> None:
        chosen = [structure.fields()[k] for k in members]
        rows = np.sort(np.concatenate([field.rows for field in chosen]))
        fields = [replace(field, rows=np.searchsorted(rows, field.rows)) for field in chosen]
        self.workspace, self.structure = workspace.part(), replace(structure, fields=lambda: fields)
        self.workspace.define(CONSTRAINTS, rows.size)
        consecutive = rows.size and rows[-1] - rows[0] + 1 == rows.size
        self.rows: np.ndarray | slice = slice(int(rows[0]), int(rows[-1]) + 1) if consecutive else rows
        first = workspace.comm.exscan(workspace.sizes(CONSTRAINTS)[0]) or 0
        indices = (first + rows).astype(PETSc.IntType)
        self._indices = workspace.own(PETSc.IS().createGeneral(indices, comm=workspace.comm))

    def block(self, matrix: PETSc.Mat, columns: "Part", out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return the block in this part's rows, in a new matrix or in one that this has returned for it."""
        if out is None:
            return self.workspace.own(matrix.createSubMatrix(self._indices, columns._indices))
        return matrix.createSubMatrix(self._indices, columns._indices, out)
