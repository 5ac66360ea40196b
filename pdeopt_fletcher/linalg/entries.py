"""The entries of a distributed sparse matrix, as arrays."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.workspace import Workspace


def absolute_row_sums(matrix: PETSc.Mat, units: np.ndarray | None = None) -> np.ndarray:
    """Return the sums of |entries| in this rank's rows.

    With `units` for the local unknowns, each row is summed in that of its own. That is collective.
    """
    if units is None:
        offsets, _, values = matrix.getValuesCSR()
        return _over_rows(np.add, np.abs(values, out=values), offsets)
    scaled, factors = matrix.copy(), matrix.createVecRight()
    factors.array[:] = units
    scaled.diagonalScale(None, factors)
    sums = absolute_row_sums(scaled) / units
    scaled.destroy()
    factors.destroy()
    return sums


def matrix_sum(first: PETSc.Mat, terms: Sequence[tuple[float, PETSc.Mat]]) -> PETSc.Mat:
    """Return a new matrix: one plus multiples of others, whose patterns may differ. Collective.

    PETSc's own sum can give I-nodes to a matrix whose ordering then splits them, and its LU crashes on that.
    A new matrix with the same entries is safe.
    """
    total = first.copy()
    for factor, term in terms:
        total.axpy(factor, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    sizes, entries = total.getSizes(), total.getValuesCSR()
    total.destroy()
    return PETSc.Mat().createAIJ(sizes, csr=entries, comm=first.comm)


def _over_rows(operation: np.ufunc, values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    filled = np.diff(offsets) > 0
    results = np.zeros(filled.size)
    results[filled] = operation.reduceat(values, offsets[:-1][filled], dtype=float)
    return results


class Entries:
    """The pattern of this rank's rows, and moves between entries, rows and columns. Its methods are collective.

    Attributes:
        offsets: Where each row starts among the entries.
        columns: The global column of each entry.
    """

    def __init__(self, workspace: Workspace, matrix: PETSc.Mat) -> None:
        self.offsets, self.columns, _ = matrix.getValuesCSR()
        self.height = self.offsets.size - 1
        self._whole = workspace.own(matrix.createVecRight())
        first, last = self._whole.getOwnershipRange()
        self._places = np.subtract(self.columns, first, dtype=np.intp)
        remote = np.flatnonzero((self.columns < first) | (self.columns >= last))
        ghosts, places = np.unique(self.columns[remote], return_inverse=True)
        self._places[remote] = last - first + places
        wanted = np.concatenate([np.arange(first, last), ghosts]).astype(PETSc.IntType)
        self._near = workspace.own(PETSc.Vec().createSeq(wanted.size))
        indices = PETSc.IS().createGeneral(wanted, comm=PETSc.COMM_SELF)
        self._scatter = workspace.own(PETSc.Scatter().create(self._whole, indices, self._near, None))
        indices.destroy()

    def destroy(self) -> None:
        """Free the PETSc objects before the workspace does."""
        for part in (self._scatter, self._near, self._whole):
            part.destroy()

    def only(self, mask: np.ndarray) -> Self:
        """Return the pattern of some of the entries."""
        part, kept = copy.copy(self), np.flatnonzero(mask)
        part.offsets = np.searchsorted(kept, self.offsets).astype(self.offsets.dtype)
        part.columns, part._places = self.columns[kept], self._places[kept]
        return part

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """Give each entry the value of its row."""
        return np.repeat(values, np.diff(self.offsets))

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        """Give each entry the value of its column."""
        self._whole.array[:] = values
        self._scatter.scatter(self._whole, self._near)
        return self._near.array_r.take(self._places, mode="clip")

    def column_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the entries over each owned column."""
        self._near.array[:] = np.bincount(self._places, values, self._near.getSize())
        return self._collect(PETSc.InsertMode.ADD_VALUES)

    def column_maxima(self, values: np.ndarray) -> np.ndarray:
        """Take the largest of values that are not negative in each owned column."""
        self._near.zeroEntries()
        np.maximum.at(self._near.array, self._places, values)
        return self._collect(PETSc.InsertMode.MAX_VALUES)

    def _collect(self, mode: int) -> np.ndarray:
        self._whole.zeroEntries()
        self._scatter.scatter(self._near, self._whole, mode, PETSc.ScatterMode.REVERSE)
        return self._whole.array_r.copy()

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the entries over each row."""
        return _over_rows(np.add, values, self.offsets)

    def row_maxima(self, values: np.ndarray) -> np.ndarray:
        """Take the largest of values that are not negative in each row."""
        return _over_rows(np.maximum, values, self.offsets)
