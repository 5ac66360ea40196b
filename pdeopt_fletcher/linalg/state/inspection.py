"""What a few products tell of a matrix, and how well a vector solves a system with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.fields import StateField
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.state.failures import SingularError
from pdeopt_fletcher.linalg.state.units import field_units

_SINGULAR_RESIDUAL = 1e-4  # no nonsingular matrix that double precision can handle leaves as much
_UNSTABLE_BACKWARD_ERROR = 1e-11


@dataclass(frozen=True)
class Scaling:
    """What makes the entries of a solution alike, and those of a residual.

    Attributes:
        units: Of the unknowns.
        terms: An estimate of the size of each row's terms, for unknowns of that size.
    """

    units: np.ndarray | float
    terms: np.ndarray

    def squares(self, residual: np.ndarray, solution: np.ndarray) -> tuple[float, float]:
        """Return this rank's share of the squared norms of both."""
        residual, solution = residual / self.terms, solution / self.units
        return residual @ residual, solution @ solution


class Inspection:
    """Holds for the matrix's present values. Raises `SingularError` for an empty row. Its methods are collective.

    Attributes:
        row_sizes: An estimate of the size of each row, as it is given.
        scaling: The same in units that suit the fields, which residuals are judged by.
        symmetric: Whether the matrix is.
        dominant: Whether its diagonal is strong, and of one sign.
    """

    def __init__(self, workspace: Workspace, layout: str, matrix: PETSc.Mat, fields: Sequence[StateField] = ()) -> None:
        self._workspace, self._layout, self._matrix = workspace, layout, matrix
        units = field_units(workspace.comm, matrix, fields).unknowns
        with workspace.borrow(layout, layout, layout) as (probe, image, transposed):
            matrix.getDiagonal(image)
            diagonal = image.array_r.copy()

            def scaling(units: np.ndarray | float) -> Scaling:
                terms = units * np.abs(diagonal)
                for seed in (1, 2):
                    probe.array[:] = units * noise(probe, seed)
                    matrix.mult(probe, image)
                    terms = np.maximum(terms, np.abs(image.array_r))
                return Scaling(units, terms)

            given = scaling(1.0)
            sizes, self.scaling = given.terms, given if units is None else scaling(units)
            matrix.multTranspose(probe, transposed)
            asymmetric, empty, positive, negative = sums(
                workspace.comm,
                np.count_nonzero(np.abs(image.array_r - transposed.array_r) > 1e-12 * self.scaling.terms),
                np.count_nonzero(sizes == 0),
                np.count_nonzero(diagonal > 0.02 * sizes),
                np.count_nonzero(diagonal < -0.02 * sizes),
            )
        if empty:
            raise SingularError
        self.row_sizes, self.symmetric = sizes, not asymmetric
        self.dominant = matrix.getSize()[0] in (positive, negative)

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        """Return by what fraction the matrix would have to change to explain a residual."""
        left, size = sums(self._workspace.comm, *self.scaling.squares(residual.array_r, solution))
        return math.sqrt(left / size) if size else math.inf

    def is_solution(self, b: PETSc.Vec, x: PETSc.Vec, *, pivoted: bool) -> bool:
        """Check a solve with factors: a tiny pivot passes the factorisation unnoticed."""
        scaled_b = b.array_r / self.scaling.terms
        with self._workspace.borrow(self._layout) as (image,):
            self._matrix.mult(x, image)
            squares = self.scaling.squares(image.array_r - b.array_r, x.array_r)
        residual, solution, right = map(math.sqrt, sums(self._workspace.comm, *squares, scaled_b @ scaled_b))
        stable = pivoted or residual <= _UNSTABLE_BACKWARD_ERROR * (solution + right)
        return stable and residual <= _SINGULAR_RESIDUAL * right
