"""A general equality-constrained problem, stated with NumPy and SciPy callables."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import VARIABLES, Chart, Conditions, Counts, Duals, Linearization, Needs, Structure
from pdeopt_fletcher.core.parallel import describe
from pdeopt_fletcher.core.spelling import Editable, is_array
from pdeopt_fletcher.core.workspace import Workspace

_MOST_HESSIAN_CALLS = 200  # for S at one point; with more constraints, differences of the Jacobian serve

type Matrix = Any  # a 2D array or a SciPy sparse matrix; a Hessian may be a LinearOperator too


class NonlinearProblem(Editable):
    """Minimise f(x) subject to c(x) = 0, with no state and no control.

    It lives on one process: under MPI each rank has a problem of its own. A callable that returns NaN,
    or raises an `ArithmeticError`, marks a point as outside the problem's domain. The callables
    and `linear_constraints` are attributes too, which each solve reads anew.

    Args:
        objective: f(x).
        gradient: ∇f(x).
        constraints: c(x), with m entries.
        jacobian: The m × n derivative of c, dense or sparse.
        x0: The start.
        hessian: ∇²f(x). By default, differences of the gradient.
        constraint_hessian: Σ wᵢ ∇²cᵢ(x), as a function of x and w. By default, differences of the Jacobian.
        linear_constraints: `(B, d)` for B x = d, which every iterate keeps. B is stored dense.

    Attributes:
        x: Holds the start and receives the solution.
        multiplier: After a solve, the y of the Lagrangian f − yᵀc.
    """

    constraint_name = "the constraint function"
    objective_name = "the objective"
    chart: Chart | None = None
    _editable: ClassVar = {
        **dict.fromkeys(
            ("objective", "gradient", "constraints", "jacobian", "hessian", "constraint_hessian"), callable
        ),
        "linear_constraints": lambda value: isinstance(value, tuple | list) and len(value) == 2,
        "x": is_array,
    }

    def __init__(
        self,
        *,
        objective: Callable[[np.ndarray], float],
        gradient: Callable[[np.ndarray], ArrayLike],
        constraints: Callable[[np.ndarray], ArrayLike],
        jacobian: Callable[[np.ndarray], Matrix],
        x0: ArrayLike,
        hessian: Callable[[np.ndarray], Matrix] | None = None,
        constraint_hessian: Callable[[np.ndarray, np.ndarray], Matrix] | None = None,
        linear_constraints: tuple[Matrix, ArrayLike] | None = None,
    ) -> None:
        self.comm = MPI.COMM_SELF
        self.objective, self.gradient, self.hessian = objective, gradient, hessian
        self.constraints, self.jacobian, self.constraint_hessian = constraints, jacobian, constraint_hessian
        self.linear_constraints = linear_constraints
        self.x, self.multiplier = np.array(x0, dtype=float), np.zeros(0)
        self.structure()

    def __repr__(self) -> str:
        return f"NonlinearProblem({np.size(self.x):,} variables, {np.size(self.multiplier):,} constraints)"

    def close(self) -> None:
        """Do nothing: there is nothing to release."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # The rest implements the protocol of pdeopt_fletcher.core.model.

    def provides(self, name: str) -> bool:
        """Tell whether the user gave a callable."""
        return getattr(self, name) is not None

    def call(self, name: str, *arguments: np.ndarray) -> Any:
        """Call one of the user's functions on copies, and check the shape of what it returns."""
        shape, function = self._shapes.get(name, (self.x.size,) * 2), getattr(self, name)
        try:
            value = function(*(argument.copy() for argument in arguments))
            if not (scipy.sparse.issparse(value) or hasattr(value, "matvec")):
                value = np.array(value, dtype=float)
                if value.squeeze().shape == tuple(size for size in shape if size != 1):
                    value = value.reshape(shape)
        except Exception as error:
            outside = isinstance(error, ArithmeticError) or "math domain error" in str(error)
            if not outside:
                raise InputError(f"the function '{name}' failed: {describe(error)}") from error
            return np.full(shape, math.nan)
        if value.shape != shape:
            raise InputError(f"the function '{name}' must return shape {shape}, not {value.shape}")
        return value

    def structure(self) -> Structure:
        self.x = np.atleast_1d(np.asarray(self.x, dtype=float))
        if self.x.ndim != 1 or not self.x.size or not np.isfinite(self.x).all():
            raise InputError("x0 must be a vector of finite numbers")
        try:
            m, n = np.size(self.constraints(self.x.copy())), self.x.size
        except Exception as error:
            raise InputError(f"the function 'constraints' failed at x0: {describe(error)}") from error
        self._shapes = {"objective": (), "gradient": (n,), "constraints": (m,), "jacobian": (m, n)}
        if self.multiplier.size != m:
            self.multiplier = np.zeros(m)
        rows = values = None
        if self.linear_constraints is not None:
            matrix, right = self.linear_constraints
            rows = np.atleast_2d(np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, dtype=float))
            values = np.atleast_1d(np.array(right, dtype=float))
            if rows.shape != (values.size, n) or not np.isfinite(np.c_[rows, values]).all():
                raise InputError(f"linear_constraints must be (B, d), finite, with B of shape (len(d), {n})")
        return Structure(self.x.copy(), m, np.ones(n), linear_rows=rows, linear_values=values)

    def prepare(self, needs: Needs) -> None:
        pass

    def working(self) -> AbstractContextManager[None]:
        return nullcontext()

    shown = working

    def preserved(self) -> AbstractContextManager[None]:
        return nullcontext()  # only `store` changes x

    def fields(self) -> dict[str, slice]:
        return {"x": slice(None)}

    def components(self) -> list[np.ndarray]:
        return list(np.arange(self.x.size)[:, None])

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        gradient = self.call("gradient", x) - self.call("jacobian", x).T @ y
        return Conditions(self.call("constraints", x), np.empty(0), gradient)

    def avoid_short_cuts(self) -> None:
        pass  # every value comes from the user's callables

    def faulty_terms(self, of: int | None, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        return []  # a callable has no terms to tell apart

    def objective_at(self, x: PETSc.Vec) -> float:
        return float(self.call("objective", x.array_r))

    def limits_at(self, x: PETSc.Vec) -> np.ndarray:
        return np.empty(0)

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.call("constraints", x.array_r)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        return [_Linearization(self, workspace, counts) for _ in range(copies)]

    def store(
        self, x: np.ndarray, y: np.ndarray | None = None, duals: Duals | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        self.x = x.copy()
        self.multiplier = self.multiplier if y is None else y.copy()
        return self.x, self.multiplier

    def conclude(self, options: object | None) -> None:
        pass

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(x.size), x

    def restore(self, records: Callable[[], Any]) -> np.ndarray:
        x = np.full(self.x.size, math.nan)
        for keys, values in records():
            x[keys[keys < x.size]] = values[keys < x.size]
        return x

    def signature(self) -> object:
        return None  # what a callable depends on cannot be seen

    def corrects_bounds(self) -> bool:
        return False

    def as_first_released(self) -> None:
        return None

    def constraint_values(self) -> list[dict[str, Any]]:
        return []

    def control_values(self) -> list[dict[str, Any]]:
        return []

    def sketch(self) -> Callable[[], list[Any]]:
        return list

    def write_fields(self, folder: Path) -> None:
        np.savetxt(folder / "x.txt", self.x)
        np.savetxt(folder / "multiplier.txt", self.multiplier)


class _Linearization(Linearization):
    def __init__(self, problem: NonlinearProblem, workspace: Workspace, counts: Counts) -> None:
        super().__init__(counts)
        self._problem = problem
        self.gradient = workspace.vector(VARIABLES)

    def move_to(self, x: PETSc.Vec) -> None:
        self._x = x.array_r.copy()
        self.gradient.array[:] = self._problem.call("gradient", self._x)
        jacobian = self._problem.call("jacobian", self._x)
        self._matrix = scipy.sparse.coo_array(jacobian) if scipy.sparse.issparse(jacobian) else jacobian
        if not np.isfinite(self.jacobian_entries()[2]).all():
            raise EvaluationError("the Jacobian is not finite")
        self._objective_part: Callable[[np.ndarray], np.ndarray] | None = None
        self._rows: tuple[np.ndarray, Matrix] | None = None  # a and S(a), which serves all B₁ products here

    def jacobian_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if scipy.sparse.issparse(self._matrix):
            return self._matrix.row, self._matrix.col, self._matrix.data
        rows, columns = np.indices(self._matrix.shape).reshape(2, -1)
        return rows, columns, self._matrix.ravel()

    def _difference(self, function: Callable[[np.ndarray], Any], s: np.ndarray) -> Any:
        """Return the central difference of a function along s."""
        step = 1e-5 / (np.abs(s / np.maximum(1.0, np.abs(self._x))).max() or 1.0)  # short for every entry
        return (function(self._x + step * s) - function(self._x - step * s)) / (2 * step)

    def _constraint_part(self, w: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if self._problem.provides("constraint_hessian"):
            return self._problem.call("constraint_hessian", self._x, w).__matmul__
        return partial(self._difference, lambda x: self._problem.call("jacobian", x).T @ w)

    def set_multiplier(self, y: PETSc.Vec) -> None:
        if self._objective_part is None:
            if self._problem.provides("hessian"):
                self._objective_part = self._problem.call("hessian", self._x).__matmul__
            else:
                self._objective_part = partial(self._difference, partial(self._problem.call, "gradient"))
        self._parts = self._objective_part, self._constraint_part(y.array_r.copy())
        if not all(np.isfinite(part(np.ones(self._x.size))).all() for part in self._parts):
            raise EvaluationError("a Hessian is not finite")

    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._matrix @ s.array_r

    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._matrix.T @ y.array_r

    def _hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._parts[0](s.array_r) - self._parts[1](s.array_r)

    def _curvature(self, w: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._constraint_part(w.array_r.copy())(s.array_r)

    def _curvature_rows(self, a: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        if self._rows is None or not np.array_equal(self._rows[0], a.array_r):
            if self._problem.provides("constraint_hessian") and out.getSize() <= _MOST_HESSIAN_CALLS:
                units = np.eye(out.getSize())
                rows = np.array([self._constraint_part(unit)(a.array_r) for unit in units]).reshape(-1, self._x.size)
            else:
                rows = self._difference(partial(self._problem.call, "jacobian"), a.array_r)
            self._rows = a.array_r.copy(), rows
        out.array[:] = self._rows[1] @ s.array_r
