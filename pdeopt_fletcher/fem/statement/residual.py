"""Reading a residual, however it is written, as one linear form for each state."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.assembly.compilation import derive, merged
from pdeopt_fletcher.fem.statement.rewriting import substitute, terminals
from pdeopt_fletcher.fem.statement.validation import kind_of, state_name
from pdeopt_fletcher.private import shares_values

type Equation = ufl.Form | ufl.equation.Equation
type Residual = Equation | Sequence[Equation]


def read_residual(
    given: object, states: Sequence[fem.Function], read_form: Callable[[ufl.Form, str], ufl.Form]
) -> list[ufl.Form]:
    """Return the equations of each state, in a plain test function of its space. Collective.

    Args:
        given: `F`, `F == 0`, `a == L` or `a - L`, or a list of them.
        states: The states.
        read_form: Checks and rewrites a form, given its name.
    """
    several = isinstance(given, list | tuple)
    rows: list[list[ufl.Form]] = [[] for _ in states]
    for place, equation in enumerate(given if isinstance(given, list | tuple) else [given]):
        form = _left_minus_right(equation)
        arguments = terminals(form, ufl.Argument)
        if all(argument.number() > 0 for argument in arguments):
            raise InputError("the residual has no test function: multiply it by ufl.TestFunction(V)")
        owners = {argument: _owner(argument, states, place if several else None) for argument in arguments}
        trials = {argument: states[k] for argument, k in owners.items() if argument.number() > 0}
        _refuse_double_meaning(form, list(trials.values()))
        tests = {argument: k for argument, k in owners.items() if argument.number() == 0}
        for k, row in _split(substitute(form, trials), tests, states, read_form).items():
            rows[k].append(row)
    residual = []
    for k, (state, terms) in enumerate(zip(states, map(merged, rows), strict=True)):
        if not any(state in row.coefficients() for each in rows for row in each):
            raise InputError(f"{state_name(states, k)} does not appear in the residual")
        if not terms:
            raise InputError(f"the residual has no equation for {state_name(states, k)}: none has its test function")
        if len(terms) > 1:
            raise InputError(f"the equations of {state_name(states, k)} must all use the same subdomain_data")
        residual += terms
    return residual


def _left_minus_right(given: object) -> ufl.Form:
    form: Any = given
    if isinstance(given, ufl.equation.Equation):
        form, right = given.lhs, given.rhs
        if isinstance(right, ufl.Form):
            form = form - right
        elif not (isinstance(right, ufl.ZeroBaseForm) or (np.isscalar(right) and right == 0)):
            raise InputError("the right side of the residual's equation must be a form, such as f * v * dx, or 0")
    if not isinstance(form, ufl.Form):
        raise InputError(f"the residual must be a UFL form or a list of them, not {kind_of(form)}")
    return form


def _owner(argument: ufl.Argument, states: Sequence[fem.Function], place: int | None) -> int:
    """Return the state that a test or trial function belongs to, in the form at some place of a list."""
    kind = "trial" if argument.number() else "test"
    fitting = [k for k, state in enumerate(states) if argument.ufl_function_space() == state.function_space]
    if not fitting:
        raise InputError(f"the residual's {kind} function must come from the state's function space")
    if len(fitting) == 1:
        return fitting[0]
    owner = place if argument.part() is None and kind == "test" else argument.part()
    if owner not in fitting:
        raise InputError(
            f"several states share the space of a {kind} function in the residual: give each its own, with V.clone()"
        )
    return owner


def _refuse_double_meaning(form: ufl.Form, tried: Sequence[fem.Function]) -> None:
    for state in tried:
        if any(shares_values(function, state) for function in terminals(form, fem.Function)):
            raise InputError(
                f"the residual contains a trial function and the state '{state.name}' too. Write the state for "
                "both if they are the same unknown; for known values, such as an earlier time step's, use a copy"
            )


def _split(
    form: ufl.Form,
    tests: dict[ufl.Argument, int],
    states: Sequence[fem.Function],
    read_form: Callable[[ufl.Form, str], ufl.Form],
) -> dict[int, ufl.Form]:
    """Read a form, and return its terms in the test function of each state."""
    plain = {k: ufl.TestFunction(states[k].function_space) for k in tests.values()}
    if len(plain) == 1:
        renamed = {test: plain[k] for test, k in tests.items() if test.part() is not None}
        whole = read_form(substitute(form, renamed), "the residual")
        _require_linear(whole)
        return dict.fromkeys(plain, whole)
    # UFL takes one test function to a form, so Functions stand in for them, and a derivative picks each out.
    holders = {k: fem.Function(states[k].function_space) for k in plain}
    whole = read_form(substitute(form, {test: holders[k] for test, k in tests.items()}), "the residual")
    first = next(iter(plain.values()))
    scalar = first[(0,) * len(first.ufl_shape)] if first.ufl_shape else first
    alike = {holder: _filled(scalar, holder.ufl_shape) for holder in holders.values()}
    _require_linear(expand_derivatives(substitute(whole, alike)))
    return {k: derive(whole, holder, plain[k]) for k, holder in holders.items()}


def _filled(entry: ufl.core.expr.Expr, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    return ufl.as_tensor([_filled(entry, shape[1:])] * shape[0]) if shape else entry


def _require_linear(form: ufl.Form) -> None:
    try:
        check_form_arity(remove_complex_nodes(form), form.arguments())
    except ArityMismatch:
        raise InputError("the residual is not linear in its test function: each term must have it once") from None
