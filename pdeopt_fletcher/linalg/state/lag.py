"""Solving with the factors of an earlier matrix, while the new one has hardly moved."""

import math

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.factors import Factors

_SLOWEST = 0.1  # contraction of a sweep
_OVERHEAD = 0.2  # of a sweep beside its solve with the factors


class Lag:
    """Defect correction for a symmetric matrix that changes in place. Its methods are collective.

    A correction d for the defect r leaves the defect r′. The part of the error that is left, in the energy norm, is
    then about Σ|dᵢr′ᵢ| / |dᵀr|, which depends on no unit and takes no further solve.

    Args:
        workspace: Lends the vectors.
        matrix: The matrix, in the layout of c.
        factors: Those of its earlier values.
        budget: What a factorisation costs, in solves.
    """

    def __init__(self, workspace: Workspace, matrix: PETSc.Mat, factors: Factors, budget: float) -> None:
        self._comm, self._matrix, self._factors, self._budget = workspace.comm, matrix, factors, budget
        self._borrow = workspace.borrow
        self._sample: tuple[np.ndarray, np.ndarray] | None = None  # a right-hand side, solved with fresh factors
        self._tolerances: list[float] = []  # of the solves with the present matrix
        self._spent = 0.0

    def forget(self) -> None:
        """Take note that the factors are replaced."""
        self._sample, self._spent = None, 0.0

    def note(self, b: PETSc.Vec, x: PETSc.Vec, tolerance: float) -> None:
        """Take note of a solve."""
        self._tolerances.append(tolerance)
        if self._sample is None and b.norm():
            self._sample = b.array_r.copy(), x.array_r.copy()

    def pays(self) -> bool:
        """Tell whether, for new values, the solves with the last ones would have cost less than a factorisation."""
        tolerances, self._tolerances, self._spent = self._tolerances, [], 0.0
        if self._sample is None:
            return False
        with self._borrow(CONSTRAINTS, CONSTRAINTS) as (defect, correction):
            defect.array[:], correction.array[:] = self._sample
            contraction = self._advance(defect, correction)
        if not contraction <= _SLOWEST:
            return False
        sweeps = np.ceil(np.log(tolerances) / math.log(max(contraction, 1e-16))).clip(min=1)
        return bool((sweeps * (1 + _OVERHEAD) - 1).sum() < self._budget)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, tolerance: float) -> bool:
        """Solve to a tolerance, or return False once that has cost more than new factors, or converges slowly."""
        x.zeroEntries()
        error, self._spent = 1.0, self._spent - 1
        with self._borrow(CONSTRAINTS, CONSTRAINTS) as (defect, correction):
            b.copy(defect)
            while error > tolerance:
                self._spent += 1 + _OVERHEAD
                if self._spent > self._budget or self._factors.solve(defect, correction) <= 0:
                    return False
                x.axpy(1, correction)
                if not (contraction := self._advance(defect, correction)) <= _SLOWEST:
                    return False
                error *= contraction
        return True

    def _advance(self, defect: PETSc.Vec, correction: PETSc.Vec) -> float:
        """Replace a defect by what a correction leaves of it, and return the contraction."""
        removed = correction.array_r @ defect.array_r
        with self._borrow(CONSTRAINTS) as (image,):
            self._matrix.mult(correction, image)
            defect.axpy(-1, image)
        left, removed = sums(self._comm, np.abs(correction.array_r) @ np.abs(defect.array_r), removed)
        return left / abs(removed) if removed else math.inf if left else 0.0
