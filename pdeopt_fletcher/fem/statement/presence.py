"""Checks that each part of a problem contains what it must, and nothing that it cannot."""

from collections.abc import Iterable, Sequence

import basix
import ufl
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import warn
from pdeopt_fletcher.fem.statement.constraint import constraint_name
from pdeopt_fletcher.fem.statement.rewriting import terminals
from pdeopt_fletcher.fem.statement.statement import Statement
from pdeopt_fletcher.fem.statement.validation import UNNAMED
from pdeopt_fletcher.private import shares_values


def check_presence(statement: Statement) -> None:
    """Raise `InputError` for what is missing or misplaced, and warn of what is probably so. Collective."""
    given, schedule = statement.given, statement.schedule
    _check_stages(statement)
    in_residual = statement.fields_in(statement.residual)
    for index, (control, own) in enumerate(zip(statement.controls, given.controls, strict=False)):
        is_value = any(shares_values(bc.g, own) for bc in given.bcs)
        if not (control in in_residual or is_value or statement.is_limited(control)):
            raise InputError(
                f"{statement.control_name(index)} does not appear in the residual, so it cannot act on the state"
            )
    for k, (constraint, limits) in enumerate(zip(given.constraints, statement.limits, strict=True)):
        forms, name = [term.form for term in statement.functionals.terms_of(limits[0])], constraint_name(constraint, k)
        if statement.fields_in(forms).isdisjoint(statement.fields):
            raise InputError(f"{name} depends on neither the state nor the control")
        if constraint.stage is None:
            _warn_if_repeated(statement, forms, name, "give it stage=0")
    for k, (term, _) in enumerate(statement.linear_constraints):
        _warn_if_repeated(statement, [term.form], f"linear constraint {k}", "make it a Constraint with stage=0")
    _check_objective(statement)
    _check_priors(statement)
    _warn_of_macro_elements(statement)
    schedule.refuse_unlisted([leaf for _, leaf in statement.leaves()], given.controls)


def _check_stages(statement: Statement) -> None:
    given, schedule, functionals = statement.given, statement.schedule, statement.functionals
    once = [statement.once.form, *(term.form for term in functionals.terms_of(functionals.objective))]
    if not (given.plan.has_clock or given.plan.steady) and _contain(once, statement.changing):
        raise InputError("shared_objective is added once, so it cannot contain the state or a Series")
    if given.plan.has_clock and not _contain(statement.residual, list(schedule.previous.values())):
        raise InputError("previous does not appear in the residual, so no step depends on the one before")
    for k, control in enumerate(given.controls):
        if k not in statement.series and any(shares_values(control, holder) for holder in schedule.holders):
            raise InputError(
                f"{statement.control_name(k)} is also previous, time, step or a Series in data. For an unknown value "
                "in each stage, give the Series itself as the control; for one in all, take the Series out of data"
            )
    if any(shares_values(bc.g, each) for bc in given.bcs for each in statement.earlier):
        raise InputError("a Dirichlet condition takes its value from previous: use a term in the residual instead")


def _check_objective(statement: Statement) -> None:
    present, states = statement.fields_in(term.form for term in statement.objective_terms), statement.states
    if not statement.observations and present.isdisjoint(statement.fields):
        raise InputError("the objective depends on neither the state nor the control")
    names = {function.name for function in present} - {UNNAMED}
    matters = statement.observations or statement.given.bounds_state or any(map(statement.is_limited, states))
    ignored = not matters and present.isdisjoint(states)
    for index, field in enumerate(statement.fields):
        if field not in present and ((ignored and index == 0) or field.name in names):
            warn(
                statement.comm,
                f"the objective does not contain the {'state' if index < len(states) else 'control'} '{field.name}'. "
                "If that Function was created again, as by re-running a notebook cell, write the objective again too",
            )


def _check_priors(statement: Statement) -> None:
    priors, unknowns = [term.prior for term in statement.terms if term.prior is not None], statement.given.controls
    for k, prior in enumerate(priors):
        name = f"the MaternPrior on '{prior.field.name}'"
        if not any(prior.field is each for index, each in enumerate(unknowns) if index not in statement.series):
            raise InputError(f"{name} needs that Function to be a control, and one that is no Series")
        if any(prior.field is other.field for other in priors[:k]):
            raise InputError(f"{name} is not the only one: give each control one prior")
        if any(shares_values(prior.mean, each) for each in (*unknowns, *statement.changing)):
            raise InputError(f"the mean of {name} is an unknown or changes with the stage, and must be fixed data")
        if statement.given.addition:
            raise InputError(f"a ShapeProblem cannot move {name}: write a regulariser as a form")


def _warn_of_macro_elements(statement: Statement) -> None:
    if statement.mesh.basix_cell() in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return
    for index, field in enumerate(statement.fields):
        if field.ufl_element().polyset_type != basix.PolysetType.standard:
            warn(
                statement.comm,
                f"{statement.field_name(index)} has a macro element, whose derivatives Basix 0.11 can tabulate wrongly "
                "on these cells: use triangles or tetrahedra, or Lagrange elements on a finer mesh",
            )


def _warn_if_repeated(statement: Statement, forms: Sequence[ufl.Form], name: str, remedy: str) -> None:
    if (count := statement.schedule.count) > 1 and not _contain(forms, statement.changing):
        warn(
            statement.comm,
            f"{name} holds nothing that differs between the stages, but is summed over all {count}, so its form "
            f"counts {count} times. To count it once, {remedy}",
        )


def _contain(forms: Iterable[ufl.Form], holders: Sequence[fem.Function | fem.Constant]) -> bool:
    return any(shares_values(leaf, holder) for form in forms for leaf in terminals(form) for holder in holders)
