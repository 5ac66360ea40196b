"""What multigrid and the factorisations cost, in units of one nonzero of a sparse product.

The constants are fitted to MUMPS, PETSc's own factorisations and GAMG, on scalar and elastic problems. Being counts,
the estimates are the same on every rank and in every run.
"""

from dataclasses import dataclass

from pdeopt_fletcher.core.memory import free_address_space, free_memory, held_memory

_CYCLE = 5.0  # a Krylov iteration with one multigrid cycle, for each nonzero of the matrix
# MUMPS by dimension, in the top separator's size s: a factorisation in s³ and s²; a solve, and the bytes, in s².
_FACTORIZATION, _SOLVE, _BYTES = {2: (2.2, 450.0), 3: (0.7, 0.0)}, {2: 200.0, 3: 17.0}, {2: 600.0, 3: 200.0}
_LU = 1.35  # MUMPS's time for LU over that for LDLᵀ
# PETSc's own in 2D, in the elimination tree's height h: the symbolic work, and LU or Cholesky, in h³; a solve in h².
_NATIVE_ANALYSIS, _NATIVE_FACTORIZATION, _NATIVE_SOLVE = 0.05, (0.16, 0.06), 4.0
_LEAST_HEIGHT = 3.0  # times s. A grid of squares comes close; an unstructured mesh has 5 to 6.
_P1_ROW = {2: 7, 3: 15}  # nonzeros
_MEMORY_SHARE = 0.4


@dataclass(frozen=True)
class Price:
    """What a wider matrix costs: how many solves more its set-up takes, and how many each of its solves."""

    set_up: float = 0.0
    solve: float = 1.0


@dataclass(frozen=True)
class Costs:
    """The estimates for one sparsity pattern."""

    size: int
    nonzeros: float
    dimension: int
    symmetric: bool = True

    @property
    def _separator(self) -> float:
        d = self.dimension
        return self.size ** (1 - 1 / d) * (self.nonzeros / self.size / _P1_ROW[d]) ** (1 / d)

    @property
    def factorization(self) -> float:
        """The cost of one factorisation by MUMPS."""
        cubic, square = _FACTORIZATION[self.dimension]
        return (cubic * self._separator + square) * self._separator**2

    @property
    def factors_fit(self) -> bool:
        """Whether the factors would leave free most of the memory that this process may have. Ranks may differ."""
        memory = min(free_memory(), free_address_space()) + held_memory()
        return _BYTES[self.dimension] * self._separator**2 <= _MEMORY_SHARE * memory

    def price(self, other: "Costs", *, iterative: bool) -> Price:
        """Return what another matrix costs, in solves with this one."""
        if iterative:  # building a hierarchy takes about as long as a solve
            return Price(other.nonzeros / self.nonzeros - 1, other.nonzeros / self.nonzeros)
        solve = _SOLVE[self.dimension] * self._separator**2
        return Price((other.factorization - self.factorization) / solve, (other._separator / self._separator) ** 2)

    def excess(self, iterations: int) -> float:
        """Return how much more an iterative solve has cost than one with factors."""
        return _CYCLE * self.nonzeros * iterations - _SOLVE[self.dimension] * self._separator**2

    def solves_for_a_factorization(self, height: int | None) -> float:
        """Return the ratio of their costs: for PETSc's own factors with a tree so high, or else for MUMPS."""
        if height:
            return _NATIVE_FACTORIZATION[self.symmetric] * height / _NATIVE_SOLVE
        return self.factorization / (_SOLVE[self.dimension] * self._separator**2)

    def native_pays(self, factorizations: int, solves: int, height: int | None = None) -> bool:
        """Tell whether PETSc's own factors would do so much work in 2D for less than those of MUMPS.

        Without the height of their elimination tree, tell whether they might.
        """
        s = self._separator
        h = height or _LEAST_HEIGHT * s
        setting_up = _NATIVE_ANALYSIS + factorizations * _NATIVE_FACTORIZATION[self.symmetric]
        native = setting_up * h**3 + solves * _NATIVE_SOLVE * h**2
        factorization = self.factorization * (1 if self.symmetric else _LU)
        return native < (factorizations + 0.5) * factorization + solves * _SOLVE[2] * s**2
