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
from pdeopt_fletcher.core.parallel import anywhere, shared_errors, sum_array
from pdeopt_fletcher.fem import validation
from pdeopt_fletcher.fem.compilation import derive
from pdeopt_fletcher.fem.dofs import owned_size
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.rewriting import rewrite, substitute, terminals

type Control = fem.Function | fem.Constant
type Residual = ufl.Form | ufl.equation.Equation


def listed(value: object) -> list[Any]:
    """Return a list of none, one or several things."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) else [value]


@dataclass(frozen=True, eq=False)
class Given:
    """The arguments of a problem as they stood at one time, unchecked."""

    objective: ufl.Form | None
    residual: Residual
    state: fem.Function
    controls: list[Control]
    bcs: list[fem.DirichletBC]
    observations: list[PointObservations]
    linear_constraints: list[tuple[ufl.Form, float]]

    def objects(self) -> list[object]:
        """Return all that it refers to. None of it can be edited, apart from arrays."""
        pairs = [part for pair in self.linear_constraints for part in listed(pair)]
        lists = (self.controls, self.bcs, self.observations, pairs)
        return [self.objective, self.residual, self.state, *(entry for part in lists for entry in (*part, None))]


class Statement:
    """A well-formed problem, with no views, trial functions or unknown Constants left in its forms. Collective.

    Attributes:
        controls: One Function for each control. For a Constant it is a stand-in on a real element.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    def __init__(self, given: Given) -> None:
        validation.require_real_scalars()
        validation.check_state(given.state)
        validation.check_controls(given.controls, given.state)
        self.given, self.state, self.bcs, self.observations = given, given.state, given.bcs, given.observations
        self.mesh: Mesh = given.state.function_space.mesh
        self.comm = self.mesh.comm
        self._stand_ins = {z: _stand_in(z, self.mesh) for z in given.controls if isinstance(z, fem.Constant)}
        self.controls: list[fem.Function] = [self._stand_ins.get(z, z) for z in given.controls]
        self.fields = [self.state, *self.controls]
        if not all(isinstance(entry, PointObservations) for entry in self.observations):
            raise InputError("observations must be PointObservations(points, values), or a list of them")
        validation.check_conditions(self.bcs, self.state, given.controls)
        self.residual = read_residual(given.residual, self.fields, self._stand_ins)
        for index, control in enumerate(self.controls):
            if control not in self.residual.coefficients():
                raise InputError(
                    f"{self.control_name(index)} does not appear in the residual, so it cannot act on the state"
                )
        self.objective = self._read_objective(given.objective)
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

    def read_constants(self) -> None:
        """Copy the unknown Constants into their stand-ins."""
        for constant, function in self._stand_ins.items():
            function.x.array[:] = np.resize(constant.value, function.x.array.size)

    def write_constants(self) -> None:
        """Copy the stand-ins into the unknown Constants. Collective."""
        for constant, function in self._stand_ins.items():
            values, owned = np.zeros(constant.value.size), owned_size(function.function_space)
            values[:owned] = function.x.array[:owned]
            constant.value = sum_array(self.comm, values).reshape(constant.ufl_shape)

    def _read_functional(self, form: object, name: str) -> ufl.Form:
        validation.check_functional(form, name)
        return _read_form(form, name, self.fields, self._stand_ins)

    def _read_objective(self, given: ufl.Form | None) -> ufl.Form:
        if self.observations and (given is None or (isinstance(given, ufl.Form) and given.empty())):
            return ufl.Form([])
        objective = self._read_functional(given, "the objective")
        present = objective.coefficients()
        if not self.observations and set(present).isdisjoint(self.fields):
            raise InputError("the objective depends on neither the state nor the control")
        names = {function.name for function in present} - {validation.UNNAMED}
        for field in self.fields:
            unobserved = field is self.state and not self.observations
            if field not in present and (unobserved or field.name in names) and self.comm.rank == 0:
                role = "state" if field is self.state else "control"
                warnings.warn(
                    f"the objective does not contain the {role} '{field.name}'. If that Function was created "
                    "again, as by re-running a notebook cell, write the objective again too",
                    skip_file_prefixes=(str(Path(__file__).parents[1]),),
                )
        return objective

    def _read_linear(self, entry: tuple[ufl.Form, float]) -> tuple[ufl.Form, float]:
        name = "a linear constraint"
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not np.isscalar(entry[1]):
            raise InputError("linear_constraints must be a list of (form, value) pairs")
        form = self._read_functional(entry[0], name)
        in_rows = {function for control in self.controls for function in derive(form, control).coefficients()}
        if self.state in form.coefficients() or not in_rows.isdisjoint(self.controls):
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
        forms = [self.objective, self.residual, *(form for form, _ in self.linear_constraints)]
        sources = {id(term.subdomain_data()): term.subdomain_data() for form in forms for term in form.integrals()}
        for tags in sources.values():
            if isinstance(tags, list):
                yield from (part for pair in tags for part in pair)
            elif tags is not None:
                yield from (tags.indices, tags.values)


def read_residual(
    given: object, fields: Sequence[fem.Function], stand_ins: Mapping[fem.Constant, fem.Function]
) -> ufl.Form:
    """Return F from `F`, `F == 0`, `a == L` or `a - L`. The state is the first field. Collective."""
    name, state = "the residual", fields[0]
    form: Any = given
    if isinstance(given, ufl.equation.Equation):
        form, right = given.lhs, given.rhs
        if isinstance(right, ufl.Form):
            form = form - right
        elif not (isinstance(right, ufl.ZeroBaseForm) or (np.isscalar(right) and right == 0)):
            raise InputError("the right side of the residual's equation must be a form, such as f * v * dx, or 0")
    validation.check_arguments(form, state)
    trials = {argument: state for argument in terminals(form, ufl.Argument) if argument.number() > 0}
    residual = _read_form(substitute(form, trials), name, fields, stand_ins)
    validation.check_residual(residual, state)
    return residual


def _read_form(
    form: ufl.Form, name: str, fields: Sequence[fem.Function], stand_ins: Mapping[fem.Constant, fem.Function]
) -> ufl.Form:
    mesh = fields[0].function_space.mesh
    validation.check_data(form, mesh, name)
    validation.check_tags(mesh.comm, form, name)
    with shared_errors(mesh.comm, f"cannot read {name}"):
        return rewrite(form, fields, stand_ins)


def _stand_in(constant: fem.Constant, mesh: Mesh) -> fem.Function:
    space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), constant.ufl_shape))
    return fem.Function(space, name=getattr(constant, "name", None))
