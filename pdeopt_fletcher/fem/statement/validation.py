"""Clear errors for the usual slips in stating a problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.stack import NEW_ENVIRONMENT
from pdeopt_fletcher.fem.statement.integrals import Integral
from pdeopt_fletcher.fem.statement.rewriting import terminals
from pdeopt_fletcher.private import contains, is_real_condition, plain_elements, shares_values

UNNAMED = "f"  # DOLFINx's name for a Function that was given none
_VALUE_ADVICE = (
    "DOLFINx copies a Dirichlet value dof by dof, so make it a Function g in the state's space V, and use "
    "dirichletbc(g, dofs). For a subspace V.sub(i), make g in Z = V.sub(i).collapse()[0], locate the dofs in the pair "
    "(V.sub(i), Z), and use dirichletbc(g, dofs, V.sub(i)). For a control in a coarser space, impose the value by "
    "Nitsche's terms in the residual"
)


def require_real_scalars() -> None:
    """Refuse a stack that is not built for real double precision."""
    for scalar in (np.dtype(PETSc.ScalarType), np.dtype(default_scalar_type)):
        if scalar != np.float64:
            kind = "complex" if scalar.kind == "c" else "single-precision"
            raise InputError(
                f"PETSc is built with {kind} scalars ({scalar}), and optimisation needs real double "
                f"precision. {NEW_ENVIRONMENT}"
            )


def control_name(controls: Sequence[Any], index: int) -> str:
    """Name a control for a message."""
    name = getattr(controls[index], "name", UNNAMED)
    if name != UNNAMED:
        return f"the control '{name}'"
    return "the control" if len(controls) == 1 else f"control {index}"


def state_name(states: Sequence[fem.Function], index: int) -> str:
    """Name a state for a message."""
    name = states[index].name
    return f"state {index}" if name == UNNAMED and len(states) > 1 else f"the state '{name}'"


def check_states(states: Sequence[Any]) -> None:
    """Check that the states are distinct, whole and real Functions on one mesh."""
    for index, state in enumerate(states or [None]):
        if not isinstance(state, fem.Function):
            raise InputError(f"the state must be a dolfinx.fem.Function or a list of them, not {type(state).__name__}")
        name = state_name(states, index)
        _check_unknown(state, name)
        if state.function_space.mesh is not states[0].function_space.mesh:
            raise InputError(f"{name} lives on another mesh than the first state: all must share one")
        if any(shares_values(other, state) for other in states[:index]):
            raise InputError(f"{name} is given twice")


def check_controls(controls: Sequence[object], states: Sequence[fem.Function]) -> None:
    """Check that the controls are distinct Constants or whole Functions on the state's mesh."""
    if not controls:
        raise InputError("the problem has no control")
    for index, control in enumerate(controls):
        if not isinstance(control, fem.Function | fem.Constant):
            raise InputError(f"a control must be a dolfinx.fem.Function or Constant, not {type(control).__name__}")
        name = control_name(controls, index)
        if isinstance(control, fem.Function) and control.function_space.mesh is not states[0].function_space.mesh:
            raise InputError(
                f"{name} lives on another mesh than the state; "
                "define it on the same mesh and integrate it over a tagged region or boundary"
            )
        _check_unknown(control, name)
        if any(shares_values(other, control) for other in (*states, *controls[:index])):
            raise InputError(f"{name} is given twice among the state and the controls")


def _check_unknown(unknown: fem.Function | fem.Constant, name: str) -> None:
    if isinstance(unknown, fem.Function) and len(unknown.function_space.component()):
        raise InputError(f"{name} is a view of part of a Function: pass the whole Function")
    if unknown.dtype != np.float64:
        raise InputError(f"{name} holds {unknown.dtype}, and must hold real float64 values")


def check_functional(form: object, name: str) -> None:
    """Check that a form is a scalar."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a scalar UFL form such as u**2 * dx, not {kind_of(form)}")
    if terminals(form, ufl.Argument):
        raise InputError(f"{name} is not scalar: it contains a test or trial function")


def check_outside_integrals(leaf: ufl.classes.Terminal, name: str) -> None:
    """Check that a leaf of a function of integrals is a real number, a known Constant or an integral."""
    if isinstance(leaf, ufl.classes.FormArgument | ufl.classes.GeometricQuantity):
        what = f"the Function '{leaf.name}'" if isinstance(leaf, fem.Function) else f"a {type(leaf).__name__}"
        raise InputError(f"{name} has {what} outside every integral(...), where only scalars can be")
    if isinstance(leaf, ufl.classes.ComplexValue) or np.iscomplexobj(getattr(leaf, "value", 0)):
        raise InputError(f"{name} contains a complex number, and optimisation needs real ones")
    if type(leaf) is ufl.Constant:
        raise InputError(f"{name} contains a ufl.Constant, which has no value: use dolfinx.fem's")


def check_data(form: ufl.Form, mesh: Mesh, name: str) -> None:
    """Check that all in a form has real double-precision values, and lives on the state's mesh."""
    domain = mesh.ufl_domain()
    for leaf in terminals(form):
        if isinstance(leaf, ufl.classes.ComplexValue):
            raise InputError(
                f"{name} contains the complex number {leaf}, and optimisation needs real forms: "
                "write the real and imaginary parts as two components"
            )
        if isinstance(leaf, ufl.classes.GeometricQuantity) and ufl.domain.extract_unique_domain(leaf) != domain:
            raise InputError(f"{name} contains a {type(leaf).__name__} of another mesh than the state's")
        if isinstance(leaf, Integral):
            raise InputError(
                f"{name} has an integral(...) inside a form. To multiply the two, wrap that form in integral too; "
                "to use the value under an integral sign, make it a state on a real element, with its own equation"
            )
        if not isinstance(leaf, ufl.Coefficient | ufl.Constant):
            continue
        if not isinstance(leaf, fem.Function | fem.Constant):
            raise InputError(f"{name} contains a ufl.{type(leaf).__name__}, which has no values: use dolfinx.fem's")
        what = f"the Function '{leaf.name}'" if isinstance(leaf, fem.Function) else f"the Constant {leaf.value}"
        if leaf.dtype != np.float64:
            raise InputError(f"{what} in {name} holds {leaf.dtype}: create it from real float64 values")
        if isinstance(leaf, fem.Function) and leaf.function_space.ufl_domain() != domain:
            raise InputError(
                f"{what} in {name} lives on another mesh than the state. Interpolate it into a Function on the "
                "state's mesh, with interpolate_nonmatching and fem.create_interpolation_data, and use that"
            )
    if any(term.ufl_domain() != domain for term in form.integrals()):
        raise InputError(f"{name} integrates over another mesh than the state's: check the domain of its measures")


def sort_conditions(bcs: Sequence[object], states: Sequence[fem.Function]) -> list[list[fem.DirichletBC]]:
    """Check that each Dirichlet condition fixes some of one state, and return those of each. Collective."""
    comm = states[0].function_space.mesh.comm
    conditions: list[list[fem.DirichletBC]] = [[] for _ in states]
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold the results of dolfinx.fem.dirichletbc, not {type(bc).__name__}")
        name, dofs = f"Dirichlet condition {index}", bc.dof_indices()[0]
        owners = [k for k, state in enumerate(states) if contains(state.function_space, bc.function_space)]
        if not owners:
            raise InputError(f"{name} is not on the state's space or one of its subspaces. {_VALUE_ADVICE}")
        if not _has_matching_value(bc):
            raise InputError(f"the value of {name} has another element than the dofs that it fixes. {_VALUE_ADVICE}")
        if len(owners) > 1:
            raise InputError(f"{name} is on a space that several states share: give each its own, with V.clone()")
        state = states[owners[0]]
        conditions[owners[0]].append(bc)
        if not is_real_condition(bc):
            raise InputError(f"the value of {name} is complex or in single precision: use real float64 values")
        if not anywhere(comm, dofs.size > 0):
            raise InputError(f"{name} selects no dofs: check its tag or its marker")
        if anywhere(comm, ((dofs < 0) | (dofs >= state.x.array.size)).any()):
            raise InputError(f"{name} has dofs that the state's space lacks: locate them in that space")
        sources = [other for other in states if shares_values(bc.g, other)]
        if sources and (sources[0] is not state or anywhere(comm, _moves_values(bc, state))):
            raise InputError(
                f"{name} takes its value from another part of the state, but Dirichlet values are fixed data: "
                "tie the two parts by a term in the residual, or pass a copy"
            )
    return conditions


def _has_matching_value(bc: fem.DirichletBC) -> bool:
    """Tell whether a dof of a cell has the same meaning in the value as in the state, as DOLFINx takes for granted."""
    space = getattr(bc.g, "function_space", None)
    if space is None or space.dofmap.index_map.size_global == 1:  # a Constant, or a real element
        return True

    def matches(fixed: fem.FiniteElement, value: fem.FiniteElement) -> bool:
        if not (fixed.interpolation_ident or value.interpolation_ident):
            return fixed == value
        points, given = fixed.interpolation_points, value.interpolation_points
        nodal = fixed.interpolation_ident and value.interpolation_ident
        return nodal and np.array_equal(points, given[: len(points)])

    values = plain_elements(space)
    return all(any(matches(fixed, value) for value in values) for fixed in plain_elements(bc.function_space))


def _moves_values(bc: fem.DirichletBC, state: fem.Function) -> bool:
    """Tell whether a condition whose value is the state does more than keep some dofs as they are."""
    values, labels = state.x.array.copy(), np.arange(state.x.array.size, dtype=float)
    state.x.array[:] = labels
    bc.set(labels)
    moved = not np.array_equal(labels, state.x.array)
    state.x.array[:] = values
    return moved


def kind_of(value: object) -> str:
    """Say what was given in place of a form."""
    if isinstance(value, fem.Form):
        return "a compiled one: pass it as it was before fem.form"
    if isinstance(value, ufl.core.expr.Expr):
        return "an expression with no measure"
    return "an empty form" if isinstance(value, ufl.Form) else type(value).__name__
