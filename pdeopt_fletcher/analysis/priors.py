"""The prior of a posterior: each `MaternPrior`, and the objective's sparse block on the other controls."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.analysis.space import ReducedSpace
from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import Factored
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.factored import ArraySolver
from pdeopt_fletcher.linalg.moments import SquareRoot, can_invert, inverse_diagonal

MOST_DENSE = 300  # unknowns without a prior, and equalities: each costs a product or a solve
_EXACT = 1e-12
_SHIFT = 1e-4  # of δ, whose square is the error of the difference
_MASS_LIKE = 150.0  # the condition up to which a matrix has no derivative in it


class Part(ABC):
    """A Gaussian on some controls, with the precision R. Its methods are collective, and take their values alone.

    Attributes:
        places: Those among the local controls.
        is_white: Whether its pointwise variance grows without bound as the mesh is refined.
    """

    is_white = False

    def __init__(self, workspace: Workspace, matrix: PETSc.Mat, places: np.ndarray, dimension: int) -> None:
        self._workspace, self.comm, self.places = workspace, workspace.comm, places
        self._solver, self.has_variance = (
            ArraySolver(workspace, matrix, dimension, _EXACT),
            can_invert(matrix, dimension),
        )
        self._solver.set_up()

    @abstractmethod
    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Apply R."""

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply R⁻¹."""

    @abstractmethod
    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn white noise into a sample."""

    @abstractmethod
    def variance(self) -> np.ndarray:
        """Return the diagonal of R⁻¹, if it `has_variance`."""


class MaternPart(Part):
    """R = w A M⁻¹A."""

    def __init__(self, workspace: Workspace, term: Factored, weight: float, first: int, dimension: int) -> None:
        super().__init__(workspace, workspace.own(term.root.to_petsc()), term.places - first, dimension)
        self._term, self._weight = term, weight

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self._workspace.own(self._term.mass.to_petsc())

    @cached_property
    def _root(self) -> SquareRoot:
        return SquareRoot(self.comm, self._mass, self._term.mass.__matmul__, self._term.mass.solve)

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self._weight * self._term.multiply(values)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._term.mass @ self._solver.solve(right)) / self._weight

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._root(noise)) / math.sqrt(self._weight)

    def variance(self) -> np.ndarray:
        # A⁻¹M A⁻¹ is the derivative of −(A + tM)⁻¹, whose matrix is half as large as a mixed one, and definite.
        shift, diagonals = _SHIFT * self._term.delta, []
        for t in (-shift, shift):
            shifted = self._solver.matrix.copy()
            shifted.axpy(t, self._mass)
            diagonals.append(inverse_diagonal(self.comm, shifted))
            shifted.destroy()
        return (diagonals[0] - diagonals[1]) / (2 * shift * self._weight)


class SparsePart(Part):
    """R is a part of the control block of ∇²f."""

    def __init__(self, workspace: Workspace, block: PETSc.Mat, places: np.ndarray, dimension: int) -> None:
        indices = (block.getOwnershipRange()[0] + places).astype(PETSc.IntType)
        chosen = workspace.own(PETSc.IS().createGeneral(indices, comm=workspace.comm))
        super().__init__(workspace, workspace.own(block.createSubMatrix(chosen, chosen)), places, dimension)
        self._root = SquareRoot(self.comm, self._solver.matrix, self.multiply, self.solve)
        self.is_white = dimension > 1 or self._root.condition < _MASS_LIKE

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self._solver.multiply(values)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._solver.solve(right)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return self._solver.solve(self._root(noise))

    def variance(self) -> np.ndarray:
        return inverse_diagonal(self.comm, self._solver.matrix)


class Prior:
    """Its methods are collective, and take values on all local controls. They give zero where there is no prior.

    Attributes:
        flat: The local controls that have none.
        size: The number of the others, on all ranks.
    """

    def __init__(self, workspace: Workspace, space: ReducedSpace) -> None:
        state, derivatives, comm = space.structure.state, space.point.state_derivatives, space.comm
        assert state is not None
        terms = zip(state.factored, derivatives.factored_weights(), strict=True)
        self.parts: list[Part] = [
            MaternPart(workspace, term, w, space.split, state.dimension) for term, w in terms if w > 0
        ]
        self.flat = np.ones(space.structure.start.size - space.split, dtype=bool)
        for part in self.parts:
            self.flat[part.places] = False
        if (block := derivatives.regularizer()) is not None:
            places = np.flatnonzero(self.flat & (workspace.own(block.getDiagonal()).array_r > 0))
            try:
                self.parts += (
                    [SparsePart(workspace, block, places, state.dimension)] if sums(comm, places.size)[0] else []
                )
                self.flat[places] = False
            except EvaluationError:
                pass  # then they have none
        count, self.size = map(int, sums(comm, self.flat.sum(), (~self.flat).sum()))
        if count > MOST_DENSE:
            raise InputError(
                f"{count:,} unknowns have no prior, and at most {MOST_DENSE} may: add a MaternPrior to the objective, "
                "or a regulariser that is positive definite, as a seminorm is not"
            )

    def _each(self, name: str, values: np.ndarray) -> np.ndarray:
        out = np.zeros(values.size)
        for part in self.parts:
            out[part.places] = getattr(part, name)(values[part.places])
        return out

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Apply the precision R."""
        return self._each("multiply", values)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Apply the covariance."""
        return self._each("solve", right)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn white noise into a sample."""
        return self._each("colour", noise)

    def variance(self) -> np.ndarray | None:
        """Return the pointwise variance, or None where that needs too large a factorisation."""
        if not all(part.has_variance for part in self.parts):
            return None
        out = np.zeros(self.flat.size)
        for part in self.parts:
            out[part.places] = part.variance()
        return out
