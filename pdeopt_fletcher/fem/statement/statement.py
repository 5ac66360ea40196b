"""What the user stated: checked, and rewritten as forms in whole Functions."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, shared_errors
from pdeopt_fletcher.fem.assembly.compilation import derive
from pdeopt_fletcher.fem.assembly.dofs import real_values
from pdeopt_fletcher.fem.assembly.ties import find_ties
from pdeopt_fletcher.fem.discrete.functionals import Functionals
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.statement import validation
from pdeopt_fletcher.fem.statement.constraint import Constraint, constraint_name
from pdeopt_fletcher.fem.statement.integrals import Integral, Outer, Scalar, has_integrals
from pdeopt_fletcher.fem.statement.residual import Residual, read_residual
from pdeopt_fletcher.fem.statement.rewriting import Expression, leaves, replace_leaves, rewrite, shares_values

type Control = fem.Function | fem.Constant


def listed(value: object) -> list[Any]:
    """Return a list of none, one or several things."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) else [value]


@dataclass(frozen=True, eq=False)
class Given:
    """The arguments of a problem as they stood at one time, unchecked."""

    objective: Scalar | None
    residual: Residual
    state: fem.Function | list[fem.Function]
    controls: list[Control]
    bcs: list[fem.DirichletBC]
    observations: list[PointObservations]
    linear_constraints: list[tuple[ufl.Form, float]]
    constraints: list[Constraint]
    bounds_state: bool
    first_rules: bool  # discretise as the first release did, to recognise its checkpoints

    def objects(self) -> list[object]:
        """Return all that it refers to. None of it can be edited, apart from arrays and the sides of constraints."""
        pairs = [part for pair in self.linear_constraints for part in listed(pair)]
        limits = [part for each in self.constraints for part in (each, getattr(each, "form", None))]
        lists = (*map(listed, (self.residual, self.state)), self.controls, self.bcs, self.observations, pairs, limits)
        return [self.objective, isinstance(self.state, list), *(entry for part in lists for entry in (*part, None))]


class Statement:
    """A well-formed problem, with no views, trial functions or unknown Constants left in its forms. Collective.

    Attributes:
        controls: One Function for each control. For a Constant it is a stand-in on a real element.
        conditions: The Dirichlet conditions on each state.
        residual: The equations of each state.
        objective: The objective if it is a form, and otherwise the empty form.
        integrals: The forms of which `functionals` are functions.
        functionals: The objective if it is not a form, and the constraints.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    def __init__(self, given: Given) -> None:
        validation.require_real_scalars()
        self.given, self.states, self.observations = given, listed(given.state), given.observations
        validation.check_states(self.states)
        validation.check_controls(given.controls, self.states)
        self.mesh: Mesh = self.states[0].function_space.mesh
        self.comm = self.mesh.comm
        self._others = self._other_unknowns()
        constants = [z for z in (*given.controls, *self._others) if isinstance(z, fem.Constant)]
        self._stand_ins = {z: _stand_in(z, self.mesh) for z in constants}
        self.controls: list[fem.Function] = [self._stand_ins.get(z, z) for z in given.controls]
        self.fields = [*self.states, *self.controls]
        if not all(isinstance(entry, PointObservations) for entry in self.observations):
            raise InputError("observations must be PointObservations(points, values), or a list of them")
        if not all(isinstance(entry, Constraint) for entry in given.constraints):
            raise InputError("constraints must be a list of Constraint(form, lower=..., upper=...)")
        if len(set(given.constraints)) < len(given.constraints):
            raise InputError("a Constraint is given twice")
        self.conditions = validation.sort_conditions(given.bcs, self.states)
        self.ties = find_ties(self.states, self.conditions, given.controls)
        self.residual = read_residual(given.residual, self.states, self._read_form)
        self.objective = ufl.Form([]) if has_integrals(given.objective) else self._read_objective(given.objective)
        self.integrals, self.functionals = self._read_functionals()
        self._check_presence()
        self.linear_constraints = [self._read_linear(entry) for entry in given.linear_constraints]
        self._objects, self._digest = given.objects(), self._digest_arrays()

    def stands_for(self, given: Given) -> bool:
        """Tell whether nothing has changed but the values of Functions and Constants. Collective."""
        objects = given.objects()
        same = len(objects) == len(self._objects) and all(a is b for a, b in zip(objects, self._objects, strict=True))
        return not anywhere(self.comm, not same or self._digest_arrays() != self._digest)

    def control_name(self, index: int) -> str:
        """Name a control for a message."""
        return validation.control_name(self.given.controls, index)

    def field_name(self, index: int) -> str:
        """Name a state or a control for a message."""
        count = len(self.states)
        return validation.state_name(self.states, index) if index < count else self.control_name(index - count)

    def forms_of(self, outer: Outer) -> list[ufl.Form]:
        """Return the integrals in one of the functionals."""
        return [self.integrals[k] for k in outer.used]

    def is_limited(self, field: fem.Function) -> bool:
        """Tell whether a Constraint contains a field."""
        return any(field in _functions(self.forms_of(outer)) for outer in self.functionals.limits)

    def read_constants(self) -> None:
        """Copy the unknown Constants into their stand-ins."""
        for constant, function in self._stand_ins.items():
            function.x.array[:] = np.resize(constant.value, function.x.array.size)

    def write_constants(self) -> None:
        """Copy the stand-ins into the unknown Constants. Collective."""
        for constant, function in self._stand_ins.items():
            constant.value = real_values(function).reshape(constant.ufl_shape)

    def _read_form(self, form: ufl.Form, name: str) -> ufl.Form:
        whole = [*self.fields, *(each for each in self._others if isinstance(each, fem.Function))]
        return read_form(form, name, whole, self._stand_ins, first_rules=self.given.first_rules)

    def _other_unknowns(self) -> list[Control]:
        """Return what else stands in the forms for values of the fields."""
        return []

    def _scalar_forms(self) -> list[ufl.Form]:
        return [self.objective, *self.integrals, *(form for form, _ in self.linear_constraints)]

    def _read_functional(self, form: object, name: str) -> ufl.Form:
        validation.check_functional(form, name)
        return self._read_form(form, name)

    def _read_objective(self, given: ufl.Form | None) -> ufl.Form:
        if self.observations and (given is None or (isinstance(given, ufl.Form) and given.empty())):
            return ufl.Form([])
        return self._read_functional(given, "the objective")

    def _read_functionals(self) -> tuple[list[ufl.Form], Functionals]:
        given = self.given
        names = ["the objective", *(constraint_name(each, k) for k, each in enumerate(given.constraints))]
        scalars = [self._read_scalar(given.objective, names[0]) if has_integrals(given.objective) else ufl.zero()]
        scalars += [self._read_scalar(each.form, name) for each, name in zip(given.constraints, names[1:], strict=True)]
        users = {leaf: name for scalar, name in zip(scalars, names, strict=True) for leaf in leaves(scalar, Integral)}
        forms = [self._read_functional(leaf.form, name) for leaf, name in users.items()]
        return forms, Functionals([Outer(scalar, list(users)) for scalar in scalars], names)

    def _read_scalar(self, scalar: Any, name: str) -> Expression:
        """Return a function of integrals, numbers and known Constants alone."""
        if not has_integrals(scalar):
            validation.check_functional(scalar, name)
            return Integral(scalar)
        if scalar.ufl_shape or scalar.ufl_free_indices:
            raise InputError(f"{name} is not scalar: it has the shape {scalar.ufl_shape}")
        means = {}
        for leaf in leaves(scalar):
            if leaf in self._stand_ins or (isinstance(leaf, fem.Function) and leaf.ufl_element().is_real):
                means[leaf] = _mean(leaf, ufl.dx(domain=self.mesh))
            elif isinstance(leaf, ufl.classes.FormArgument | ufl.classes.GeometricQuantity):
                what = f"the Function '{leaf.name}'" if isinstance(leaf, fem.Function) else f"a {type(leaf).__name__}"
                raise InputError(f"{name} has {what} outside every integral(...), where only scalars can be")
            elif isinstance(leaf, ufl.classes.ComplexValue) or np.iscomplexobj(getattr(leaf, "value", 0)):
                raise InputError(f"{name} contains a complex number, and optimisation needs real ones")
            elif type(leaf) is ufl.Constant:
                raise InputError(f"{name} contains a ufl.Constant, which has no value: use dolfinx.fem's")
        return replace_leaves(scalar, means)

    def _check_presence(self) -> None:
        """Check that the controls act, and that the objective and the constraints depend on the fields."""
        functionals, in_residual = self.functionals, _functions(self.residual)
        for index, (control, given) in enumerate(zip(self.controls, self.given.controls, strict=True)):
            is_value = any(shares_values(bc.g, given) for bc in self.given.bcs)
            if not (control in in_residual or is_value or self.is_limited(control)):
                raise InputError(
                    f"{self.control_name(index)} does not appear in the residual, so it cannot act on the state"
                )
        for outer, name in zip(functionals.limits, functionals.names[1:], strict=True):
            if _functions(self.forms_of(outer)).isdisjoint(self.fields):
                raise InputError(f"{name} depends on neither the state nor the control")
        present = _functions([self.objective, *self.forms_of(functionals.objective)])
        if not self.observations and present.isdisjoint(self.fields):
            raise InputError("the objective depends on neither the state nor the control")
        names = {function.name for function in present} - {validation.UNNAMED}
        matters = self.observations or self.given.bounds_state or any(map(self.is_limited, self.states))
        ignored = not matters and present.isdisjoint(self.states)
        for index, field in enumerate(self.fields):
            if field not in present and ((ignored and index == 0) or field.name in names) and self.comm.rank == 0:
                role = "state" if index < len(self.states) else "control"
                warnings.warn(
                    f"the objective does not contain the {role} '{field.name}'. If that Function was created "
                    "again, as by re-running a notebook cell, write the objective again too",
                    skip_file_prefixes=(str(Path(__file__).parents[2]),),
                )

    def _read_linear(self, entry: tuple[ufl.Form, float]) -> tuple[ufl.Form, float]:
        name = "a linear constraint"
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not np.isscalar(entry[1]):
            raise InputError("linear_constraints must be a list of (form, value) pairs")
        form = self._read_functional(entry[0], name)
        in_rows = {function for control in self.controls for function in derive(form, control).coefficients()}
        if not _functions([form]).isdisjoint(self.states) or not in_rows.isdisjoint(self.controls):
            raise InputError(f"{name} must be affine in the controls, and cannot contain the state")
        return form, float(entry[1])

    def _digest_arrays(self) -> bytes:
        digest = hashlib.sha256()
        for entry in self._editable_arrays():
            try:
                array = np.asarray(entry, dtype=float, order="C")
            except (TypeError, ValueError):
                return b""  # whoever reads the array says what is wrong with it
            digest.update(repr(array.shape).encode())
            digest.update(array)
        return digest.digest()

    def _editable_arrays(self) -> Iterator[Any]:
        """Yield what the discretisation copies or digests, and the user can edit in place."""
        yield self.mesh.geometry.x
        for sensors in self.observations:
            yield from (sensors.points, sensors.values, sensors.weights, sensors.component)
        forms = [*self.residual, *self._scalar_forms()]
        sources = {id(term.subdomain_data()): term.subdomain_data() for form in forms for term in form.integrals()}
        for tags in sources.values():
            if isinstance(tags, list):
                yield from (part for pair in tags for part in pair)
            elif tags is not None:
                yield from (tags.indices, tags.values)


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
    validation.check_tags(mesh.comm, form, name)
    with shared_errors(mesh.comm, f"cannot read {name}"):
        return rewrite(form, fields, stand_ins, first_rules=first_rules)


def _functions(forms: Sequence[ufl.Form]) -> set[fem.Function]:
    return {function for form in forms for function in form.coefficients()}


def _mean(uniform: Expression, dx: ufl.Measure) -> Expression:
    """Write what is the same everywhere through integrals."""
    if uniform.ufl_shape:
        return ufl.as_tensor([_mean(uniform[k, ...], dx) for k in range(uniform.ufl_shape[0])])
    return Integral(uniform * dx) / Integral(1 * dx)


def _stand_in(constant: fem.Constant, mesh: Mesh) -> fem.Function:
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), constant.ufl_shape))
    return fem.Function(space, name=getattr(constant, "name", None))
