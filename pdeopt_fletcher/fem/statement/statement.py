"""What the user stated: checked, classified, and rewritten as the forms of one stage in whole Functions."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt_fletcher.core.arrays import digest_of
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Limits
from pdeopt_fletcher.core.parallel import anywhere, require_agreement, shared_errors
from pdeopt_fletcher.fem.assembly.dofs import real_values
from pdeopt_fletcher.fem.assembly.ties import find_ties
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.statement import validation
from pdeopt_fletcher.fem.statement.arguments import Given, listed
from pdeopt_fletcher.fem.statement.constraint import Constraint, constraint_name, sides, stages_of
from pdeopt_fletcher.fem.statement.functionals import Functional, Functionals, Term
from pdeopt_fletcher.fem.statement.integrals import Integral, Outer, Scalar, has_integrals
from pdeopt_fletcher.fem.statement.kinds import Kind, Kinds
from pdeopt_fletcher.fem.statement.residual import read_residual
from pdeopt_fletcher.fem.statement.rewriting import Expression, leaves, replace_leaves, rewrite, substitute, terminals
from pdeopt_fletcher.fem.statement.schedule import Schedule
from pdeopt_fletcher.fem.statement.tags import check_tags


class Statement:
    """A problem with no views, trial functions or unknown Constants left in its forms. Collective.

    Attributes:
        controls: One Function for each control. For a Constant it is a stand-in on a real element.
        fields: The states, then the controls.
        series: For each control that is a Series, that Series.
        lagged: For each of them that has a `previous`, the Function that stands for it.
        earlier: The user's objects that stand for the unknowns of the stage before.
        changing: All that may differ between stages, as it stands in the forms.
        residual: The equations of each state.
        running: The part of the objective that is summed over the stages. Its form may be empty.
        once: The part that is added in the last stage, if that is a form.
        functionals: That part if it is not a form, and the constraints.
        limits: The functionals of each `Constraint`.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    def __init__(self, given: Given) -> None:
        validation.require_real_scalars()
        self.given, self.observations, own_states, addition = (
            given,
            given.observations,
            listed(given.state),
            given.addition,
        )
        self.states = own_states + (addition.states if addition else [])
        controls = given.controls + ([addition.control] if addition else [])
        validation.check_states(self.states)
        validation.check_controls(controls, self.states)
        self.mesh: Mesh = self.states[0].function_space.mesh
        self.comm = self.mesh.comm
        _check_lists(self.comm, given)
        schedule = self.schedule = Schedule(given.plan, self.states, given.bcs + (addition.bcs if addition else []))
        self.series = {k: each for k, z in enumerate(given.controls) for each in given.plan.controls if each.f is z}
        lagged = {k: holder for k, each in self.series.items() for holder in each.holders[1:]}
        self.earlier = [*schedule.previous.values(), *lagged.values()]
        constants = [z for z in (*given.controls, *self.earlier) if isinstance(z, fem.Constant)]
        self._stand_ins = {z: _stand_in(z, self.mesh) for z in constants}
        self.controls: list[fem.Function] = [self._stand_ins.get(z, z) for z in controls]
        self.fields = [*self.states, *self.controls]
        self.lagged: dict[int, fem.Function] = {k: self._stand_ins.get(each, each) for k, each in lagged.items()}
        self.changing = [self._stand_ins.get(holder, holder) for holder in schedule.holders]
        self._unknowns = [*self.fields, *schedule.previous.values(), *self.lagged.values()]
        self._kinds = Kinds(self._unknowns)
        self.ties = find_ties(self.states, schedule.conditions, given.controls)
        self.residual = read_residual(given.residual, own_states, self._read_form) if own_states else []
        self.residual += addition.residual if addition else []
        self.functionals = Functionals(self._read_functional)
        self.running, self.once = self._read_objective()
        self.limits = [self._read_constraint(each, k) for k, each in enumerate(given.constraints)]
        self.linear_constraints = [self._read_linear(entry) for entry in given.linear_constraints]
        self._objects, self._digest = given.objects(), digest_of(self._editable_arrays())

    def stands_for(self, given: Given) -> bool:
        """Tell whether nothing has changed but the values of Functions and Constants. Collective."""
        return not anywhere(self.comm, not self.stands_here_for(given))

    def stands_here_for(self, given: Given) -> bool:
        """Tell the same of this rank alone."""
        objects = given.objects()
        same = len(objects) == len(self._objects) and all(a is b for a, b in zip(objects, self._objects, strict=True))
        return same and digest_of(self._editable_arrays()) == self._digest

    @property
    def plain_terms(self) -> list[Term]:
        """The terms that are added to the objective as they are."""
        return [term for term in (self.running, self.once) if not term.form.empty()]

    @property
    def objective_terms(self) -> list[Term]:
        """Those, and the integrals in the objective."""
        return self.plain_terms + self.functionals.terms_of(self.functionals.objective)

    @property
    def terms(self) -> list[Term]:
        """The plain terms, and all integrals."""
        return self.plain_terms + self.functionals.integrals

    @property
    def scalar_forms(self) -> list[ufl.Form]:
        """The forms of all terms and of the linear constraints, each once."""
        terms = [*self.terms, *(term for term, _ in self.linear_constraints)]
        return list({id(term.form): term.form for term in terms}.values())

    def control_name(self, index: int) -> str:
        """Name a control for a message."""
        return validation.control_name(self.given.controls, index) if index < len(self.given.controls) else "the shape"

    def field_name(self, index: int) -> str:
        """Name a state or a control for a message."""
        count = len(self.states)
        return validation.state_name(self.states, index) if index < count else self.control_name(index - count)

    def _sources(self) -> dict[fem.Function, fem.Function]:
        schedule, controls = self.schedule, set(self.controls)
        initial = {schedule.previous[k]: each for k, each in schedule.initial.items() if each in controls}
        return initial | {each: self.controls[k] for k, each in self.lagged.items()}

    def in_controls(self, form: ufl.Form) -> ufl.Form:
        """Write a form with each control in the place of whatever takes its values."""
        return substitute(form, self._sources())

    def fields_in(self, forms: Iterable[ufl.Form]) -> set[fem.Function]:
        """Return the Functions in some forms, and the fields whose values those take."""
        present = {function for form in forms for function in form.coefficients()}
        earlier = [*self._sources().items(), *((each, self.states[k]) for k, each in self.schedule.previous.items())]
        return present | {field for each, field in earlier if each in present}

    def is_limited(self, field: fem.Function) -> bool:
        """Tell whether a Constraint contains a field."""
        return field in self.fields_in(term.form for term in self.functionals.terms_of(*self.functionals.limits))

    def read_limits(self) -> Limits:
        """Return the constraints with their sides as they stand, and then the linear constraints. Collective."""
        rows = [np.empty((0, 2))]
        for k, (constraint, limits) in enumerate(zip(self.given.constraints, self.limits, strict=True)):
            name = constraint_name(constraint, k)
            with shared_errors(self.comm):
                rows.append(sides(constraint, name, len(limits)))
            for stage, limit in enumerate(limits):
                limit.name = f"{name} in {self.schedule.name(stage)}" if len(limits) > 1 else name
        names = [limit.name for limit in self.functionals.limits]
        names += [f"linear constraint {k}" for k in range(len(self.linear_constraints))]
        table = np.vstack([*rows, *(np.full(2, value) for _, value in self.linear_constraints)])
        for side, values in zip(("lower", "upper"), table.T, strict=True):
            named = zip(names, values, strict=True)
            require_agreement(self.comm, {f"the {side} side of {name}": value for name, value in named})
        lower, upper = self.comm.bcast(table).T.copy()  # or round-off could lead the ranks different ways
        return Limits(names, lower, upper, self.functionals.has_affine_limits)

    def by_constraint(self, values: np.ndarray) -> Iterator[tuple[Constraint, float | np.ndarray]]:
        """Yield each `Constraint` with its part of some values on the limits."""
        parts = np.split(values, np.cumsum([len(limits) for limits in self.limits], dtype=int))
        for constraint, part in zip(self.given.constraints, parts, strict=False):
            yield constraint, part.copy() if constraint.stage == "each" else float(part[0])

    def leaves(self) -> Iterator[tuple[str, object]]:
        """Yield the Functions and Constants in the forms and the conditions, each with words for its place."""
        forms = [("the residual", form) for form in self.residual]
        forms += [("the objective", term.form) for term in self.plain_terms]
        forms += [("a linear constraint", term.form) for term, _ in self.linear_constraints]
        named = [("the objective", self.functionals.objective)]
        named += [(constraint_name(each, k), self.limits[k][0]) for k, each in enumerate(self.given.constraints)]
        for name, functional in named:
            forms += [(name, term.form) for term in self.functionals.terms_of(functional)]
            yield from ((name, constant) for constant in functional.outer.constants)
        yield from leaves_of(forms)
        yield from (("the mean of a MaternPrior", term.prior.mean) for term in self.terms if term.prior is not None)
        yield from self.schedule.dirichlet_values()

    def read_constants(self) -> None:
        """Copy the unknown Constants into their stand-ins."""
        for constant, function in self._stand_ins.items():
            function.x.array[:] = np.resize(constant.value, function.x.array.size)

    def write_constants(self) -> None:
        """Copy the stand-ins into the unknown Constants. Collective."""
        for constant, function in self._stand_ins.items():
            constant.value = real_values(function).reshape(constant.ufl_shape)

    def _read_form(self, form: ufl.Form, name: str) -> ufl.Form:
        form = read_form(form, name, self._unknowns, self._stand_ins, first_rules=self.given.first_rules)
        if not self.given.addition:
            return form
        with shared_errors(self.comm, f"cannot read {name}"):
            return self.given.addition.pull_back(form)

    def _read_functional(self, form: object, name: str) -> tuple[ufl.Form, Kind]:
        validation.check_functional(form, name)
        rewritten = self._read_form(form, name)
        return rewritten, self._kinds.of_form(rewritten)

    def _read_term(self, form: object, name: str, stages: range, *, needed: bool = False) -> Term:
        if not needed and (form is None or (isinstance(form, ufl.Form) and form.empty())):
            return Term(ufl.Form([]), stages, Kind.CONSTANT)
        rewritten, kind = self._read_functional(form, name)
        return Term(rewritten, stages, kind)

    def _read_objective(self) -> tuple[Term, Term]:
        given, name, every = self.given.objective, "the objective", range(self.schedule.count)
        if has_integrals(given.running):
            raise InputError(
                f"the objective is summed over the stages, so it must be a form; {given.once_name} and constraints "
                "may be functions of integral(...), or have a MaternPrior"
            )
        is_form = not has_integrals(given.once)
        self.functionals.append(name, Outer(ufl.zero() if is_form else self._read_scalar(given.once, name)), every[-1:])
        needed = is_form and self.given.plan.steady and not self.observations
        once = self._read_term(given.once if is_form else None, given.once_name, every[-1:], needed=needed)
        if self.given.addition:
            return Term(self.given.addition.guard, every, Kind.SMOOTH), once
        return self._read_term(given.running, name, every), once

    def _read_constraint(self, constraint: Constraint, index: int) -> list[Functional]:
        name = constraint_name(constraint, index)
        outer = Outer(self._read_scalar(constraint.form, name))
        return [self.functionals.append(name, outer, each) for each in stages_of(constraint, name, self.schedule.count)]

    def read_quantity(self, scalar: Scalar, name: str, stages: range) -> Functionals:
        """Read a scalar that is no part of the problem, as a `Constraint`'s would be. Collective."""
        functionals = Functionals(self._read_functional)
        functionals.append(name, Outer(self._read_scalar(scalar, name)), stages)
        if any(term.prior is not None for term in functionals.integrals):
            raise InputError(f"{name} cannot contain a MaternPrior")
        return functionals

    def _read_scalar(self, scalar: Scalar, name: str) -> Expression:
        """Return a function of integrals, numbers and known Constants alone."""
        if not has_integrals(scalar):
            validation.check_functional(scalar, name)
            return Integral(scalar)
        if scalar.ufl_shape or scalar.ufl_free_indices:
            raise InputError(f"{name} is not scalar: it has the shape {scalar.ufl_shape}")
        means = {}
        for leaf in leaves(scalar):
            if not self.given.plan.steady and any(leaf is holder for holder in self.schedule.holders):
                raise InputError(f"{name} has a value that changes with the stage outside every integral(...)")
            if leaf in self._stand_ins or (isinstance(leaf, fem.Function) and leaf.ufl_element().is_real):
                means[leaf] = _mean(leaf, ufl.dx(domain=self.mesh))
            else:
                validation.check_outside_integrals(leaf, name)
        return replace_leaves(scalar, means)

    def _read_linear(self, entry: tuple[ufl.Form, float]) -> tuple[Term, float]:
        name = "a linear constraint"
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not np.isscalar(entry[1]):
            raise InputError("linear_constraints must be a list of (form, value) pairs")
        term = self._read_term(entry[0], name, range(self.schedule.count), needed=True)
        if term.kind > Kind.AFFINE or not self.fields_in([term.form]).isdisjoint(self.states):
            raise InputError(f"{name} must be affine in the controls, and cannot contain the state")
        return term, float(entry[1])

    def _editable_arrays(self) -> Iterator[object]:
        """Yield what the discretisation copies or digests, and the user can edit in place."""
        yield self.mesh.geometry.x
        yield from (each for each in self.given.further if isinstance(each, np.ndarray))
        yield self.given.plan.times if self.given.plan.has_clock else 0
        for sensors in self.observations:
            yield from (sensors.points, sensors.values, sensors.weights, sensors.component, sensors.times)
        forms = [*self.residual, *self.scalar_forms]
        sources = {id(term.subdomain_data()): term.subdomain_data() for form in forms for term in form.integrals()}
        for tags in sources.values():
            if isinstance(tags, list):
                yield from (part for pair in tags for part in pair)
            elif tags is not None:
                yield from (tags.indices, tags.values)


def _check_lists(comm: MPI.Intracomm, given: Given) -> None:
    lists = "controls", "observations", "constraints", "linear_constraints"
    require_agreement(comm, {f"the number of {name}": len(getattr(given, name)) for name in lists})
    if not all(isinstance(entry, PointObservations) for entry in given.observations):
        raise InputError("observations must be PointObservations(points, values), or a list of them")
    if not all(isinstance(entry, Constraint) for entry in given.constraints):
        raise InputError("constraints must be a list of Constraint(form, lower=..., upper=...)")
    if len(set(given.constraints)) < len(given.constraints):
        raise InputError("a Constraint is given twice")


def leaves_of(forms: Iterable[tuple[str, ufl.Form]]) -> Iterator[tuple[str, object]]:
    """Yield the Functions and Constants of some named forms with those names, in the same order on all ranks."""
    return ((name, leaf) for name, form in forms for leaf in (*form.coefficients(), *form.constants()))


def read_form(
    form: ufl.Form,
    name: str,
    fields: Sequence[fem.Function],
    stand_ins: Mapping[fem.Constant, fem.Function],
    *,
    first_rules: bool = False,
) -> ufl.Form:
    """Check a form with no trial function, and rewrite it in whole Functions. Collective."""
    mesh = fields[0].function_space.mesh
    validation.check_data(form, mesh, name)
    check_tags(mesh, form, name)
    numbers = sorted({float(leaf) for leaf in terminals(form, ufl.classes.RealValue)})
    require_agreement(mesh.comm, {f"each number in {name}": numbers})
    with shared_errors(mesh.comm, f"cannot read {name}"):
        return rewrite(form, fields, stand_ins, first_rules=first_rules)


def _mean(uniform: Expression, dx: ufl.Measure) -> Expression:
    """Write what is the same everywhere through integrals."""
    if uniform.ufl_shape:
        return ufl.as_tensor([_mean(uniform[k, ...], dx) for k in range(uniform.ufl_shape[0])])
    return Integral(uniform * dx) / Integral(1 * dx)


def _stand_in(constant: fem.Constant, mesh: Mesh) -> fem.Function:
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), constant.ufl_shape))
    return fem.Function(space, name=getattr(constant, "name", None))
