"""Clear errors for the usual slips in stating a problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, default_scalar_type, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.rewriting import shares_values, terminals

UNNAMED = "f"  # DOLFINx's name for a Function that was given none


def require_real_scalars() -> None:
    """Refuse a stack that is not built for real double precision."""
    for scalar in (np.dtype(PETSc.ScalarType), np.dtype(default_scalar_type)):
        if scalar != np.float64:
            kind = "complex" if scalar.kind == "c" else "single-precision"
            raise InputError(
                f"PETSc is built with {kind} scalars ({scalar}), and optimisation needs real double "
                "precision: use a real build of PETSc and DOLFINx"
            )


def control_name(controls: Sequence[Any], index: int) -> str:
    """Name a control for a message."""
    name = getattr(controls[index], "name", UNNAMED)
    if name != UNNAMED:
        return f"the control '{name}'"
    return "the control" if len(controls) == 1 else f"control {index}"


def check_state(state: object) -> None:
    """Check that the state is a whole, real Function."""
    if not isinstance(state, fem.Function):
        raise InputError(
            f"the state must be one dolfinx.fem.Function, not {type(state).__name__}; "
            "use a mixed space for several fields"
        )
    _check_unknown(state, f"the state '{state.name}'")


def check_controls(controls: Sequence[object], state: fem.Function) -> None:
    """Check that the controls are distinct Constants or whole Functions on the state's mesh."""
    if not controls:
        raise InputError("the problem has no control")
    for index, control in enumerate(controls):
        if not isinstance(control, fem.Function | fem.Constant):
            raise InputError(f"a control must be a dolfinx.fem.Function or Constant, not {type(control).__name__}")
        name = control_name(controls, index)
        if isinstance(control, fem.Function) and control.function_space.mesh is not state.function_space.mesh:
            raise InputError(
                f"{name} lives on another mesh than the state; "
                "define it on the same mesh and integrate it over a tagged region or boundary"
            )
        _check_unknown(control, name)
        if any(shares_values(other, control) for other in (state, *controls[:index])):
            raise InputError(f"{name} is given twice among the state and the controls")


def _check_unknown(unknown: fem.Function | fem.Constant, name: str) -> None:
    if isinstance(unknown, fem.Function) and len(unknown.function_space.component()):
        raise InputError(f"{name} is a view of part of a Function: pass the whole Function")
    if unknown.dtype != np.float64:
        raise InputError(f"{name} holds {unknown.dtype}, and must hold real float64 values")


def check_functional(form: object, name: str) -> None:
    """Check that a form is a scalar."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a scalar UFL form such as u**2 * dx, not {_kind(form)}")
    if terminals(form, ufl.Argument):
        raise InputError(f"{name} is not scalar: it contains a test or trial function")


def check_arguments(residual: object, state: fem.Function) -> None:
    """Check that a residual has a test function, and that a trial function in it can only mean the state."""
    if not isinstance(residual, ufl.Form):
        raise InputError(f"the residual must be a UFL form, not {_kind(residual)}")
    arguments = terminals(residual, ufl.Argument)
    if all(argument.number() > 0 for argument in arguments):
        raise InputError("the residual has no test function: multiply it by ufl.TestFunction(V)")
    for argument in arguments:
        if argument.ufl_function_space() != state.function_space:
            kind = "trial" if argument.number() else "test"
            raise InputError(f"the residual's {kind} function must come from the state's function space")
    has_state = any(shares_values(function, state) for function in terminals(residual, fem.Function))
    if has_state and any(argument.number() > 0 for argument in arguments):
        raise InputError(
            f"the residual contains a trial function and the state '{state.name}' too. Write the state for "
            "both if they are the same unknown; for known values, such as an earlier time step's, use a copy"
        )


def check_residual(residual: ufl.Form, state: fem.Function) -> None:
    """Check that a rewritten residual is a linear form that contains the state."""
    try:
        check_form_arity(remove_complex_nodes(residual), residual.arguments())
    except ArityMismatch:
        raise InputError("the residual is not linear in its test function: each term must have it once") from None
    if state not in residual.coefficients():
        raise InputError(f"the state '{state.name}' does not appear in the residual")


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


def check_conditions(
    bcs: Sequence[object], state: fem.Function, controls: Sequence[fem.Function | fem.Constant]
) -> None:
    """Check that each Dirichlet condition fixes some of the state to known values. Collective."""
    space, comm = state.function_space, state.function_space.mesh.comm
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold the results of dolfinx.fem.dirichletbc, not {type(bc).__name__}")
        name, dofs = f"Dirichlet condition {index}", bc.dof_indices()[0]
        for k, control in enumerate(controls):
            if shares_values(bc.g, control):
                raise InputError(
                    f"{control_name(controls, k)} is the value of a Dirichlet condition, which has no "
                    "derivative here. Impose it weakly in the residual: by Nitsche's method, or by a Robin "
                    "term such as (u - z) * v / epsilon * ds"
                )
        if not space._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            raise InputError(f"{name} is not on the state's space or one of its subspaces")
        if not isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64):
            raise InputError(f"the value of {name} is complex or in single precision: use real float64 values")
        if not anywhere(comm, dofs.size > 0):
            raise InputError(f"{name} selects no dofs: check its tag or its marker")
        if anywhere(comm, ((dofs < 0) | (dofs >= state.x.array.size)).any()):
            raise InputError(f"{name} has dofs that the state's space lacks: locate them in that space")
        if shares_values(bc.g, state) and anywhere(comm, _moves_values(bc, state)):
            raise InputError(
                f"{name} takes its value from another part of the state, but Dirichlet values are fixed data: "
                "tie the two parts by a term in the residual, or pass a copy"
            )


def _moves_values(bc: fem.DirichletBC, state: fem.Function) -> bool:
    """Tell whether a condition whose value is the state does more than keep some dofs as they are."""
    values, labels = state.x.array.copy(), np.arange(state.x.array.size, dtype=float)
    state.x.array[:] = labels
    bc.set(labels)
    moved = not np.array_equal(labels, state.x.array)
    state.x.array[:] = values
    return moved


def check_tags(comm: MPI.Intracomm, form: ufl.Form, name: str) -> None:
    """Check that every tag a form integrates over marks something, on some rank. Collective."""
    for kind in dict.fromkeys(term.integral_type() for term in form.integrals()):
        terms = form.integrals_by_type(kind)
        ids = {tag for term in terms for tag in np.atleast_1d(term.subdomain_id()).tolist()}
        wanted = sorted(tag for tag in ids if not isinstance(tag, str))
        if not wanted:
            continue
        what = kind.replace("_", " ")
        sources = list(
            {id(t.subdomain_data()): t.subdomain_data() for t in terms if t.subdomain_data() is not None}.values()
        )
        if not sources:
            raise InputError(f"{name} integrates over {what} tag {wanted[0]}, but its measure has no subdomain_data")
        if len(sources) > 1:
            raise InputError(f"the {what} integrals of {name} must all use the same subdomain_data")
        (tags,) = sources
        known = {tag for tag, _ in tags} if isinstance(tags, list) else set(np.unique(tags.values).tolist())
        candidates = sorted(set().union(*comm.allgather(known)))
        domains = get_integration_domains(getattr(fem.IntegralType, kind), tags, candidates)
        existing = sorted(set().union(*comm.allgather({tag for tag, entities in domains if len(entities)})))
        for tag in wanted:
            if tag not in existing:
                listed = ", ".join(map(str, existing)) or "none"
                raise InputError(f"{name} integrates over {what} tag {tag}, which is empty; existing tags: {listed}")


def _kind(value: object) -> str:
    if isinstance(value, fem.Form):
        return "a compiled one: pass it as it was before fem.form"
    if isinstance(value, ufl.core.expr.Expr):
        return "an expression with no measure"
    return "an empty form" if isinstance(value, ufl.Form) else type(value).__name__
