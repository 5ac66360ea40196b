"""R where some controls have a term A M⁻¹A, whose matrix would be dense and too ill-conditioned to factorise."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS, Counts, Factored, StateStructure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.profiling import CONTROL_SOLVE
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.regularizer import PREFIX, Regularizer
from pdeopt_fletcher.linalg.state.solver import StateSolver

_PRECONDITIONING = 1e-6  # tolerance of an iterative solve, whose error the second one magnifies


class ArraySolver:
    """Solves with a sparse matrix, on NumPy arrays. Its methods are collective, and may raise `EvaluationError`."""

    def __init__(self, workspace: Workspace, matrix: PETSc.Mat, dimension: int, tolerance: float) -> None:
        self.matrix, part = matrix, workspace.part()
        part.define(CONTROLS, matrix.getLocalSize()[0])
        structure = StateStructure(dimension, constant_jacobian=True, linear_in_state=True, constant_regularizer=True)
        self._solver = StateSolver(part, structure, Counts(), "auto", PREFIX, layout=CONTROLS)
        self._tolerance, (self._right, self._left) = tolerance, part.vectors(CONTROLS, 2)

    def set_up(self) -> None:
        """Take the matrix's values."""
        self._solver.set_up(self.matrix)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the solution."""
        self._right.array[:], self._solver.tolerance = right, self._tolerance
        self._solver.solve(self._right, self._left)
        return self._left.array_r.copy()

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Return the product."""
        self._right.array[:] = values
        self.matrix.mult(self._right, self._left)
        return self._left.array_r.copy()


class _Square:
    """w B M⁻¹B stands for w A M⁻¹A plus a diagonal, with B = A plus its root: the matching of Pearson and Wathen."""

    def __init__(self, workspace: Workspace, term: Factored, first: int, dimension: int) -> None:
        self._comm, self._term, self.places = workspace.comm, term, term.places - first
        self._root = workspace.own(term.root.to_petsc())
        self._solver = ArraySolver(workspace, workspace.own(self._root.copy()), dimension, _PRECONDITIONING)
        self._work, self.diagonal = workspace.own(self._root.createVecLeft()), term.root.squares(1 / term.mass.diagonal)
        self.weight, self._shift, self._free = 0.0, np.zeros(self.places.size), np.ones(self.places.size, dtype=bool)
        self._ready = False

    def update(self, weight: float, added: np.ndarray) -> None:
        shift = np.sqrt(np.maximum(added, 0) * self._term.mass.diagonal / weight)
        self._ready &= not anywhere(self._comm, (shift != self._shift).any())
        self.weight, self._shift = weight, shift

    def restrict(self, free: np.ndarray) -> None:
        self._ready &= not anywhere(self._comm, (free != self._free).any())
        self._free = free

    def multiply(self, s: np.ndarray) -> np.ndarray:
        half = self._term.mass.solve(self._term.root @ s + self._shift * s)
        return self.weight * (self._term.root @ half + self._shift * half)

    def solve(self, r: np.ndarray) -> np.ndarray:
        if not self._ready:
            matrix, self._work.array[:] = self._solver.matrix, self._free
            self._root.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.diagonalScale(self._work, self._work)
            self._work.array[:] = self._term.root.diagonal + self._shift
            matrix.setDiagonal(self._work)
            self._solver.set_up()
            self._ready = True
        inner = self._solver.solve(self._free * (self._term.mass @ self._solver.solve(self._free * r)))
        return np.where(self._free, inner, r / self.diagonal) / self.weight


class FactoredRegularizer(Regularizer):
    """Applies those terms as operators, and the sparse block on all other controls.

    Attributes:
        weights: Those of the terms, which `update` reads.
    """

    def __init__(
        self, workspace: Workspace, state: StateStructure, block: PETSc.Mat | None, *, first: int, bounded: bool
    ) -> None:
        super().__init__(workspace, state.dimension, block, bounded=bounded, chained=state.stages.chained)
        self._all = [_Square(workspace, term, first, state.dimension) for term in state.factored]
        self._squares: list[_Square] = []
        self.weights: Sequence[float] = ()

    @property
    def is_local(self) -> bool:
        return not self._squares and super().is_local

    def update(
        self, block: PETSc.Mat | None, stand_in: Callable[[np.ndarray], np.ndarray], added: np.ndarray | float = 0.0
    ) -> None:
        self.diagonal.zeroEntries()
        if block is not None:
            block.getDiagonal(self.diagonal)
        beside, whole, self._squares = self.diagonal.array_r + added, np.zeros(self.diagonal.getLocalSize()) + added, []
        for square, weight in zip(self._all, self.weights, strict=True):
            if weight > 0:
                square.update(weight, beside[square.places])
                whole[square.places] += weight * square.diagonal
                self._squares.append(square)
        super().update(block, stand_in, whole)

    def restrict(self, free: np.ndarray) -> None:
        super().restrict(free)
        for square in self._squares:
            square.restrict(free[square.places])

    def _apply(self, sparse: Callable[[PETSc.Vec, PETSc.Vec], None], name: str, s: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._workspace.borrow(CONTROLS) as (others,):
            s.copy(others)
            for square in self._squares:
                others.array[square.places] = 0
            sparse(others, out)
        with CONTROL_SOLVE:
            for square in self._squares:
                out.array[square.places] = getattr(square, name)(s.array_r[square.places])

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply(super().multiply, "multiply", s, out)

    def solve(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply(super().solve, "solve", r, out)
