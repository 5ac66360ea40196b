"""The largest eigenvalues of the misfit's Hessian relative to the prior, by a band Lanczos method.

SLEPc and ARPACK keep only the pairs that have converged. Here every Ritz pair counts, which halves the products.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.analysis.priors import Prior
from pdeopt_fletcher.core.parallel import sum_array, sums
from pdeopt_fletcher.linalg.moments import Operator

_EXHAUSTED = 1e-11  # of a vector's length, if no more is left once it is orthogonal to the others
# The relative error of a variance is a mean of the eigenvalues that are left out, weighted by their shares of it.
# Where those fall like a power, that is about a third of the largest.
_LEFT = 2.75  # times tol
_REPEATED = 10.0  # times that: a new sequence looks for eigenvalues above it


@dataclass(frozen=True)
class Spectrum:
    """Pairs with H v = λ R v and vᵀR v = 1, the largest λ first. The vectors are rows over the local controls.

    Attributes:
        duals: R v.
        left: About the largest eigenvalue that is left out, if there were too few products for the tolerance; or 0.
    """

    values: np.ndarray
    vectors: np.ndarray
    duals: np.ndarray
    left: float


@dataclass(eq=False)
class _Chain:
    """A Krylov sequence: its next vector times R, and the size of the eigenvalues that it has come to."""

    dual: np.ndarray
    size: float = math.inf
    length: int = 0


class Lanczos:
    """Follows several Krylov sequences, since one finds a single vector of each eigenspace. Its methods are collective.

    Args:
        comm: The ranks that share the controls.
        misfit: Applies the misfit's Hessian.
        prior: Has R.
        start: Returns the random vector with some number.
    """

    def __init__(self, comm: MPI.Intracomm, misfit: Operator, prior: Prior, start: Callable[[int], np.ndarray]) -> None:
        self._comm, self._misfit, self._prior, self._start = comm, misfit, prior, start
        self._chains: list[_Chain] = []
        self._vectors, self._duals = (np.empty((0, prior.flat.size)) for _ in range(2))
        self._projected, self._count = np.empty((0, 0)), 0
        self._is_verified = False

    def run(self, tol: float, most: int) -> Spectrum:
        """Go on until what is left out changes the variance by less than about `tol`, or for so many products."""
        small = min(_LEFT * tol, 1 / 2)
        loose = min(_REPEATED * small, 1 / 2)
        while self._count < self._prior.size:
            largest = max(self._chains, key=lambda chain: chain.size, default=None)
            # Only a new sequence that finds nothing shows that no eigenvalue is repeated once more.
            if largest is None or (largest.size <= loose and not self._is_verified):
                self._chains.append(largest := _Chain(self._start(len(self._chains))))
            if largest.size <= small:
                break
            if self._count >= most:
                return self._ritz(max(chain.size for chain in self._chains if math.isfinite(chain.size)))
            self._advance(largest, loose)
        return self._ritz(0.0)

    def _advance(self, chain: _Chain, loose: float) -> None:
        chain.length += 1
        vector, dual, size = self._orthogonal(chain.dual)
        if not size:
            chain.size = 0.0
        else:
            self._append(vector / size, dual / size)
            chain.dual = self._misfit(self._vectors[self._count - 1]) * ~self._prior.flat
            column = sum_array(self._comm, self._vectors[: self._count] @ chain.dual)
            self._projected = np.pad(self._projected, (0, 1))
            self._projected[-1], self._projected[:, -1] = column, column
            # A random vector has too little of any eigenvector to tell.
            chain.size = math.inf if chain.length == 1 else max(abs(column[-1]), self._orthogonal(chain.dual)[2])
        self._is_verified |= chain.length <= 2 and chain.size <= loose and len(self._chains) > 1

    def _orthogonal(self, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return what is new in R⁻¹ times a vector, with R times that and its length."""
        vectors, duals, removed = self._vectors[: self._count], self._duals[: self._count], 0.0
        for _ in range(2):
            steps = sum_array(self._comm, vectors @ dual)
            dual, removed = dual - steps @ duals, removed + steps @ steps
        vector = self._prior.solve(dual)
        (square,) = sums(self._comm, vector @ dual)
        return vector, dual, math.sqrt(square) if square > _EXHAUSTED**2 * removed else 0.0

    def _append(self, vector: np.ndarray, dual: np.ndarray) -> None:
        if self._count == len(self._vectors):
            room = ((0, max(self._count // 2, 16)), (0, 0))
            self._vectors, self._duals = np.pad(self._vectors, room), np.pad(self._duals, room)
        self._vectors[self._count], self._duals[self._count] = vector, dual
        self._count += 1

    def _ritz(self, left: float) -> Spectrum:
        values, mixing = self._comm.bcast(np.linalg.eigh(self._projected))
        mixing = mixing[:, ::-1].T
        return Spectrum(values[::-1], mixing @ self._vectors[: self._count], mixing @ self._duals[: self._count], left)
