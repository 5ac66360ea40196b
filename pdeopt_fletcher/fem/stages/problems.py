"""Problems over time steps and over experiments, stated in UFL."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Duals, Needs, Structure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.fem.control_problem import ControlProblem, collect_earlier_problems
from pdeopt_fletcher.fem.discrete.terms import faulty_terms
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.output.fields import Field, named_fields, write_field_list
from pdeopt_fletcher.fem.stages.discrete import StagedDiscretization
from pdeopt_fletcher.fem.stages.entries import bound_multipliers, read_start, write_solution
from pdeopt_fletcher.fem.stages.output import write_sequences
from pdeopt_fletcher.fem.stages.portable import export_stages, restore_stages
from pdeopt_fletcher.fem.stages.schedule import Plan, own_initial
from pdeopt_fletcher.fem.stages.series import Series, values_of
from pdeopt_fletcher.fem.stages.statement import StagedGiven, StagedStatement
from pdeopt_fletcher.fem.statement.bounds import Bounds
from pdeopt_fletcher.fem.statement.constraint import Constraint
from pdeopt_fletcher.fem.statement.integrals import Scalar
from pdeopt_fletcher.fem.statement.residual import Residual
from pdeopt_fletcher.fem.statement.statement import Control, listed

type Functions = fem.Function | Sequence[fem.Function]
type Controls = Series | Control | Sequence[Series | Control]


def _plain(value: Any) -> Any:
    """Put its `f` in the place of every Series in nested pairs and lists."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.f if isinstance(value, Series) else value


class StagedProblem(ControlProblem):
    """What time steps and experiments have in common: copies of one set of forms, with all states as unknowns.

    Attributes:
        states: The state of each stage, which hold the start and receive the solution.
        multiplier: After a solve, the y of each stage.
        bound_multipliers: As for `ControlProblem`, but a Series has a list, whose densities are in time too.
        state_bound_multipliers: Likewise, a list for each state.
    """

    def __init__(self, *, data: Series | Sequence[Series] | None, **arguments: Any) -> None:
        self.data = listed(data)
        self._trajectory: list[list[fem.Function]] = []
        super().__init__(**arguments)

    @property
    def _problem(self) -> Any:
        return super()._problem

    def _plan(self, series: list[Series]) -> tuple[Plan, Scalar | None]:
        """Return what makes the stages, and the part of the objective that is added once."""
        raise NotImplementedError

    def _given(self) -> StagedGiven:
        series = [each for each in listed(self.controls) if isinstance(each, Series)]
        plan, once = self._plan([*series, *listed(self.data)])
        changes = {"objective": once, "controls": _plain(listed(self.controls))}
        return StagedGiven(**(vars(super()._given()) | changes), running=self.objective, plan=plan)

    def _set_bounds(self, on_controls: Bounds | EllipsisType, on_states: Bounds | EllipsisType) -> None:
        super()._set_bounds(_plain(on_controls), _plain(on_states))

    def _discretize(self) -> None:
        collect_earlier_problems()
        problem: Any = StagedDiscretization(StagedStatement(self._given()))
        self._discrete, states, schedule = problem, problem.statement.states, problem.statement.schedule
        spaces = [[each.function_space for each in functions] for functions in self._trajectory]
        if spaces != [[state.function_space for state in states]] * schedule.count:
            starts = [schedule.initial.get(k, state) for k, state in enumerate(states)]
            self._trajectory, self._multipliers = (
                [[each.copy() for each in starts] for _ in range(schedule.count)] for _ in range(2)
            )
            for functions, multipliers in zip(self._trajectory, self._multipliers, strict=True):
                for k, (state, function, multiplier) in enumerate(zip(states, functions, multipliers, strict=True)):
                    function.name, multiplier.name = state.name, "multiplier" + str(k) * (len(states) > 1)
                    multiplier.x.array[:] = 0
        self.multiplier = self._as_given(self._multipliers)
        self._store_duals(None)

    def _as_given(self, trajectory: list[list[fem.Function]]) -> list[Any]:
        several = isinstance(self.state, list | tuple)
        return [list(functions) if several else functions[0] for functions in trajectory]

    @property
    def states(self) -> list[Any]:
        """The state of each stage: a Function, or a list if the state is one."""
        return self._as_given(self._trajectory)

    @property
    def mesh(self) -> Any:
        """The state's mesh."""
        return self._trajectory[0][0].function_space.mesh

    @property
    def constraint_name(self) -> str:  # type: ignore[override]
        return "the residual" + self._problem.undefined["residual"]

    @property
    def objective_name(self) -> str:  # type: ignore[override]
        return "the objective" + self._problem.undefined["objective"]

    def structure(self) -> Structure:
        with self.preserved():
            self._problem.read_data()
        with self.preserved():  # the start is read from what the user set, which loading stages overwrites
            return self._problem.structure(read_start(self._problem, self._trajectory), self._pairs())

    def prepare(self, needs: Needs) -> None:
        if needs.jacobian_entries:
            raise InputError(
                "augmented 'direct' factorises the whole Jacobian, which a problem in stages never assembles"
            )
        self._problem.forms.compile(curvature_rows=needs.curvature_rows)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        self._follow_edits()
        holders = [*self._problem.statement.schedule.holders, *self._problem.forms.fields]
        copies = [(values_of(holder), values_of(holder).copy()) for holder in holders]
        try:
            yield
        finally:
            for target, values in copies:
                target[...] = values

    def fields(self) -> dict[str, Any]:
        return dict(zip(super().fields(), self._problem.field_places(), strict=True))

    def faulty_terms(self, of: int | None, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        problem: StagedDiscretization = self._problem
        stage, forms, layout = problem.stage, problem.forms, problem.layout
        step, weights = layout.with_ghosts(s.array_r), stage.multipliers(y.array_r)
        moved = {
            k for port in layout.ports for k, (_, at) in layout.moves[port].items() if step[port.group][:, at].any()
        }
        moving = {field for k, field in enumerate(forms.fields) if anywhere(self.comm, k in moved)}

        def total(stages: range, form: fem.Form, point: np.ndarray) -> float:
            tables = layout.with_ghosts(point)

            def load(n: int) -> None:
                stage.load(tables, n)
                stage.load_direction(step, n, forms.direction)
                stage.load_multiplier(weights, n)

            return sums(self.comm, stage.values(form, stages, load).sum())[0]

        parts = [(form, range(layout.count)) for form in forms.weighted_residual]
        if of is not None:
            used = [None] * (of == 0) + problem.statement.functionals.outers[of].used
            parts = [(term.form, term.stages) for term in forms.terms if term.weight in used]
        arguments = degree, x.array_r, s.array_r, moving
        return [
            text for form, stages in parts for text in faulty_terms(forms, form, *arguments, partial(total, stages))
        ]

    def store(self, x: np.ndarray, y: np.ndarray | None = None, duals: Duals | None = None) -> tuple[None, Any]:
        problem = self._problem
        if constraints := problem.statement.given.constraints:
            for constraint, value in zip(constraints, problem.limits_at(x).tolist(), strict=True):
                constraint.value = value
        if y is not None:
            for values, functions in zip(problem.layout.states(y), self._multipliers, strict=True):
                problem.unknowns.states.load(values, functions)
        if y is not None or duals is not None:
            self._store_duals(duals)
        write_solution(problem, x, self._trajectory)
        problem.statement.schedule.unload()
        return None, self.multiplier

    def _densities(self, duals: Duals) -> list[Any]:
        return bound_multipliers(self._problem, duals.bounds)

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return export_stages(self._problem.layout, self._problem.forms.fields, x)

    def restore(self, records: Callable[[], Any]) -> np.ndarray:
        return restore_stages(self._problem.layout, self._problem.forms.fields, records)

    def starts_from(self, other: "StagedProblem") -> Iterator[tuple[str, Any, Any]]:
        """Pair each state and control with its like in the nearest stage of another problem. Not public."""
        for problem in (self, other):
            problem._follow_edits()
        own, given = (problem._problem.statement.schedule for problem in (self, other))
        if own.times is None or given.times is None:
            if own.count != given.count:
                raise InputError(f"start has {given.count} experiments, and the problem {own.count}")
            nearest = np.arange(own.count)
        else:
            middles = (own.times[:-1] + own.times[1:]) / 2
            nearest = np.clip(np.searchsorted(given.times, middles) - 1, 0, given.count - 1)
        for n, m in enumerate(nearest):
            yield "state", self._trajectory[n], other._trajectory[m]
            yield "control", self._controls_in(n), other._controls_in(m)

    def _controls_in(self, stage: int) -> list[Control]:
        return [each[stage] if isinstance(each, Series) else each for each in listed(self.controls)]

    def as_first_released(self) -> None:
        return None

    def write_fields(self, folder: Path) -> list[Any]:
        statement, kept = self._problem.statement, self._problem.unknowns.controls.kept
        controls = [
            _functions(statement.series[k], z) if k in statement.series else z for k, z in enumerate(statement.controls)
        ]
        roles: list[tuple[str, list[Any], Any]] = [
            ("state", list(map(list, zip(*self._trajectory, strict=True))), None),
            ("control", controls, kept),
            ("multiplier", list(map(list, zip(*self._multipliers, strict=True))), None),
            ("state_bound_multiplier", self.state_bound_multipliers, None),
            ("bound_multiplier", self.bound_multipliers, kept),
        ]
        panels, shared = [], list[Field]()
        for stem, entries, dofs in roles:
            present = [each for each in entries if each is not None]
            fields = named_fields(stem, [listed(each)[0] if each is not None else None for each in entries], dofs)
            for field, entry in zip(fields, present, strict=True):
                if isinstance(entry, list):
                    panels += write_sequences(
                        folder, field, entry, statement.schedule, shown=stem in ("state", "control")
                    )
                else:
                    shared.append(field)
        return panels + write_field_list(folder, shared)


def _functions(series: Series, like: fem.Function) -> list[fem.Function]:
    """Return the entries of a Series, as Functions on a real element if they are Constants."""
    if isinstance(series.f, fem.Function):
        return list(series)
    functions = [like.copy() for _ in series]
    for function, entry in zip(functions, series, strict=True):
        function.x.array[:] = np.resize(entry.value, function.x.array.size)
    return functions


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
        constraints: Limits on scalars, whose forms are summed over the steps.
        observations: Point misfits, whose values may have a row for each step, with NaN for a missing reading.

    Attributes:
        states: `states[n]` is the state at `times[n + 1]`.

    Raises:
        InputError: On all ranks, if the problem is not well formed or cannot fit in memory.
    """

    def __init__(
        self,
        *,
        residual: Residual,
        state: Functions,
        previous: fem.Function | Sequence[fem.Function | None],
        times: ArrayLike,
        control: Controls,
        initial: fem.Function | Sequence[fem.Function | None] | None = None,
        time: fem.Constant | None = None,
        step: fem.Constant | None = None,
        objective: ufl.Form | None = None,
        final_objective: Scalar | None = None,
        data: Series | Sequence[Series] | None = None,
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Any = None,
        state_bounds: Any = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
    ) -> None:
        self.previous, self.initial = previous, own_initial(previous, initial, listed(control))
        self.times, self.time, self.step, self.final_objective = times, time, step, final_objective
        super().__init__(
            residual=residual,
            state=state,
            control=control,
            objective=objective,
            data=data,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            observations=observations,
        )

    def _plan(self, series: list[Series]) -> tuple[Plan, Scalar | None]:
        plan = Plan(series, True, self.times, self.time, self.step, listed(self.previous), listed(self.initial))
        return plan, self.final_objective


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
        constraints: Limits on scalars, whose forms are summed over the experiments.
        observations: Point misfits, whose values may have a row for each experiment, with NaN for a missing reading.

    Attributes:
        states: `states[n]` is the state of experiment n.

    Raises:
        InputError: On all ranks, if the problem is not well formed or cannot fit in memory.
    """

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
        bounds: Any = None,
        state_bounds: Any = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
    ) -> None:
        self.shared_objective = shared_objective
        super().__init__(
            residual=residual,
            state=state,
            control=control,
            objective=objective,
            data=data,
            bcs=bcs,
            bounds=bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            observations=observations,
        )

    def _plan(self, series: list[Series]) -> tuple[Plan, Scalar | None]:
        return Plan(series), self.shared_objective
