"""How the optimum changes with a Constant: the derivative of the optimality conditions, with the active set held."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt_fletcher.analysis.differences import derivatives
from pdeopt_fletcher.analysis.quantities import Quantity, as_seen, field_of, is_scalar, read_scalar, varies
from pdeopt_fletcher.analysis.solved import require_controls
from pdeopt_fletcher.analysis.space import ReducedSpace, opened
from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Counts, Duals, Structure
from pdeopt_fletcher.core.parallel import anywhere, require_agreement, sum_array, sums
from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.fem.base import ProblemBase, Solution
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.private import shares_values

_NAME = "sensitivity"
_FIRST_STEP = 0.05  # of the Constant
_REDUCTION = 1e-9
_PAST_STIFF_FORCES = 1e-13  # a bound that moves pulls through a barrier's λ/s, which dwarfs all else in the residual


class _Parameter:
    """A Constant of a problem's data, and a direction in which it changes. Its methods are collective."""

    def __init__(self, problem: ProblemBase, constant: object, direction: ArrayLike | None) -> None:
        if not isinstance(constant, fem.Constant):
            raise InputError(f"a sensitivity is taken in a dolfinx.fem.Constant, not in a {type(constant).__name__}")
        places = [place for place, each in problem.known_values() if shares_values(each, constant)]
        if not places:
            raise InputError(
                "that Constant is not among the problem's data: it is a control, the time or its step, or it is in no "
                "form, Dirichlet value, bound or side"
            )
        if direction is None and constant.value.size != 1:
            raise InputError(f"that Constant has the shape {constant.ufl_shape}: say how it changes, with direction=")
        self._direction = np.ones(constant.value.shape) if direction is None else as_floats(direction, "direction")
        if self._direction.shape != constant.value.shape or not (
            np.isfinite(self._direction).all() and self._direction.any()
        ):
            raise InputError(f"direction must be finite, not zero, and of the Constant's shape {constant.ufl_shape}")
        require_agreement(problem.comm, {"direction": self._direction})
        self._problem, self._constant = problem, constant
        self.in_bounds = any("bound on" in place or place.startswith("entry") for place in places)

    @contextmanager
    def _changed(self, by: float) -> Iterator[None]:
        value = self._constant.value.copy()
        try:
            self._constant.value[...] = value + by * self._direction
            self._problem.discretization.read_data()
            yield
        finally:
            self._constant.value[...] = value

    def derivatives(self, arrays: Callable[[float], Sequence[np.ndarray]]) -> list[np.ndarray]:
        """Differentiate what a function finds of the problem, which is told by how much the Constant has changed."""

        def at(change: float) -> Sequence[np.ndarray]:
            with self._changed(change):
                return arrays(change)

        moving = self._direction != 0
        sizes = np.abs(self._constant.value[moving] / self._direction[moving])
        step = _FIRST_STEP * sizes[sizes > 0].min() if sizes.any() else 1 / np.abs(self._direction).max()
        try:
            return derivatives(self._problem.comm, at, float(step))
        finally:
            self._problem.discretization.read_data()


class Sensitivity:
    """The derivatives of an optimum in a Constant. `sensitivity` makes it.

    Attributes:
        objective: That of the optimal objective.
        counts: The products and solves that it took.
    """

    def __init__(
        self,
        problem: ProblemBase,
        solution: Solution,
        parameter: _Parameter,
        objective: float,
        change: np.ndarray,
        counts: Counts,
    ) -> None:
        self._problem, self._solution, self._parameter, self._change = problem, solution, parameter, change
        self.objective, self.counts = objective, counts

    def __repr__(self) -> str:
        return f"Sensitivity(objective={self.objective:.10g})"

    def of(self, quantity: Quantity, *, stage: int | None = None) -> Any:
        """Return the derivative of a scalar form, a control or a state at the optimum. It takes no solve. Collective.

        Args:
            quantity: A form or a function of `integral`s gives a number. A control or a state gives what it is
                itself: a Function, the numbers of a Constant, or one of those for each stage.
            stage: The one in which a form counts. By default it is summed over the stages.

        Raises:
            InputError: If the problem has changed since.
        """
        with opened(self._problem, _NAME, self._solution) as (session, _):
            problem, x = self._problem.discretization, session.structure.start
            if is_scalar(quantity):
                read = read_scalar(self._problem, quantity, stage)
                (value,) = self._parameter.derivatives(
                    lambda t: [np.array(problem.value_of(read, x + t * self._change))]
                )
                return float(value)
            field = field_of(self._problem, quantity, states=True)
            function, stages = (
                problem.layout.fields[field],
                problem.stage.every if varies(self._problem, field) else [0],
            )

            def values(change: float) -> list[np.ndarray]:
                load, rows = problem.stage.loader(change * self._change), []
                for each in stages:
                    load(each)
                    rows.append(function.x.array[: owned_size(function.function_space)].copy())
                return [np.array(rows)]

            return as_seen(self._problem, field, self._parameter.derivatives(values)[0], "sensitivity")


def sensitivity(problem: ProblemBase, constant: fem.Constant, *, direction: ArrayLike | None = None) -> Sensitivity:
    """Find how the optimum changes with a Constant, by one run of CG. Limits that are active stay so. Collective.

    Args:
        problem: One that has been solved, and not edited since. It is left as it is.
        constant: In a form, a Dirichlet value, a bound, a side of a `Constraint`, or the mean of a prior.
        direction: For a Constant that is not a scalar, how its entries change.

    Raises:
        InputError: If the problem is not solved, or its Hessian is not positive definite where it may move.
    """
    with opened(require_controls(problem, _NAME), _NAME) as (session, solution):
        parameter, structure = _Parameter(problem, constant, direction), session.stated
        active = _ActiveSet(problem, structure, solution.duals)
        local = not (anywhere(problem.comm, not active.free.all()) or (structure.state and structure.state.factored))
        choice = session.options.feedback
        space = ReducedSpace(
            session.workspace,
            problem,
            structure,
            session.options,
            choice if local or choice == "off" else "needed",
            Counts(),
        )
        space.hold(active.duals.limits, active.duals.bounds, active.stiffness)
        space.feedback.begin(space.point, resumed=False)
        return Sensitivity(problem, solution, parameter, *active.follow(space, parameter), space.counts)


class _ActiveSet:
    """The limits that hold at a solution. Its methods are collective.

    A barrier leaves no bound exactly active. Its own λ/s then stands for them, which follows the central path.

    Attributes:
        free: The controls that are not held exactly.
    """

    def __init__(self, problem: ProblemBase, structure: Structure, duals: Duals | None) -> None:
        self._problem, self._structure, x = problem, structure, structure.start
        self.duals = duals = duals or Duals(np.empty(0), np.zeros(x.size))
        self.stiffness = duals.stiffness[0] if duals.stiffness else None
        held = (duals.bounds != 0) | (structure.lower is not None and structure.lower == structure.upper)
        self.free = ~held[structure.constraints :] | (self.stiffness is not None)

    def _limits(self, space: ReducedSpace) -> np.ndarray:
        """Tell which limits are active: those that a change by their own size would cost more than f."""
        if not ((limits := self._structure.limits) and self.duals.stiffness):
            return np.empty(0, dtype=bool)
        x, gradients = space.point.x, space.point.state_derivatives.limit_gradients
        sizes = sum_array(space.comm, np.abs(gradients) @ np.abs(x.array_r)) + np.abs(self._problem.limits_at(x))
        return (limits.lower == limits.upper) | (self.duals.stiffness[1] * sizes**2 > space.point.magnitude)

    def _partials(self, space: ReducedSpace, parameter: _Parameter, of_rows: np.ndarray) -> list[np.ndarray]:
        """Differentiate, at a fixed point: the Lagrangian, its gradient, c, the limits less their sides, the bounds."""
        problem, duals, structure = self._problem.discretization, self.duals, self._structure
        x, y = space.point.x.array_r.copy(), space.point.y_zero.array_r.copy()

        def nearer(lower: np.ndarray, upper: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
            sides = np.where(multipliers > 0, lower, upper)
            return np.where(np.isfinite(sides), sides, 0)

        def at(_: float) -> list[np.ndarray]:
            rows, offsets = problem.linear_system(x)
            if structure.limits:
                problem.affine_rows, problem.affine_offsets = rows, offsets
            conditions, bounds = problem.plain_conditions(x, y, duals.limits), np.zeros(x.size)
            if structure.limits:
                sides = problem.statement.read_limits()
                gaps, gradient = conditions.limits - nearer(sides.lower, sides.upper, duals.limits), conditions.gradient
            else:
                gaps, gradient = sum_array(space.comm, rows @ x) + offsets, conditions.gradient - of_rows @ rows
            if parameter.in_bounds and (box := self._problem.read_box()).lower is not None and box.upper is not None:
                bounds = nearer(box.lower, box.upper, duals.bounds)
            return [np.array(problem.objective(x)[0]), gradient, conditions.residual, bounds, *gaps[:, None]]

        kept = problem.affine_rows, problem.affine_offsets
        try:
            objective, gradient, residual, bounds, *each = parameter.derivatives(at)
        finally:
            problem.affine_rows, problem.affine_offsets = kept
        gaps = np.concatenate([np.empty(0), *each])
        (rest,) = sums(space.comm, duals.bounds @ bounds - y @ residual)
        return [
            objective + rest - (duals.limits if structure.limits else of_rows) @ gaps,
            gradient,
            residual,
            gaps,
            bounds,
        ]

    def follow(self, space: ReducedSpace, parameter: _Parameter) -> tuple[float, np.ndarray]:
        """Return the derivatives of the optimal objective and of the local x."""
        structure, m, gradient = self._structure, space.split, space.differentiate()
        inverse, active, rows = space.regularizer(self.free), self._limits(space), structure.linear_rows
        if rows is None:
            rows = (
                space.point.state_derivatives.limit_gradients[active].copy()
                if active.size
                else np.empty((0, m + self.free.size))
            )
        projector = (
            NullSpaceProjector(space.comm, self.free * np.array([space.reduce(row) for row in rows]), inverse)
            if len(rows)
            else None
        )
        of_rows = np.empty(0)
        if projector and not structure.limits:  # a solve keeps no multipliers of linear rows, and y depends on them
            of_rows = projector.multipliers(gradient)
            space.hold(self.duals.limits, self.duals.bounds + of_rows @ rows, self.stiffness)
            space.point.linearize()
            space.differentiate()
        objective, force, residual, gaps, bounds = self._partials(space, parameter, of_rows)
        change = -space.restore(residual)
        start = np.where(self.free, 0, bounds[m:])
        if moves := anywhere(space.comm, bounds.any()):
            change += space.lift(start)
        if projector:
            projector.satisfy(
                start := np.zeros(start.size),
                -(gaps[active] if structure.limits else gaps) - sum_array(space.comm, rows @ change),
            )
            change += space.lift(start)
        force += space.curved(change) + (0 if self.stiffness is None else self.stiffness * (change - bounds))
        reduction = _PAST_STIFF_FORCES if moves or self.stiffness is not None else _REDUCTION
        step = space.solve(
            lambda p: self.free * space.hessian(p), -space.reduce(force) * self.free, inverse, reduction, projector
        )
        return float(objective), change + space.lift(step)
