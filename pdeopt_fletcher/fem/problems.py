"""The public problems: steady, over time steps, and over experiments."""

import copy
import warnings
from collections.abc import Sequence
from types import NoneType
from typing import ClassVar, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt_fletcher.core.model import Structure
from pdeopt_fletcher.core.parallel import anywhere, warn
from pdeopt_fletcher.core.spelling import is_array, one, some
from pdeopt_fletcher.fem.base import Controls, Functions, ProblemBase
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.statement.arguments import Earlier, Objective, Plan, listed, own_initial
from pdeopt_fletcher.fem.statement.bounds import Bounds, has_side
from pdeopt_fletcher.fem.statement.constraint import Constraint
from pdeopt_fletcher.fem.statement.integrals import Integral, Scalar
from pdeopt_fletcher.fem.statement.residual import Residual
from pdeopt_fletcher.fem.statement.series import Series

_is_scalar = one(ufl.Form, ufl.classes.Operator, Integral)


class ControlProblem(ProblemBase):
    """Minimise an objective over a state and a control that satisfy a PDE. Collective.

    Every derivative is derived from the two forms. Each solve takes the problem as it then stands:
    every argument is an attribute that can be edited, and Constants, other Functions, sensors and
    the mesh's coordinates are read anew. So one problem serves a parameter study.

    Args:
        objective: A scalar form, or a function of `integral`s. It may be None if there are observations.
        residual: The weak form of the PDE, linear in a test function from the state's space.
            `F == 0` does too, as do `a == L` and `a - L` with a trial function for the state. For a list of
            states it is over a `ufl.MixedFunctionSpace`, or a list with one form for each.
        state: A Function or a list of them, which hold the start and receive the solution.
        control: A Function, a Constant or a list of them, which hold the start and receive the solution.
        bcs: Dirichlet conditions on the state. Where they overlap, the last one holds.
            A control may be the value of one.
        bounds: `(lower, upper)` for all controls, or a list with one pair for each.
            A bound is a number, a Constant, a Function or None.
        state_bounds: The same for the states. A Function with ±inf limits a region or one field.
        constraints: Limits on scalars, each a `Constraint`.
        observations: Point misfits that are added to the objective.
        linear_constraints: Pairs `(form, value)` of a scalar form that is affine in the controls
            and its value. With no bounds or other constraints, every iterate keeps it.

    Attributes:
        controls: The controls, as a list.
        multiplier: After a solve, the y of the Lagrangian f − yᵀc, as a Function like the state, or a list.
        bound_multipliers: After a solve, a Function for each control, or None if it has no bounds. It is a
            density on the measure that the control acts on: positive at a lower bound, negative at an upper one.
        state_bound_multipliers: The same for each state.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    _editable: ClassVar = ProblemBase._editable | {"objective": _is_scalar}

    def __init__(
        self,
        *,
        objective: Scalar | None,
        residual: Residual,
        state: Functions,
        control: Controls,
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Bounds = None,
        state_bounds: Bounds = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
        linear_constraints: Sequence[tuple[ufl.Form, float]] = (),
    ) -> None:
        self.objective = objective
        super().__init__(
            residual=residual,
            state=state,
            control=control,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            observations=observations,
            linear_constraints=linear_constraints,
        )

    def _stages(self) -> tuple[Plan, Objective]:
        return Plan(steady=True), Objective(None, self.objective, "the objective")

    def as_first_released(self) -> Self | None:
        statement = self.discretization.statement
        later = statement.functionals.integrals or statement.ties or len(statement.states) > 1
        if later or has_side(self._state_bounds) or not statement.given.plan.steady:
            return None
        twin = copy.copy(self)
        twin._first_rules = True
        with warnings.catch_warnings(action="ignore"):  # this problem has given them
            twin._discretize()
        return twin


class StagedProblem(ControlProblem):
    """What time steps and experiments have in common: Series, and a state in each stage.

    Attributes:
        multiplier: After a solve, the y of each stage.
        bound_multipliers: As for `ControlProblem`, but a Series has a list, whose densities are in time too.
        state_bound_multipliers: Likewise, a list for each state.
    """

    data: list[Series]
    _editable: ClassVar = ControlProblem._editable | {"data": some(Series)}

    @property
    def states(self) -> list[Functions]:
        """The state of each stage, which hold the start and receive the solution: a Function, or a list of them."""
        return self._as_given(self._trajectory)

    def _series(self) -> list[Series]:
        return [each for each in listed(self.controls) if isinstance(each, Series)]


class TransientProblem(StagedProblem):
    """Minimise an objective over a trajectory and controls that satisfy a one-step scheme. Collective.

    As for `ControlProblem`, every argument is an attribute that can be edited between solves.

    Args:
        residual: One step. Stage n goes from `times[n]` to `times[n + 1]`.
        state: The Function, or the list of them, that stands for the state after the step.
        previous: What stands for the state before it. In a list, None is for a state that has no memory.
        initial: The state at `times[0]`, which may be a control. By default, a copy of `previous`.
        times: Increasing, and evenly spaced or not.
        control: A Series for a value in each step, a Function or a Constant for the same in all, or a list.
        time: A Constant, which is set to `times[n + 1]`.
        step: A Constant, which is set to the step's length.
        objective: A form that is summed over the steps as it is, so it should contain the step's length.
        final_objective: A form or a function of `integral`s, which is added once, in the last step.
        data: The Series that are not controls.
        bcs: Dirichlet conditions on the state. Their values may be `time`, a control, or the `f` of a Series.
        bounds: As for `ControlProblem`. A side may also be a Series in `data`.
        state_bounds: Likewise, for the state after every step.
        constraints: Limits on scalars, whose forms are summed over the steps unless they have a `stage`.
        observations: Point misfits, whose values may have a row for each step, or be a log with `times`.
        linear_constraints: As for `ControlProblem`, with forms that are summed over the steps.

    Attributes:
        states: `states[n]` is the state at `times[n + 1]`.

    Raises:
        InputError: On all ranks, if the problem is not well formed or cannot fit in memory.
    """

    _editable: ClassVar = StagedProblem._editable | {
        "previous": some(fem.Function, NoneType),
        "initial": some(fem.Function, NoneType),
        "times": is_array,
        "time": one(fem.Constant),
        "step": one(fem.Constant),
        "final_objective": _is_scalar,
    }

    def __init__(
        self,
        *,
        residual: Residual,
        state: Functions,
        previous: Earlier,
        times: ArrayLike,
        control: Controls,
        initial: Earlier = None,
        time: fem.Constant | None = None,
        step: fem.Constant | None = None,
        objective: ufl.Form | None = None,
        final_objective: Scalar | None = None,
        data: Series | Sequence[Series] | None = None,
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Bounds = None,
        state_bounds: Bounds = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
        linear_constraints: Sequence[tuple[ufl.Form, float]] = (),
    ) -> None:
        self.previous, self.initial = previous, own_initial(previous, initial, listed(control))
        pairs = zip(listed(previous if initial is None else initial), listed(self.initial), strict=True)
        self._copied_from = [(given, own, given.x.array.copy()) for given, own in pairs if given is not own]
        self.times, self.time, self.step, self.final_objective = times, time, step, final_objective
        self.data = listed(data)
        super().__init__(
            residual=residual,
            state=state,
            control=control,
            objective=objective,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            observations=observations,
            linear_constraints=linear_constraints,
        )

    def _stages(self) -> tuple[Plan, Objective]:
        clock = self.times, self.time, self.step, listed(self.previous), listed(self.initial)
        plan = Plan(listed(self.data), False, True, *clock, controls=self._series())
        return plan, Objective(self.objective, self.final_objective, "final_objective")

    def structure(self) -> Structure:
        for given, own, values in self._copied_from:
            edited = not any(np.array_equal(given.x.array, each, equal_nan=True) for each in (values, own.x.array))
            if anywhere(self.comm, edited) and any(own is each for each in listed(self.initial)):
                warn(
                    self.comm,
                    f"'{given.name}' has been edited, but initial is a copy of what it held when the problem was "
                    "made, as every step overwrites previous. To start from other values, edit problem.initial",
                )
        return super().structure()


class MultiExperimentProblem(StagedProblem):
    """Minimise an objective over the states of several experiments, and controls that they may share. Collective.

    The length of the Series is the number of experiments. As for `ControlProblem`, every argument is an
    attribute that can be edited between solves.

    Args:
        residual: The PDE of one experiment.
        state: The Function, or the list of them, that stands for its state, and holds the start of all.
        control: A Function or a Constant that all share, a Series for a value in each, or a list.
        objective: A form that is summed over the experiments.
        shared_objective: A form or a function of `integral`s in the shared controls, which is added once.
        data: The Series that are not controls.
        bcs: Dirichlet conditions on the state. Their values may be a control, or the `f` of a Series.
        bounds: As for `ControlProblem`. A side may also be a Series in `data`.
        state_bounds: Likewise, for every experiment's state.
        constraints: Limits on scalars, whose forms are summed over the experiments unless they have a `stage`.
        observations: Point misfits, whose values may have a row for each experiment, with NaN for a missing reading.
        linear_constraints: As for `ControlProblem`, with forms that are summed over the experiments.

    Attributes:
        states: `states[n]` is the state of experiment n.

    Raises:
        InputError: On all ranks, if the problem is not well formed or cannot fit in memory.
    """

    _editable: ClassVar = StagedProblem._editable | {"shared_objective": _is_scalar}

    def __init__(
        self,
        *,
        residual: Residual,
        state: Functions,
        control: Controls,
        objective: ufl.Form | None = None,
        shared_objective: Scalar | None = None,
        data: Series | Sequence[Series] | None = None,
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Bounds = None,
        state_bounds: Bounds = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
        linear_constraints: Sequence[tuple[ufl.Form, float]] = (),
    ) -> None:
        self.shared_objective, self.data = shared_objective, listed(data)
        super().__init__(
            residual=residual,
            state=state,
            control=control,
            objective=objective,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            observations=observations,
            linear_constraints=linear_constraints,
        )

    def _stages(self) -> tuple[Plan, Objective]:
        plan = Plan(listed(self.data), controls=self._series())
        return plan, Objective(self.objective, self.shared_objective, "shared_objective")
