"""Clear errors for the usual slips in stating a problem."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.forms import get_integration_domains
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere


def require_real_scalars() -> None:
    """Refuse a stack that is not built for real double precision."""
    for scalar in (np.dtype(PETSc.ScalarType), np.dtype(default_scalar_type)):
        if scalar != np.float64:
            kind = "complex" if scalar.kind == "c" else "single-precision"
            raise InputError(
                f"PETSc is built with {kind} scalars ({scalar}), and optimisation needs real double "
                "precision: use a real build of PETSc and DOLFINx"
            )


def check_fields(state: object, controls: Sequence[object]) -> None:
    """Check that the state and the controls are distinct Functions on one mesh."""
    if not isinstance(state, fem.Function):
        raise InputError(
            f"the state must be one dolfinx.fem.Function, not {type(state).__name__}; "
            "use a mixed space for several fields"
        )
    if not controls:
        raise InputError("the problem has no control")
    for control in controls:
        if not isinstance(control, fem.Function):
            raise InputError(
                f"a control must be a dolfinx.fem.Function, not {type(control).__name__}; "
                "for a scalar parameter, use a Function on basix.ufl.real_element"
            )
        if control.function_space.mesh is not state.function_space.mesh:
            raise InputError(
                f"the control '{control.name}' lives on another mesh than the state; "
                "define it on the same mesh and integrate it over a tagged region or boundary"
            )
    fields: list[fem.Function] = [state, *controls]
    if len({id(field) for field in fields}) < len(fields):
        raise InputError("the same Function is given twice among the state and the controls")
    for field in fields:
        if field.function_space.component():
            raise InputError(f"'{field.name}' is a view of part of a Function: pass the whole Function")
        if field.x.array.dtype != np.float64:
            raise InputError(f"'{field.name}' holds {field.x.array.dtype}, and must hold real float64 values")


def check_functional(form: object, name: str) -> None:
    """Check that a form is a scalar."""
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name} must be a scalar UFL form such as u**2 * dx, not {_kind(form)}")
    if any(ufl.Form([term]).arguments() for term in form.integrals()):
        raise InputError(f"{name} is not scalar: it contains a test or trial function")


def check_residual(residual: object, state: fem.Function, controls: Sequence[fem.Function]) -> None:
    """Check that the residual is a linear form on the state's space and contains every unknown."""
    if isinstance(residual, ufl.equation.Equation):
        raise InputError("the residual must be a form, not an equation: pass F for F == 0, a - L for a == L")
    if not isinstance(residual, ufl.Form):
        raise InputError(f"the residual must be a UFL form, not {_kind(residual)}")
    arguments = {argument for term in residual.integrals() for argument in ufl.Form([term]).arguments()}
    if any(argument.number() > 0 for argument in arguments):
        raise InputError("the residual contains a trial function: write it with the state Function instead")
    if not arguments:
        raise InputError("the residual has no test function: multiply it by ufl.TestFunction(V)")
    if any(argument.ufl_function_space() != state.function_space for argument in arguments):
        raise InputError("the residual's test function must come from the state's function space")
    expanded = expand_derivatives(residual)
    try:
        check_form_arity(remove_complex_nodes(expanded), residual.arguments())
    except ArityMismatch:
        raise InputError("the residual is not linear in its test function: each term must have it once") from None
    present = expanded.coefficients()
    if state not in present:
        raise InputError(f"the state '{state.name}' does not appear in the residual")
    for control in controls:
        if control not in present:
            raise InputError(
                f"the control '{control.name}' does not appear in the residual, so it cannot act on the state"
            )


def check_conditions(bcs: Sequence[object], state: fem.Function, controls: Sequence[fem.Function]) -> None:
    """Check that each Dirichlet condition fixes some of the state to known values. Collective."""
    space = state.function_space
    for index, bc in enumerate(bcs):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must hold the results of dolfinx.fem.dirichletbc, not {type(bc).__name__}")
        value = getattr(bc.g, "_cpp_object", bc.g)
        for control in controls:
            shared = value is control._cpp_object or (
                hasattr(value, "x") and np.may_share_memory(value.x.array, control.x.array)
            )
            if anywhere(space.mesh.comm, shared):
                raise InputError(
                    f"the control '{control.name}' is the value of a Dirichlet condition, which has no "
                    "derivative here. Impose it weakly in the residual: by Nitsche's method, or by a Robin "
                    "term such as (u - z) * v / epsilon * ds"
                )
        if not space._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            raise InputError(f"Dirichlet condition {index} is not on the state's space or one of its subspaces")
        if not anywhere(space.mesh.comm, bc.dof_indices()[0].size > 0):
            raise InputError(f"Dirichlet condition {index} selects no dofs: check its tag or its marker")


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
    if isinstance(value, ufl.core.expr.Expr):
        return "an expression with no measure"
    return "an empty form" if isinstance(value, ufl.Form) else type(value).__name__
