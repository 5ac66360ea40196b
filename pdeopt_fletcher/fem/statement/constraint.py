"""A limit on one scalar of a problem."""

import math
import numbers
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.statement.integrals import Scalar

type Side = float | fem.Constant | None


@dataclass(eq=False)
class Constraint:
    """lower ≤ form ≤ upper. Equal sides make an equality. Its attributes can be edited between solves.

    Attributes:
        form: A smooth scalar form in the state and the controls, or a function of `integral`s.
        lower: A number, a Constant or None.
        upper: Likewise. At least one side is needed.
        name: What messages and summaries call it; by default, its place in the list.
        value: After a solve, the value of the form.
        multiplier: After a solve, the rate at which the optimal objective changes with the side that
            holds: positive at the lower one, negative at the upper one, and zero between them.
    """

    form: Scalar = field(repr=False)
    lower: Side = None
    upper: Side = None
    name: str | None = None
    value: float | None = field(default=None, init=False)
    multiplier: float | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        sides(self, "a Constraint" if self.name is None else constraint_name(self, 0))


def constraint_name(constraint: Constraint, index: int) -> str:
    """Name a constraint for a message."""
    return f"constraint {index}" if constraint.name is None else f"the constraint '{constraint.name}'"


def sides(constraint: Constraint, name: str) -> tuple[float, float]:
    """Return the two sides as they now stand, or raise `InputError`."""
    if constraint.lower is None and constraint.upper is None:
        raise InputError(f"{name} has no side: give lower=, upper= or both")
    lower, upper = _number(constraint.lower, -math.inf, name), _number(constraint.upper, math.inf, name)
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise InputError(f"{name} cannot hold: no value lies above lower={lower:g} and below upper={upper:g}")
    return lower, upper


def _number(side: object, missing: float, name: str) -> float:
    if side is None:
        return missing
    value = side.value if isinstance(side, fem.Constant) else side
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(value, numbers.Real):
        raise InputError(
            f"a side of {name} must be a real number, a scalar Constant or None, not {type(value).__name__}"
        )
    if math.isnan(value):
        raise InputError(f"a side of {name} is NaN")
    return float(value)
