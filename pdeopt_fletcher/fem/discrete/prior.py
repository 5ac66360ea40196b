"""The term of a `MaternPrior`, from two sparse matrices that need no solver's workspace."""

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.fem.assembly.compilation import compile_form
from pdeopt_fletcher.fem.statement.known import numbers_in
from pdeopt_fletcher.fem.statement.prior import MaternPrior

_EXACT = 1e-14  # residual of a solve with a mass matrix, which gains a digit in two or three steps
_MOST_STEPS = 1000


class OwnedRows:
    """This rank's rows of the matrix of a bilinear form on one space. Its methods are collective.

    Attributes:
        diagonal: Their diagonal.
    """

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        self.comm, self._width = space.mesh.comm, space.dofmap.index_map_bs
        matrix = fem.assemble_matrix(compile_form(self.comm, form, "a MaternPrior"))
        matrix.scatter_reverse()
        self._columns, self._rows = matrix.index_map(1), sparse.csr_array(matrix.to_scipy(), copy=True)
        self._rows.eliminate_zeros()
        self._ghosted, self.diagonal = la.vector(self._columns, self._width), self._rows.diagonal()

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        self._ghosted.array[: values.size] = values
        self._ghosted.scatter_forward()
        return self._ghosted.array[: self._rows.shape[1]]

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self._rows @ self._with_ghosts(values)

    def squares(self, values: np.ndarray) -> np.ndarray:
        """Multiply by the squares of the entries."""
        return self._rows.power(2) @ self._with_ghosts(values)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve with a mass matrix, by Jacobi's CG."""
        x, residual, direction = np.zeros(right.size), right.copy(), right / self.diagonal
        first = square = sums(self.comm, residual @ direction)[0]
        for _ in range(_MOST_STEPS):
            if not square > _EXACT**2 * first:
                break
            image = self @ direction
            length = square / sums(self.comm, direction @ image)[0]
            x += length * direction
            residual -= length * image
            before, square = square, sums(self.comm, residual @ (scaled := residual / self.diagonal))[0]
            direction = scaled + square / before * direction
        return x if np.isfinite(first) else np.full(right.size, np.nan)

    def to_petsc(self) -> PETSc.Mat:
        """Return a new matrix of all ranks' rows."""
        nodes, parts = np.divmod(self._rows.indices, self._width)
        columns = self._width * self._columns.local_to_global(nodes.astype(np.int32)) + parts
        sizes = self.diagonal.size, self._width * self._columns.size_global
        rows = sparse.csr_array((self._rows.data, columns, self._rows.indptr), shape=sizes).sorted_indices()
        indices = (each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(*indices, rows.data), comm=self.comm)


class PriorTerm:
    """A `Factored` term. Its methods are collective.

    Args:
        prior: What the user stated.
        places: Those of its field's owned dofs in the local x.
    """

    def __init__(self, prior: MaternPrior, places: np.ndarray) -> None:
        self.prior, self.places, self.delta = prior, places, prior.delta
        self.root, self.mass = (OwnedRows(form, prior.field.function_space) for form in prior.bilinear_forms())

    @property
    def mean(self) -> np.ndarray:
        """As it stands now. Not collective."""
        values = np.ravel(numbers_in(self.prior.mean))
        return (
            values[: self.places.size]
            if isinstance(self.prior.mean, fem.Function)
            else np.resize(values, self.places.size)
        )

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self.root @ self.mass.solve(self.root @ values)

    def value(self, x: np.ndarray) -> float:
        """Return this rank's share."""
        force = self.root @ (x[self.places] - self.mean)
        return float(force @ self.mass.solve(force)) / 2

    def add_gradient(self, x: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """Add a multiple of the gradient to a vector like x."""
        out[self.places] += factor * self.multiply(x[self.places] - self.mean)
