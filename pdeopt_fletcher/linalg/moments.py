"""What a Gaussian needs of a sparse, positive definite matrix: its square root, and the diagonal of its inverse."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.fft import dct

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.entries import absolute_row_sums
from pdeopt_fletcher.linalg.state.factors import can_pivot
from pdeopt_fletcher.private import mumps_inverse_entries

type Operator = Callable[[np.ndarray], np.ndarray]

_INVERSE_ITERATIONS = 6
_BELOW = 0.25  # of an estimate of the least eigenvalue, which is too high
_SINGULAR = 1e-13
_DIGITS = 10
_MOST_FACTORISED = {1: math.inf, 2: 2_000_000, 3: 150_000}  # unknowns, as the work grows like n^1.5 and n²


class SquareRoot:
    """D½ (D⁻½ S D⁻½)½ for the diagonal D of S, by a Chebyshev series. Collective.

    Unlike a Cholesky factor, it does not depend on the order of the unknowns.

    Args:
        comm: The ranks that share S.
        matrix: S.
        multiply: Applies it.
        solve: Applies its inverse.

    Attributes:
        condition: About that of the scaled matrix.

    Raises:
        EvaluationError: If S is not positive definite.
    """

    def __init__(self, comm: MPI.Intracomm, matrix: PETSc.Mat, multiply: Operator, solve: Operator) -> None:
        scaled, diagonal = matrix.copy(), matrix.getDiagonal()
        self._roots, self._multiply = np.sqrt(diagonal.array_r), multiply
        diagonal.array[:] = 1 / self._roots
        scaled.diagonalScale(diagonal, diagonal)
        largest = comm.allreduce(absolute_row_sums(scaled).max(initial=0), MPI.MAX)  # Gershgorin
        for each in (scaled, diagonal):
            each.destroy()
        vector, least = 1 + np.random.default_rng(comm.rank).uniform(-2, 2, self._roots.size), largest
        for _ in range(_INVERSE_ITERATIONS):
            vector, before = self._roots * solve(self._roots * vector), vector
            energy, square = sums(comm, vector @ before, vector @ vector)
            vector, least = vector / math.sqrt(square), energy / square
        if not least > _SINGULAR * largest:
            raise EvaluationError("the matrix is not positive definite")
        self._interval, self.condition = (_BELOW * least, largest), largest / least

    def __call__(self, values: np.ndarray) -> np.ndarray:
        low, high = self._interval
        count = math.ceil(_DIGITS * math.log(10) * math.sqrt(high / low) / 2)
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        coefficients = dct(np.sqrt((high + low) / 2 + (high - low) / 2 * nodes)) / count

        def mapped(v: np.ndarray) -> np.ndarray:
            return (2 * self._multiply(v / self._roots) / self._roots - (high + low) * v) / (high - low)

        last = later = np.zeros(values.size)
        for coefficient in coefficients[:0:-1]:  # Clenshaw's recurrence
            last, later = coefficient * values + 2 * mapped(last) - later, last
        return self._roots * (coefficients[0] / 2 * values + mapped(last) - later)


def can_invert(matrix: PETSc.Mat, dimension: int) -> bool:
    """Tell whether `inverse_diagonal` is available, and within reach."""
    return can_pivot() and matrix.getSize()[0] <= _MOST_FACTORISED[dimension]


def inverse_diagonal(comm: MPI.Intracomm, matrix: PETSc.Mat) -> np.ndarray:
    """Return this rank's part, by the selected inversion of MUMPS, which takes its requests on rank 0. Collective."""
    size, counts = matrix.getSize()[0], comm.allgather(matrix.getLocalSize()[0])
    with Workspace(comm) as workspace:
        pc, rows = workspace.own(PETSc.PC().create(comm)), size * (comm.rank == 0)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setUp()
        if pc.getFailedReason():
            raise EvaluationError("the prior's matrix cannot be factorised")
        offsets = np.arange(rows + 1, dtype=PETSc.IntType)
        wanted = workspace.own(
            PETSc.Mat().createAIJ(((rows, size),) * 2, csr=(offsets, offsets[:-1], np.ones(rows)), comm=comm)
        )
        mumps_inverse_entries(pc.getFactorMatrix(), wanted)
        whole = wanted.getValuesCSR()[2].copy()
    return comm.scatter(np.split(whole, np.cumsum(counts)[:-1]) if comm.rank == 0 else None)
