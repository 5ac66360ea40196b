"""The unknowns that this rank reads and others own, exchanged for all stages at once."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.fem.assembly.dofs import Numbering


class Halo:
    """Adds columns for ghosts to a table with a row for each stage. Its methods but `places` are collective."""

    def __init__(self, comm: MPI.Intracomm, numbering: Numbering, indices: Sequence[np.ndarray]) -> None:
        self._comm, self._first, self._size = comm, numbering.first, numbering.size
        self._alone = comm.size == 1 or not numbering.global_size
        wanted = np.concatenate([np.empty(0, np.int64), *indices])
        self._ghosts = np.unique(wanted[(wanted >= 0) & ~self._is_owned(wanted)])
        ends = np.searchsorted(self._ghosts, numbering.starts[1:])
        asked = comm.alltoall(np.split(self._ghosts, ends[:-1]))
        self._sent = np.concatenate(asked) - self._first
        self._counts = np.array([part.size for part in asked]), np.diff(ends, prepend=0)
        self.width = self._size + self._ghosts.size

    def _is_owned(self, indices: np.ndarray) -> np.ndarray:
        return (self._first <= indices) & (indices < self._first + self._size)

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Return the columns of some unknowns in a table with ghosts."""
        ghosts = self._size + np.searchsorted(self._ghosts, indices)
        return np.where(self._is_owned(indices), indices - self._first, ghosts)

    def _exchange(self, columns: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        rows, arrived = len(columns), np.empty((received.sum(), len(columns)))
        self._comm.Alltoallv([np.ascontiguousarray(columns.T), rows * sent], [arrived, rows * received])
        return arrived

    def with_ghosts(self, table: np.ndarray) -> np.ndarray:
        """Append the ghosts' columns."""
        return table if self._alone else np.hstack([table, self._exchange(table[:, self._sent], *self._counts).T])

    def collect(self, table: np.ndarray, out: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Add a table with ghosts to their owners' columns of one without."""
        combine(out, table[:, : self._size], out=out)
        if not self._alone:
            combine.at(out.T, self._sent, self._exchange(table[:, self._size :], *reversed(self._counts)))
