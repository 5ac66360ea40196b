"""The augmented system by one sparse factorisation a point, with iterative refinement."""

import math

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, RankDeficientError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Linearization, Structure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.profiling import SETUP, STATE_SOLVE
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.augmented.krylov import PREFIX
from pdeopt_fletcher.linalg.metric import Metric
from pdeopt_fletcher.linalg.state.factors import Factors, factorization_options, is_redundant

_LAYOUT = "factorized"
_RANK_TOLERANCE = 1e-7  # the least singular value of J, with rows of unit length, that counts as full rank
_REFINEMENTS = 3


class DirectSolver:
    """Factorises [I Aᵀ Cᵀ; A −δ²I 0; C 0 0] for A = J D½ with its rows scaled to unit length.

    The rows C are the explicit linear constraints; rank 0 holds their multipliers.
    """

    def __init__(self, workspace: Workspace, point: Linearization, metric: Metric, structure: Structure) -> None:
        comm = workspace.comm
        self._comm, self._point, self._metric, self._structure = comm, point, metric, structure
        self._n, self._m = workspace.sizes(VARIABLES)[0], workspace.sizes(CONSTRAINTS)[0]
        linear = len(metric.projector.rows) if metric.projector else 0
        workspace.define(_LAYOUT, self._n + self._m + (linear if comm.rank == 0 else 0))
        self._right, self._solution, self._residual, self._correction = workspace.vectors(_LAYOUT, 4)
        self._first_linear = comm.bcast(self._n + self._m)
        self._matrix = workspace.own(PETSc.Mat().create(comm))
        self._matrix.setSizes((workspace.sizes(_LAYOUT),) * 2)
        self._matrix.setType("aij")
        self._factors = Factors(workspace, PREFIX)
        size, dimension = workspace.sizes(_LAYOUT)[1], structure.state.dimension if structure.state else 2
        self._options = factorization_options(comm, size, dimension, symmetric=True, native=False)
        self._redundant = is_redundant(comm, size, dimension)
        self._pattern: np.ndarray | None = None

    def set_up(self, delta: float) -> None:
        with SETUP:
            self._assemble(delta)
            regular = self._factors.set_up(self._matrix)
        self._point.counts.factorizations += 1
        if not regular:
            raise self._singular()
        if delta == 0 and not self._structure.state:
            self._require_full_rank()

    def offer(self, newton_correction: PETSc.Vec) -> None:
        pass

    def _singular(self) -> RankDeficientError:
        self._pattern = None  # MUMPS does not recover from a failure unless it is reset
        return RankDeficientError("the constraint Jacobian is rank deficient")

    def _assemble(self, delta: float) -> None:
        n, m, matrix = self._n, self._m, self._matrix
        first, last = self._right.getOwnershipRange()
        rows, columns, values = self._point.jacobian_entries()
        starts = self._metric.diagonal.getOwnershipRanges()
        owners = np.searchsorted(starts, columns, side="right") - 1
        rows, columns = rows + first + n, columns + (self._right.getOwnershipRanges() - starts)[owners]
        if self._metric.projector:
            linear = self._metric.projector.rows
            extra_rows, extra_columns = np.nonzero(linear)
            rows = np.concatenate([rows, self._first_linear + extra_rows])
            columns = np.concatenate([columns, first + extra_columns])
            values = np.concatenate([values, linear[extra_rows, extra_columns]])
        diagonal = np.arange(first, last)
        pattern = np.array([np.r_[rows, columns, diagonal], np.r_[columns, rows, diagonal]], dtype=PETSc.IntType)
        if anywhere(self._comm, self._pattern is None or not np.array_equal(pattern, self._pattern)):
            self._pattern = pattern
            self._factors.configure(self._options, redundant=self._redundant)
            matrix.setPreallocationCOO(pattern[0].copy(), pattern[1].copy())
        matrix.setValuesCOO(np.r_[values, values, np.zeros(diagonal.size)])

        self._root = np.sqrt(self._metric.diagonal.array_r)
        scale = self._residual
        scale.array[:] = np.r_[self._root, np.ones(diagonal.size - n)]
        matrix.diagonalScale(scale, scale)
        offsets, _, entries = matrix.getValuesCSR()
        squares = np.bincount(np.repeat(np.arange(diagonal.size), np.diff(offsets)), entries**2, diagonal.size)
        squares = squares[n : n + m] + delta**2
        if anywhere(self._comm, not np.isfinite(squares).all()):
            raise EvaluationError("the constraint Jacobian overflows")
        self._row_scale = 1 / np.sqrt(np.where(squares > 0, squares, 1))
        scale.array[:] = np.r_[np.ones(n), self._row_scale, np.ones(diagonal.size - n - m)]
        matrix.diagonalScale(scale, scale)
        scale.array[:] = np.r_[np.ones(n), -((delta * self._row_scale) ** 2), np.zeros(diagonal.size - n - m)]
        matrix.setDiagonal(scale)

    def _require_full_rank(self) -> None:
        """One step of inverse iteration measures the least singular value well enough."""
        self._right.array[:] = noise(self._right)
        reason = self._factors.solve(self._right, self._solution)
        if reason < 0 or not self._solution.norm() * _RANK_TOLERANCE**2 < 1:
            raise self._singular()

    def solve(self, a: PETSc.Vec | None, b: PETSc.Vec | None, eta: float, q: PETSc.Vec, adjoint: PETSc.Vec) -> None:
        n, m = self._n, self._m
        self._right.zeroEntries()
        if a is not None:
            self._right.array[:n] = self._root * a.array_r
        if b is not None:
            self._right.array[n : n + m] = self._row_scale * b.array_r
        with STATE_SOLVE:
            self._refine()
        q.array[:] = self._row_scale * self._solution.array_r[n : n + m]
        self._point.adjoint(q, adjoint)

    def _refine(self) -> None:
        reason = self._factors.solve(self._right, self._solution)
        size = self._solution.norm()
        if reason < 0 or not math.isfinite(size):
            raise self._singular()
        for _ in range(_REFINEMENTS):
            self._matrix.mult(self._solution, self._residual)
            self._residual.aypx(-1, self._right)
            if self._residual.norm() <= 1e-15 * size:
                return
            self._factors.solve(self._residual, self._correction)
            self._solution.axpy(1, self._correction)
