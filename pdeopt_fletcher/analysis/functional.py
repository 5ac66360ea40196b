"""The objective as a plain function of the controls, for other optimisers and for samplers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from pdeopt_fletcher.analysis.solved import require_controls
from pdeopt_fletcher.analysis.space import ReducedSpace, exact_options
from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.core.parallel import anywhere, require_agreement, shared_errors, warn
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.base import ProblemBase
from pdeopt_fletcher.fem.output.control_keys import control_keys
from pdeopt_fletcher.run.method import needs_barrier
from pdeopt_fletcher.run.parts import needs_of
from pdeopt_fletcher.run.session import quiet_kernels


class ReducedFunctional:
    """f(x), where x lists the values of all controls and the state solves the PDE for them. Collective.

    Every rank passes and gets whole arrays, in an order that is the same on any number of ranks: by control, then by
    stage, then by dof. The gradient is the Euclidean one. Each call leaves the problem holding x and its state.
    Edits of the problem's data take effect, as they do between solves.

    Args:
        problem: Its bounds are only reported, and its other limits are left out.

    Attributes:
        start: The controls that the problem held.
        bounds: Theirs, as `scipy.optimize.Bounds`.
        counts: The products, solves and factorisations so far.

    Raises:
        InputError: From a call, if x is not valid or the PDE cannot be solved for it. The problem is then as before.
    """

    def __init__(self, problem: ProblemBase) -> None:
        self._problem, self._comm = require_controls(problem, "ReducedFunctional"), problem.comm
        self._stack, self.counts, self._read_as = ExitStack(), Counts(), object()
        self._keys = np.empty(0)
        self._x: np.ndarray | None = None  # of the point, if that is solved
        self._gradient: np.ndarray | None = None
        with self._working() as space:
            structure, m = space.structure, space.split
            sides = np.full((2, structure.start.size), [[-np.inf], [np.inf]])
            lower, upper = (
                sides if structure.lower is None or structure.upper is None else (structure.lower, structure.upper)
            )
            self.start, self.bounds = (
                self._whole(structure.start[m:]),
                Bounds(self._whole(lower[m:]), self._whole(upper[m:])),
            )
            if needs_barrier(self._comm, structure) or structure.linear_rows is not None:
                warn(self._comm, "a ReducedFunctional leaves out the problem's constraints and its bounds on the state")

    def __repr__(self) -> str:
        return f"ReducedFunctional({self.start.size:,} controls)"

    def __call__(self, x: ArrayLike) -> float:
        """Return the objective."""
        with self._at(x) as space:
            return space.point.objective

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """Return its gradient, for two more solves."""
        with self._at(x) as space:
            return self._whole(self._differentiated(space))

    def hessian_product(self, x: ArrayLike, direction: ArrayLike) -> np.ndarray:
        """Return its Hessian times a direction, for another two."""
        with self._at(x) as space:
            self._differentiated(space)
            return self._whole(space.hessian(self._own(direction, "the direction")))

    def close(self) -> None:
        """Free the matrices and the factors. A further call makes them anew."""
        self._stack.close()
        self._read_as = object()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _differentiated(self, space: ReducedSpace) -> np.ndarray:
        if self._gradient is None:
            self._gradient = space.differentiate()
        return self._gradient

    def _read(self) -> None:
        self.close()
        problem, options = self._problem, exact_options()
        structure = problem.structure()
        keys = np.hstack(self._comm.allgather(own := control_keys(problem.discretization)))
        if self._keys.size and not np.array_equal(keys, self._keys):
            raise InputError("the problem's controls are no longer the same: make a new ReducedFunctional")
        self._keys, self._order = keys, np.lexsort(keys[::-1])
        first = self._comm.exscan(own.shape[1]) or 0
        self._mine = np.argsort(self._order)[first : first + own.shape[1]]
        problem.prepare(needs_of(options))
        workspace = self._stack.enter_context(Workspace(self._comm))
        self._space = ReducedSpace(workspace, problem, structure, options, "off", self.counts)
        self._x, self._gradient = None, None
        self._state = structure.start[: structure.constraints].copy()

    @contextmanager
    def _working(self) -> Iterator[ReducedSpace]:
        problem = self._problem
        with quiet_kernels(), problem.preserved():
            if anywhere(self._comm, (read_as := (problem.discretization.serial, problem.signature())) != self._read_as):
                self._read()
                self._read_as = read_as
            yield self._space

    def _whole(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(values))[self._order]

    def _own(self, given: ArrayLike, name: str) -> np.ndarray:
        with shared_errors(self._comm):
            values = as_floats(given, name)
            if values.shape != self._order.shape or not np.isfinite(values).all():
                raise InputError(f"{name} must be {self._order.size} finite numbers, and has the shape {values.shape}")
        require_agreement(self._comm, {name: values})
        return values[self._mine]

    @contextmanager
    def _at(self, given: ArrayLike) -> Iterator[ReducedSpace]:
        with self._working() as space:
            x = self._own(given, "x")
            try:
                if anywhere(self._comm, self._x is None or not np.array_equal(x, self._x)):
                    self._solve_state(space, x)
                yield space
            except EvaluationError as error:
                self._x = None
                raise InputError(f"the objective cannot be evaluated at this x: {error}") from None
        self._problem.hold(space.point.x.array_r)

    def _solve_state(self, space: ReducedSpace, x: np.ndarray) -> None:
        point, m, self._x, self._gradient = space.point, space.split, None, None
        # The last state is the better guess, unless the last x was wild.
        for guess in (self._state, space.structure.start[:m]):
            point.x.array[:] = np.concatenate([guess, x])
            point.linearize()
            # Iterative solves leave the last correction rough, which a line search would see as noise in f.
            if space.feedback.solve_pde(point) and (not point.loop.shared.iterative or space.feedback.solve_pde(point)):
                self._x, self._state = x, point.x.array_r[:m].copy()
                return
        point.state_solver  # noqa: B018  (names a singular Jacobian)
        raise EvaluationError("Newton's method finds no solution of the PDE")
