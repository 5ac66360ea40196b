"""The span of a few distributed vectors."""

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.parallel import sum_array


def orthonormal_rows(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """Return this rank's columns of an orthonormal basis for some rows, which may be dependent. Collective."""
    squares, combinations = np.linalg.eigh(sum_array(comm, rows @ rows.T))
    independent = squares > 1e-12 * squares[-1]
    return (combinations[:, independent] / np.sqrt(squares[independent])).T @ rows
