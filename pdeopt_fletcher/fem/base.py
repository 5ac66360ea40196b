"""What the public problems share: the arguments that can be edited, and the protocols that the solver uses."""

import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from types import EllipsisType, NoneType
from typing import Any, ClassVar, Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.arrays import digest_of
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Chart, Conditions, Counts, Duals, Needs, Structure
from pdeopt_fletcher.core.spelling import Editable, Suits, one, some
from pdeopt_fletcher.core.stages import Allowance
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.dofs import blank_like
from pdeopt_fletcher.fem.discrete import trajectory
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.box import Box
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.dof_bounds import is_by_cells
from pdeopt_fletcher.fem.discrete.linearization import ActionLinearization, BlockLinearization
from pdeopt_fletcher.fem.discrete.matrices import Matrices
from pdeopt_fletcher.fem.discrete.structure import component_places, describe, field_places
from pdeopt_fletcher.fem.discrete.terms import faulty_terms
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.output.constants import constant_controls
from pdeopt_fletcher.fem.output.portable import Records
from pdeopt_fletcher.fem.output.sequences import Entry, Role, Shown, entries_of, fields_of, write_fields
from pdeopt_fletcher.fem.output.sketch import Sketch
from pdeopt_fletcher.fem.output.trajectory import export_unknowns, restore_unknowns
from pdeopt_fletcher.fem.statement import known
from pdeopt_fletcher.fem.statement.arguments import Control, Given, Objective, Plan, listed
from pdeopt_fletcher.fem.statement.bounds import Bounds, Pair, could_be_bounds, has_side, pair_up, warn_if_not_binding
from pdeopt_fletcher.fem.statement.constraint import Constraint, summary_rows
from pdeopt_fletcher.fem.statement.presence import check_presence
from pdeopt_fletcher.fem.statement.residual import Residual
from pdeopt_fletcher.fem.statement.series import Series, short_text, values_of, without_series
from pdeopt_fletcher.fem.statement.statement import Statement

type Functions = fem.Function | Sequence[fem.Function]
type Controls = Series | Control | Sequence[Series | Control]

_built = itertools.count()


def _copied[T](value: T | Sequence[T]) -> T | list[T]:
    return list(value) if isinstance(value, list | tuple) else value  # type: ignore[return-value]


def _of_fields(statement: Statement, of_states: list[Pair], of_controls: list[Pair]) -> list[Pair]:
    """Return the bounds of all fields, given those of the user's."""
    free = (
        pair_up(None, len(statement.states) - len(of_states)),
        pair_up(None, len(statement.controls) - len(of_controls)),
    )
    return of_states + free[0] + of_controls + free[1]


@dataclass(frozen=True, eq=False)
class Solution:
    """What a successful solve leaves beside the values of the unknowns.

    Attributes:
        stamp: Tells the problem and its unknowns as they then stood.
    """

    options: object
    duals: Duals | None
    stamp: object


class ProblemBase(Editable):
    """N ≥ 1 stages of one set of forms. `ControlProblem` describes the arguments. Its methods are collective."""

    constraint_name, objective_name = "the residual", "the objective"
    _first_rules = False
    chart: Chart | None = None
    _editable: ClassVar[dict[str, Suits]] = {
        "residual": some(ufl.Form, ufl.equation.Equation),
        "state": some(fem.Function),
        "control": some(fem.Function, fem.Constant, Series),
        "controls": some(fem.Function, fem.Constant, Series),
        "bcs": some(fem.DirichletBC, NoneType),
        "bounds": could_be_bounds,
        "state_bounds": could_be_bounds,
        "constraints": some(Constraint, NoneType),
        "observations": some(PointObservations, NoneType),
        "linear_constraints": lambda value: all(one(ufl.Form)(next(iter(listed(each)), 0)) for each in listed(value)),
    }

    def __init__(
        self,
        *,
        residual: Residual,
        state: Functions,
        control: Controls,
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None,
        bounds: Bounds,
        state_bounds: Bounds,
        constraints: Constraint | Sequence[Constraint] | None,
        observations: PointObservations | Sequence[PointObservations] | None,
        linear_constraints: Sequence[tuple[ufl.Form, float]],
    ) -> None:
        self.residual, self.state = _copied(residual), _copied(state)
        self.controls = listed(control)
        self.bcs, self.observations = listed(bcs), listed(observations)
        self.constraints, self.linear_constraints = listed(constraints), listed(linear_constraints)
        self._bounds: Bounds = None
        self._state_bounds = state_bounds
        self._trajectory: list[list[fem.Function]] = []
        self._multipliers: list[list[fem.Function]] = []
        self._discrete: Discretization | None = None
        self._box: Box | None = None
        self._duals: Duals | None = None
        self.solution: Solution | None = None
        self._discretize()
        self._set_bounds(bounds, state_bounds)

    def __repr__(self) -> str:
        roles = {"state": listed(self.state), "control": listed(self.controls)}
        parts = [
            f"{role} {' and '.join(map(short_text, each[:2]))}{' …' * (len(each) > 2)}"
            for role, each in roles.items()
            if each
        ]
        if self._trajectory and len(self._trajectory) > 1:
            parts.insert(0, f"{len(self._trajectory):,} stages")
        parts += ["bounded"] * has_side([self._bounds, self._state_bounds])
        parts += [f"{count} constraint{'s' * (count > 1)}" for count in [len(listed(self.constraints))] if count]
        return f"{type(self).__name__}({', '.join(parts + ['closed'] * (self._discrete is None))})"

    def _stages(self) -> tuple[Plan, Objective]:
        """Return the arguments in which the classes differ, as they now stand."""
        raise NotImplementedError

    @property
    def control(self) -> Series | Control | list[Series | Control]:
        """The control, or the list of them if there are several."""
        controls = listed(self.controls)
        return controls[0] if len(controls) == 1 else self.controls

    @control.setter
    def control(self, control: Controls) -> None:
        self.controls = listed(control)

    @property
    def mesh(self) -> Mesh:
        """The state's mesh."""
        states = [state for state in listed(self.state) if isinstance(state, fem.Function)]
        return (states or self._multipliers[0])[0].function_space.mesh

    @property
    def comm(self) -> MPI.Intracomm:
        """The ranks that share the mesh."""
        return self.mesh.comm

    @comm.setter
    def comm(self, _: MPI.Intracomm) -> None:
        raise InputError("a problem lives on the ranks of its mesh: create the mesh on that communicator")

    @property
    def bounds(self) -> Bounds:
        """One `(lower, upper)` pair for each control. Setting it is collective."""
        return self._bounds

    @bounds.setter
    def bounds(self, bounds: Bounds) -> None:
        self._set_bounds(bounds, ...)

    @property
    def state_bounds(self) -> Bounds:
        """One `(lower, upper)` pair for each state. Setting it is collective."""
        return self._state_bounds

    @state_bounds.setter
    def state_bounds(self, bounds: Bounds) -> None:
        self._set_bounds(..., bounds)

    def _set_bounds(self, on_controls: Bounds | EllipsisType, on_states: Bounds | EllipsisType) -> None:
        """Check and keep new bounds. An ellipsis leaves those as they are."""
        given, problem = self._given(), self.discretization
        roles = {"state": (listed(given.state), on_states), "control": (given.controls, on_controls)}
        new = {
            role: pair_up(bounds if given.plan.steady else without_series(bounds), len(fields), role)
            for role, (fields, bounds) in roles.items()
            if bounds is not ...
        }
        if problem.statement.stands_for(given):  # otherwise the next solve checks them
            pairs = [new.get(role) or pair_up(None, len(fields)) for role, (fields, _) in roles.items()]
            known.refuse_unknowns(problem.statement, self._trajectory, every := _of_fields(problem.statement, *pairs))
            Box(every, problem.statement, problem.layout, with_data=False)
        for role, each in new.items():
            for field, pair in zip(roles[role][0], each, strict=True):
                if isinstance(field, fem.Function) and has_side(pair):
                    warn_if_not_binding(field, role)
        self._bounds, self._state_bounds = new.get("control", self._bounds), new.get("state", self._state_bounds)

    @property
    def discretization(self) -> Discretization:
        """The compiled forms of the latest solve. Not part of the public interface."""
        if self._discrete is None:
            raise InputError("the problem has been closed")
        return self._discrete

    def close(self) -> None:
        """Release the compiled forms and their communicators. The Functions keep their values."""
        self._discrete = self._box = self.solution = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _given(self) -> Given:
        plan, objective = self._stages()
        return Given(
            objective,
            _copied(self.residual),
            _copied(self.state),
            controls=listed(self.controls if plan.steady else without_series(self.controls)),
            plan=plan,
            bcs=listed(self.bcs),
            observations=listed(self.observations),
            linear_constraints=listed(self.linear_constraints),
            constraints=listed(self.constraints),
            bounds_state=has_side(self._state_bounds),
            first_rules=self._first_rules,
        )

    def _discretize(self) -> None:
        # Each earlier problem holds its mesh and some thirty of MPI's two thousand communicators in UFL's reference
        # cycles, and Python's own collector may not get to them for hundreds of problems.
        if next(_built):
            gc.collect()
        statement = Statement(self._given())
        known.refuse_unknowns(statement, self._trajectory)
        check_presence(statement)
        self._discrete, states, schedule = Discretization(statement), statement.states, statement.schedule
        self._components = component_places(self._discrete)
        self._box = None
        spaces = [[id(each.function_space) for each in functions] for functions in self._multipliers]
        if spaces != [[id(state.function_space) for state in states]] * schedule.count:
            names = ["multiplier" + str(k) * (len(listed(self.state)) > 1) for k in range(len(states))]
            self._multipliers = [list(map(blank_like, states, names)) for _ in range(schedule.count)]
            self._trajectory = [] if schedule.plan.steady else schedule.first_trajectory()
        self._trajectory = [states] if schedule.plan.steady else self._trajectory
        multipliers = self._as_given(self._multipliers)
        self.multiplier = multipliers[0] if schedule.plan.steady else multipliers
        self._store_duals(None)

    def _as_given(self, stages: trajectory.Trajectory) -> list[Functions]:
        count, single = len(listed(self.state)), isinstance(self.state, fem.Function)
        return [functions[0] if single else list(functions[:count]) for functions in stages]

    def current(self) -> Discretization:
        """Return the discretisation of the problem as it now stands. Not part of the public interface."""
        if not self.discretization.statement.stands_for(self._given()):
            self._discretize()
        return self.discretization

    def _pairs(self) -> list[Pair]:
        statement = self.discretization.statement
        given = statement.given
        roles = (("state", self._state_bounds, listed(given.state)), ("control", self._bounds, given.controls))
        pairs = (pair_up(bounds if has_side(bounds) else None, len(fields), role) for role, bounds, fields in roles)
        return _of_fields(statement, *pairs)

    # The mathematics, as in pdeopt_fletcher.core.model. Every use of it begins with `structure`.

    def structure(self) -> Structure:
        problem = self.current()
        statement, pairs = problem.statement, self._pairs()
        known.refuse_unknowns(statement, self._trajectory, pairs)
        known.refuse_unlisted_sides(statement, pairs)
        known.require_same_numbers(statement.schedule, known.known_values(statement, pairs))
        start = trajectory.read_start(problem, self._trajectory)
        with self._keeping_values():
            problem.read_data()
            self._box = self.read_box()
            structure = describe(problem, start, self._box, self._components)
        assert structure.state is not None
        self._state_structure = structure.state
        return structure

    def objective_at(self, x: PETSc.Vec) -> float:
        value, where = self.discretization.objective(x.array_r)
        self.objective_name = f"the objective{where}"
        return value

    def limits_at(self, x: PETSc.Vec) -> np.ndarray:
        return self.discretization.limits(x.array_r)

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self.constraint_name = f"the residual{self.discretization.residual(x.array_r, out.array)}"

    def linearizations(
        self, workspace: Workspace, counts: Counts, needs: Needs, copies: int
    ) -> list[BlockLinearization]:
        problem, state = self.discretization, self._state_structure
        matrices = Matrices(workspace, problem.stage, state.stages.allowance if needs.assembled else Allowance())
        affine = problem.affine = AffineTerms(matrices)
        workspace.at_exit(lambda: setattr(problem, "affine", None))
        kind = BlockLinearization if needs.assembled else ActionLinearization
        first = kind(problem, state, matrices, affine, counts, None)
        return [first, *(kind(problem, state, matrices, affine, counts, first) for _ in range(copies - 1))]

    def components(self) -> list[np.ndarray]:
        return [places for field in self._components for places in field]

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        return self.discretization.plain_conditions(x, y, multipliers)

    def avoid_short_cuts(self) -> None:
        if affine := self.discretization.affine:
            affine.in_use = False

    # What a run needs beside it, as in pdeopt_fletcher.run.protocol.

    def prepare(self, needs: Needs) -> None:
        self.discretization.forms.compile(needs)

    def working(self) -> AbstractContextManager[None]:
        return nullcontext()

    def shown(self) -> AbstractContextManager[None]:
        return nullcontext()

    @contextmanager
    def preserved(self) -> Iterator[None]:
        self.current()
        with self._keeping_values():
            yield

    @contextmanager
    def _keeping_values(self) -> Iterator[None]:
        problem = self.discretization
        holders = {id(each): each for each in (*problem.statement.schedule.holders, *problem.layout.fields)}
        copies = [(values_of(holder), values_of(holder).copy()) for holder in holders.values()]
        try:
            yield
        finally:
            for target, values in copies:
                target[...] = values

    def signature(self) -> object:
        statement = self.discretization.statement
        if not statement.stands_here_for(self._given()):
            return None
        return digest_of(known.numbers_in(each) for _, each in self.known_values())

    def corrects_bounds(self) -> bool:
        pairs = zip(self._pairs(), self.discretization.statement.fields, strict=True)
        return any(is_by_cells(side, field) for pair, field in pairs for side in pair)

    def fields(self) -> dict[str, np.ndarray]:
        statement, names = self.discretization.statement, []
        counts = len(listed(statement.given.state)), len(statement.given.controls)
        for role, fields, count in zip(
            ("state", "control"), (statement.states, statement.controls), counts, strict=True
        ):
            names += [f"the {role}"] if count == 1 else [f"{role} {k} ({f.name})" for k, f in enumerate(fields[:count])]
            names += [f"the {field.name}" for field in fields[count:]]
        return dict(zip(names, field_places(self.discretization), strict=True))

    def faulty_terms(self, of: int | None, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        return faulty_terms(self.discretization, of, degree, x.array_r, s.array_r, y.array_r)

    def store(
        self, x: np.ndarray, y: np.ndarray | None = None, duals: Duals | None = None
    ) -> tuple[None, Functions | list[Functions]]:
        problem = self.discretization
        if problem.statement.limits:
            for constraint, value in problem.statement.by_constraint(problem.limits(x)):
                constraint.value = value
        if y is not None:
            trajectory.write_multipliers(problem.layout, y, self._multipliers)
        if y is not None or duals is not None:
            self._store_duals(duals)
        trajectory.write_solution(problem, x, self._trajectory)
        return None, self.multiplier

    def _store_duals(self, duals: Duals | None) -> None:
        problem, densities = self.discretization, dict[int, list[fem.Function]]()
        statement, first, self._duals = problem.statement, len(problem.statement.states), duals
        for constraint in statement.given.constraints:
            constraint.multiplier = None
        if duals is not None and self._box:
            for constraint, multiplier in statement.by_constraint(duals.limits):
                constraint.multiplier = multiplier
            densities = self._box.multipliers(duals.bounds, problem.masses)
        entries = [self._by_stage(k, densities[k]) if k in densities else None for k in range(len(statement.fields))]
        self.state_bound_multipliers = entries[: len(listed(statement.given.state))]
        self.bound_multipliers = entries[first : first + len(statement.given.controls)]

    def _by_stage(self, field: int, functions: list[fem.Function]) -> Entry:
        """Return the list for a field that the user sees stage by stage, and otherwise its one Function."""
        statement = self.discretization.statement
        control = field - len(statement.states)
        varies = control in statement.series or (control < 0 and not statement.given.plan.steady)
        return functions if varies else functions[0]

    def as_first_released(self) -> Self | None:
        return None

    def conclude(self, options: object | None) -> None:
        self.solution = None if options is None else Solution(options, self._duals, self.stamp())

    def stamp(self) -> object:
        """Return what changes with the problem, its data or its unknowns on this rank. Not part of the interface."""
        if (signature := self.signature()) is None:
            return object()
        return self.discretization.serial, signature, digest_of(self._owned_values())

    def _owned_values(self) -> Iterator[np.ndarray]:
        statement, kept = self.discretization.statement, self.discretization.layout.kept
        for functions in self._trajectory:
            yield from (each.x.array[dofs] for each, dofs in zip(functions, kept, strict=False))
        for k, control in enumerate(statement.given.controls):
            yield from map(values_of, statement.series.get(k, [control]))

    def unknowns(self) -> np.ndarray:
        """Return the local x that the problem holds. Not part of the public interface."""
        return trajectory.read_start(self.discretization, self._trajectory)

    def hold(self, x: np.ndarray) -> None:
        """Invert `unknowns`, and leave all else that a solve has stored. Not part of the public interface."""
        trajectory.write_solution(self.discretization, x, self._trajectory)

    @contextmanager
    def restored_on_error(self, constant: fem.Constant) -> Iterator[None]:
        """Return a block after whose failure the problem and a Constant are as before. Not part of the interface."""
        statement, before = self.discretization.statement, dict(vars(self))
        holders = [
            constant,
            *statement.given.controls,
            *(each for series in statement.series.values() for each in series),
        ]
        holders += [*statement.states, *(each for stage in (*self._trajectory, *self._multipliers) for each in stage)]
        values = [values_of(each).copy() for each in holders]
        limits = [(each, each.value, each.multiplier) for each in statement.given.constraints]
        try:
            yield
        except BaseException:
            vars(self).update(before)
            for holder, own in zip(holders, values, strict=True):
                values_of(holder)[...] = own
            for each, *figures in limits:
                each.value, each.multiplier = figures
            raise

    def known_values(self) -> Iterator[tuple[str, object]]:
        """Yield the data, each with words for its place. Not part of the public interface."""
        return known.known_values(self.discretization.statement, self._pairs())

    def read_box(self) -> Box:
        """Return the bounds, for data that have been read. Not part of the public interface."""
        return Box(self._pairs(), self.discretization.statement, self.discretization.layout)

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.store(x)
        with self._keeping_values():
            return export_unknowns(self.discretization, x)

    def restore(self, records: Records) -> np.ndarray:
        return restore_unknowns(self.discretization, records)

    def constraint_values(self) -> list[dict[str, object]]:
        statement = self.discretization.statement
        pairs = enumerate(zip(statement.given.constraints, statement.limits, strict=True))
        return [row for k, (constraint, limits) in pairs for row in summary_rows(constraint, k, len(limits))]

    def control_values(self) -> list[dict[str, Any]]:
        return constant_controls(self.discretization.statement)

    def write_fields(self, folder: Path) -> None:
        write_fields(folder, self._shown(), self.discretization.statement.schedule)

    def sketch(self) -> Callable[[], list[Any]]:
        return Sketch(self._shown(), self.discretization.statement.schedule)

    def _shown(self) -> list[Shown]:
        statement = self.discretization.statement
        kept = self.discretization.layout.kept[len(statement.states) :]
        states, multipliers = (
            [
                self._by_stage(k, [functions[k] for functions in stages])
                for k in range(len(listed(statement.given.state)))
            ]
            for stages in (self._trajectory, self._multipliers)
        )
        controls = [
            entries_of(statement.series[k], z) if k in statement.series else z
            for k, z in enumerate(statement.controls[: len(statement.given.controls)])
        ]
        roles: list[Role] = [
            ("state", states, None),
            ("control", controls, kept),
            ("multiplier", multipliers, None),
            ("state_bound_multiplier", self.state_bound_multipliers, None),
            ("bound_multiplier", self.bound_multipliers, kept),
        ]
        return list(fields_of(roles))
