"""What multigrid and a factorisation cost, in units of one nonzero of a sparse product.

The constants are fitted to MUMPS and GAMG on scalar and elastic problems. Being counts, the estimates are the same
on every rank and in every run.
"""

import os
from dataclasses import dataclass

_CYCLE = 5.0  # a Krylov iteration with one multigrid cycle, for each nonzero of the matrix
# By dimension, in the top separator's size s: the factorisation in s³; a solve, and the factors' bytes, in s².
_FACTORIZATION, _SOLVE, _BYTES = {2: 10.0, 3: 0.7}, {2: 200.0, 3: 17.0}, {2: 600.0, 3: 200.0}
_P1_ROW = {2: 7, 3: 15}  # nonzeros
_MEMORY_SHARE = 0.4


@dataclass(frozen=True)
class Costs:
    """The estimates for one sparsity pattern."""

    size: int
    nonzeros: float
    dimension: int

    @property
    def _separator(self) -> float:
        d = self.dimension
        return self.size ** (1 - 1 / d) * (self.nonzeros / self.size / _P1_ROW[d]) ** (1 / d)

    @property
    def factorization(self) -> float:
        """The cost of one factorisation."""
        return _FACTORIZATION[self.dimension] * self._separator**3

    @property
    def factors_fit(self) -> bool:
        """Whether the factors would leave most of one node's memory free."""
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return _BYTES[self.dimension] * self._separator**2 <= _MEMORY_SHARE * memory

    def excess(self, iterations: int) -> float:
        """Return how much more an iterative solve has cost than one with factors."""
        return _CYCLE * self.nonzeros * iterations - _SOLVE[self.dimension] * self._separator**2
