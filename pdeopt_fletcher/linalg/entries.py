"""The entries of a distributed sparse matrix, as arrays."""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.workspace import Workspace


def absolute_row_sums(matrix: PETSc.Mat) -> np.ndarray:
    """Return the sums of |entries| in this rank's rows."""
    offsets, _, values = matrix.getValuesCSR()
    filled = np.diff(offsets) > 0
    sums = np.zeros(filled.size)
    sums[filled] = np.add.reduceat(np.abs(values, out=values), offsets[:-1][filled])
    return sums


class Entries:
    """The pattern of this rank's rows, and moves between entries, rows and columns. Its methods are collective.

    Attributes:
        rows: The local row of each entry.
        columns: Its global column.
    """

    def __init__(self, workspace: Workspace, matrix: PETSc.Mat) -> None:
        offsets, self.columns, _ = matrix.getValuesCSR()
        self.height = offsets.size - 1
        self.rows = np.repeat(np.arange(self.height, dtype=offsets.dtype), np.diff(offsets))
        self._whole = workspace.own(matrix.createVecRight())
        first, last = self._whole.getOwnershipRange()
        self._places = self.columns - first
        remote = (self.columns < first) | (self.columns >= last)
        ghosts, places = np.unique(self.columns[remote], return_inverse=True)
        self._places[remote] = last - first + places
        wanted = np.concatenate([np.arange(first, last), ghosts]).astype(PETSc.IntType)
        self._near = workspace.own(PETSc.Vec().createSeq(wanted.size))
        indices = workspace.own(PETSc.IS().createGeneral(wanted, comm=PETSc.COMM_SELF))
        self._scatter = workspace.own(PETSc.Scatter().create(self._whole, indices, self._near, None))

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        """Give each entry the value of its column."""
        self._whole.array[:] = values
        self._scatter.scatter(self._whole, self._near)
        return self._near.array_r[self._places]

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
        return np.bincount(self.rows, values, self.height).astype(float)

    def row_maxima(self, values: np.ndarray) -> np.ndarray:
        """Take the largest of values that are not negative in each row."""
        maxima = np.zeros(self.height)
        np.maximum.at(maxima, self.rows, values)
        return maxima
