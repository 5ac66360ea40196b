"""What a user may ask about: an unknown of a problem, or a scalar of its forms."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.assembly.dofs import blank_like, real_values
from pdeopt_fletcher.fem.base import ProblemBase
from pdeopt_fletcher.fem.statement.constraint import Constraint, stages_of
from pdeopt_fletcher.fem.statement.functionals import Functionals
from pdeopt_fletcher.fem.statement.integrals import Scalar, has_integrals
from pdeopt_fletcher.fem.statement.series import Series

type Unknown = fem.Function | fem.Constant | Series
type Quantity = Scalar | Unknown


def is_scalar(quantity: object) -> bool:
    """Tell whether something is a form, or a function of integrals."""
    return isinstance(quantity, ufl.Form) or has_integrals(quantity)


def read_scalar(problem: ProblemBase, quantity: Scalar, stage: int | None) -> Functionals:
    """Read a scalar in one stage, or summed over all. Collective."""
    statement, name = problem.discretization.statement, "that quantity"
    if stage == "each":
        raise InputError("stage must be a whole number or None: ask for one stage at a time")
    (stages,) = stages_of(Constraint(quantity, lower=0, stage=stage), name, statement.schedule.count)
    return statement.read_quantity(quantity, name, stages)


def field_of(problem: ProblemBase, unknown: object, *, states: bool) -> int:
    """Return the place among the fields of a control, or of a state if those count."""
    statement = problem.discretization.statement
    candidates = [*statement.states, *statement.given.controls]
    wanted, first = unknown.f if isinstance(unknown, Series) else unknown, 0 if states else len(statement.states)
    for k, each in enumerate(candidates):
        if each is wanted and k >= first:
            return k
    what = f"the Function '{unknown.name}'" if isinstance(unknown, fem.Function) else f"that {type(unknown).__name__}"
    raise InputError(f"{what} is no {'state or ' * states}control of the problem, and no scalar form")


def varies(problem: ProblemBase, field: int) -> bool:
    """Tell whether the user sees a field stage by stage."""
    statement = problem.discretization.statement
    control = field - len(statement.states)
    return control in statement.series or (control < 0 and not statement.given.plan.steady)


def as_seen(problem: ProblemBase, field: int, rows: np.ndarray, name: str) -> Any:
    """Return values on the owned dofs of a field, by stage, as numbers for a Constant and otherwise as Functions."""
    statement, seen = problem.discretization.statement, []
    given = [*statement.states, *statement.given.controls][field]
    for row in rows:
        function = blank_like(statement.fields[field], name)
        function.x.array[: row.size] = row
        function.x.scatter_forward()
        seen.append(real_values(function).reshape(given.ufl_shape) if isinstance(given, fem.Constant) else function)
    if isinstance(given, fem.Constant):
        values = np.array(seen if varies(problem, field) else seen[0])
        return values if values.ndim else float(values)
    return seen if varies(problem, field) else seen[0]
