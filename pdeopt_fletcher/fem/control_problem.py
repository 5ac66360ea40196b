"""A PDE-constrained problem stated in UFL."""

import copy
import gc
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import EllipsisType
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Conditions, Counts, Duals, Needs, Structure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.discrete.box import Box
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.problem import DiscreteProblem
from pdeopt_fletcher.fem.discrete.terms import faulty_terms
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.output.fields import named_fields, write_field_list
from pdeopt_fletcher.fem.output.portable import export_fields, restore_fields
from pdeopt_fletcher.fem.statement.bounds import Bounds, Pair, pair_up, warn_if_not_binding
from pdeopt_fletcher.fem.statement.constraint import Constraint, constraint_name, sides
from pdeopt_fletcher.fem.statement.integrals import Scalar
from pdeopt_fletcher.fem.statement.residual import Residual
from pdeopt_fletcher.fem.statement.statement import Control, Given, Statement, listed

_built = itertools.count()


def collect_earlier_problems() -> None:
    """Free what earlier problems left in UFL's reference cycles.

    Each holds its mesh and some thirty of MPI's two thousand communicators, and Python's own
    collector may not get to them for hundreds of problems.
    """
    if next(_built):
        gc.collect()


def _copied(value: object) -> Any:
    return list(value) if isinstance(value, list | tuple) else value


def _has_side(bounds: object) -> bool:
    return any(side is not None for pair in listed(bounds) for side in listed(pair))


class ControlProblem:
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

    constraint_name, objective_name = "the residual", "the objective"
    _first_rules = False

    def __init__(
        self,
        *,
        objective: Scalar | None,
        residual: Residual,
        state: fem.Function | Sequence[fem.Function],
        control: Control | Sequence[Control],
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Bounds = None,
        state_bounds: Bounds = None,
        constraints: Constraint | Sequence[Constraint] | None = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
        linear_constraints: Sequence[tuple[ufl.Form, float]] = (),
    ) -> None:
        self.objective = objective
        self.residual: Any = _copied(residual)
        self.state: Any = _copied(state)
        self.controls, self.bcs, self.observations = listed(control), listed(bcs), listed(observations)
        self.constraints, self.linear_constraints = listed(constraints), listed(linear_constraints)
        self._bounds: list[Any] = []
        self._state_bounds: list[Any] = listed(state_bounds)
        self._discrete: DiscreteProblem | None = None
        self._discretize()
        self._set_bounds(bounds, state_bounds)

    @property
    def control(self) -> Control | list[Control]:
        """The control, or the list of them if there are several."""
        controls = listed(self.controls)
        return controls[0] if len(controls) == 1 else self.controls

    @control.setter
    def control(self, control: Control | Sequence[Control]) -> None:
        self.controls = listed(control)

    @property
    def mesh(self) -> Mesh:
        """The state's mesh."""
        states = [state for state in listed(self.state) if isinstance(state, fem.Function)]
        return (states or listed(self.multiplier))[0].function_space.mesh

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
        given, problem = self._given(), self._problem
        roles = {"state": (listed(given.state), on_states), "control": (given.controls, on_controls)}
        new = {
            role: pair_up(bounds, len(fields), role) for role, (fields, bounds) in roles.items() if bounds is not ...
        }
        if problem.statement.stands_for(given):  # otherwise the next solve checks them
            pairs = [new.get(role) or pair_up(None, len(fields)) for role, (fields, _) in roles.items()]
            Box(pairs[0] + pairs[1], problem.statement, problem.unknowns)
        for role, each in new.items():
            for field, pair in zip(roles[role][0], each, strict=True):
                if isinstance(field, fem.Function) and _has_side(pair):
                    warn_if_not_binding(field, role)
        self._bounds, self._state_bounds = new.get("control", self._bounds), new.get("state", self._state_bounds)

    @property
    def discretization(self) -> Discretization:
        """The compiled forms of the latest solve. Not part of the public interface."""
        return self._problem.discretization

    def close(self) -> None:
        """Release the compiled forms and their communicators. The Functions keep their values."""
        self._discrete = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _problem(self) -> DiscreteProblem:
        if self._discrete is None:
            raise InputError("the problem has been closed")
        return self._discrete

    def _given(self) -> Given:
        return Given(
            self.objective,
            _copied(self.residual),
            _copied(self.state),
            controls=listed(self.controls),
            bcs=listed(self.bcs),
            observations=listed(self.observations),
            linear_constraints=listed(self.linear_constraints),
            constraints=listed(self.constraints),
            bounds_state=_has_side(self._state_bounds),
            first_rules=self._first_rules,
        )

    def _discretize(self) -> None:
        collect_earlier_problems()
        earlier, self._discrete = self._discrete, DiscreteProblem(Statement(self._given()))
        statement = self._discrete.statement
        known = {} if earlier is None else dict(enumerate(listed(self.multiplier)))
        multipliers = [
            known[k]
            if k in known and known[k].function_space is state.function_space
            else fem.Function(state.function_space, name="multiplier" + str(k) * (len(statement.states) > 1))
            for k, state in enumerate(statement.states)
        ]
        self.multiplier: Any = multipliers if isinstance(statement.given.state, list) else multipliers[0]
        self._store_duals(None)

    def _follow_edits(self) -> None:
        if not self._problem.statement.stands_for(self._given()):
            self._discretize()

    def _pairs(self) -> list[Pair]:
        statement = self._problem.statement
        roles = (("state", self._state_bounds, statement.states), ("control", self._bounds, statement.controls))
        return [
            pair
            for role, bounds, fields in roles
            for pair in pair_up(bounds if _has_side(bounds) else None, len(fields), role)
        ]

    # The mathematics, as in pdeopt_fletcher.core.model. Every use of it begins with `structure`.

    def structure(self) -> Structure:
        self._follow_edits()
        return self._problem.structure(self._pairs())

    def objective_at(self, x: PETSc.Vec) -> float:
        return self._problem.objective_at(x)

    def limits_at(self, x: PETSc.Vec) -> np.ndarray:
        return self._problem.limits_at(x.array_r)

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._problem.constraints_at(x, out)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        return self._problem.linearizations(workspace, counts, needs, copies)

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        return self._problem.plain_conditions(x, y, multipliers)

    def avoid_short_cuts(self) -> None:
        self._problem.avoid_short_cuts()

    # What a run needs beside it, as in pdeopt_fletcher.run.protocol.

    def prepare(self, needs: Needs) -> None:
        self.discretization.forms.compile(needs)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        self._follow_edits()
        copies = [(field, field.x.array.copy()) for field in self.discretization.forms.fields]
        try:
            yield
        finally:
            for field, values in copies:
                field.x.array[:] = values

    def fields(self) -> dict[str, Any]:
        statement, names = self._problem.statement, []
        for role, fields in (("state", statement.states), ("control", statement.controls)):
            names += [f"the {role}"] if len(fields) == 1 else [f"{role} {k} ({f.name})" for k, f in enumerate(fields)]
        return dict(zip(names, self._problem.unknowns.slices, strict=True))

    def components(self) -> list[np.ndarray]:
        return [places for field in self._problem.components for places in field]

    def faulty_terms(self, of: int | None, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        problem, statement = self.discretization, self._problem.statement
        problem.unknowns.states.load(y.array_r, problem.forms.multipliers)
        if of is None:
            forms = problem.forms.weighted_residual
        else:
            forms = [statement.objective] if of == 0 else []
            forms += [form for outer in statement.functionals.outers[of : of + 1] for form in statement.forms_of(outer)]
        problem.unknowns.load(s.array_r, problem.forms.direction)
        steps = zip(problem.forms.fields, problem.forms.direction, strict=True)
        moving = {field for field, step in steps if anywhere(self.comm, step.x.array.any())}

        def total(form: fem.Form, point: np.ndarray) -> float:
            problem.load(point)
            return sums(self.comm, fem.assemble_scalar(form))[0]

        arguments = degree, x.array_r, s.array_r, moving, total
        return [term for form in forms for term in faulty_terms(problem.forms, form, *arguments)]

    def store(self, x: np.ndarray, y: np.ndarray | None = None, duals: Duals | None = None) -> tuple[None, Any]:
        problem = self._problem
        problem.discretization.load(x)
        problem.statement.write_constants()
        if constraints := problem.statement.given.constraints:
            for constraint, value in zip(constraints, problem.limits_at(x).tolist(), strict=False):
                constraint.value = value
        if y is not None:
            problem.unknowns.states.load(y, listed(self.multiplier))
        if y is not None or duals is not None:
            self._store_duals(duals)
        return None, self.multiplier

    def _store_duals(self, duals: Duals | None) -> None:
        statement = self._problem.statement
        for k, constraint in enumerate(statement.given.constraints):
            constraint.multiplier = None if duals is None else float(duals.limits[k])
        densities = [None] * len(statement.fields) if duals is None else self._densities(duals)
        self.state_bound_multipliers = densities[: len(statement.states)]
        self.bound_multipliers = densities[len(statement.states) :]

    def _densities(self, duals: Duals) -> list[Any]:
        problem = self._problem
        assert problem.box is not None
        return problem.box.multipliers(duals.bounds, problem.masses)

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.store(x)
        return export_fields(self.discretization.forms.fields)

    def restore(self, records: Callable[[], Any]) -> np.ndarray:
        copies = [fem.Function(field.function_space) for field in self.discretization.forms.fields]
        restore_fields(copies, records)
        return self._problem.unknowns.read(copies)

    def as_first_released(self) -> Self | None:
        statement = self._problem.statement
        if statement.integrals or statement.ties or len(statement.states) > 1 or _has_side(self._state_bounds):
            return None
        twin = copy.copy(self)
        twin._first_rules = True
        with warnings.catch_warnings(action="ignore"):  # this problem has given them
            twin._discretize()
        return twin

    def constraint_values(self) -> list[dict[str, Any]]:
        rows = []
        for k, each in enumerate(self._problem.statement.given.constraints):
            lower, upper = (side if math.isfinite(side) else None for side in sides(each, constraint_name(each, k)))
            name = f"constraint {k}" if each.name is None else str(each.name)
            rows.append(
                {"name": name, "value": each.value, "lower": lower, "upper": upper, "multiplier": each.multiplier}
            )
        return rows

    def write_fields(self, folder: Path) -> list[Any]:
        statement, kept = self._problem.statement, self._problem.unknowns.controls.kept
        fields = named_fields("state", statement.states) + named_fields("control", statement.controls, kept)
        fields += named_fields("multiplier", listed(self.multiplier))
        fields += named_fields("state_bound_multiplier", self.state_bound_multipliers)
        fields += named_fields("bound_multiplier", self.bound_multipliers, kept)
        return write_field_list(folder, fields)
