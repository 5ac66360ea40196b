"""What a few products tell of a matrix, and how well a vector solves a system with it."""

import math

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.state.failures import SingularError

_SINGULAR_RESIDUAL = 1e-4  # no nonsingular matrix that double precision can handle leaves as much
_UNSTABLE_BACKWARD_ERROR = 1e-11


class Inspection:
    """Holds for the matrix's present values. Raises `SingularError` for an empty row. Its methods are collective.

    Attributes:
        row_sizes: An estimate of the size of each row.
        symmetric: Whether the matrix is.
        dominant: Whether its diagonal is strong, and of one sign.
    """

    def __init__(self, workspace: Workspace, layout: str, matrix: PETSc.Mat) -> None:
        self._workspace, self._layout, self._matrix = workspace, layout, matrix
        with workspace.borrow(layout, layout, layout) as (probe, image, transposed):
            matrix.getDiagonal(image)
            diagonal = image.array_r.copy()
            sizes = np.abs(diagonal)
            for seed in (1, 2):
                probe.array[:] = noise(probe, seed)
                matrix.mult(probe, image)
                sizes = np.maximum(sizes, np.abs(image.array_r))
            matrix.multTranspose(probe, transposed)
            asymmetric, empty, positive, negative = sums(
                workspace.comm,
                np.count_nonzero(np.abs(image.array_r - transposed.array_r) > 1e-12 * sizes),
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
        scaled = residual.array_r / self.row_sizes
        left, size = sums(self._workspace.comm, scaled @ scaled, solution @ solution)
        return math.sqrt(left / size) if size else math.inf

    def is_solution(self, b: PETSc.Vec, x: PETSc.Vec, *, pivoted: bool) -> bool:
        """Check a solve with factors: a tiny pivot passes the factorisation unnoticed."""
        scaled_b = b.array_r / self.row_sizes
        with self._workspace.borrow(self._layout) as (image,):
            self._matrix.mult(x, image)
            scaled_residual = image.array_r / self.row_sizes - scaled_b
        squares = (vector @ vector for vector in (scaled_residual, scaled_b, x.array_r))
        residual, right, solution = map(math.sqrt, sums(self._workspace.comm, *squares))
        stable = pivoted or residual <= _UNSTABLE_BACKWARD_ERROR * (solution + right)
        return stable and residual <= _SINGULAR_RESIDUAL * right
