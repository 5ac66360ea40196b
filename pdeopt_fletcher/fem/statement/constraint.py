"""A limit on one scalar of a problem."""

import math
import numbers
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.spelling import Editable, is_array, one
from pdeopt_fletcher.fem.statement.integrals import Scalar

type Side = float | fem.Constant | np.ndarray | None

IN_THE_FORM = "move it into the form, as in Constraint(integral(u * dx) - k, upper=0)"


def _is_side(value: object) -> bool:
    return isinstance(value, numbers.Real | fem.Constant | None) or is_array(value)


@dataclass(eq=False)
class Constraint(Editable):
    """lower ≤ form ≤ upper. Equal sides make an equality. Its attributes can be edited between solves.

    Attributes:
        form: A smooth scalar form in the state and the controls, or a function of `integral`s.
        lower: A number, a Constant or None. With `stage="each"` it may be an array with an entry for each stage.
        upper: Likewise. At least one side is needed.
        name: What messages and summaries call it; by default, its place in the list.
        stage: The time step or experiment in which it holds, with −1 for the last, or "each" for every one.
            By default its forms are summed over the stages.
        value: After a solve, the value of the form. With `stage="each"` it is an array.
        multiplier: After a solve, the rate at which the optimal objective changes with the side that
            holds: positive at the lower one, negative at the upper one, and zero between them. It is like `value`.
    """

    form: Scalar = field(repr=False)
    lower: Side = None
    upper: Side = None
    name: str | None = None
    stage: int | Literal["each"] | None = field(default=None, kw_only=True)
    value: float | np.ndarray | None = field(default=None, init=False)
    multiplier: float | np.ndarray | None = field(default=None, init=False)

    _editable: ClassVar = {
        "form": one(ufl.Form, ufl.core.expr.Expr),
        "lower": _is_side,
        "upper": _is_side,
        "name": one(str),
        "stage": lambda value: isinstance(value, numbers.Integral | None) or str(value) == "each",
    }

    def __post_init__(self) -> None:
        name = "a Constraint" if self.name is None else constraint_name(self, 0)
        _check_stage(self.stage, name)
        sides(self, name, None)


def constraint_name(constraint: Constraint, index: int) -> str:
    """Name a constraint for a message."""
    return f"constraint {index}" if constraint.name is None else f"the constraint '{constraint.name}'"


def _check_stage(stage: object, name: str) -> None:
    whole = isinstance(stage, numbers.Integral) and not isinstance(stage, bool)
    if not (stage is None or whole or (isinstance(stage, str) and stage == "each")):
        raise InputError(f'the stage of {name} must be a whole number, "each" or None, not {stage!r}')


def stages_of(constraint: Constraint, name: str, count: int) -> list[range]:
    """Return, for each limit that a constraint makes among so many stages, those over which its forms are summed."""
    _check_stage(stage := constraint.stage, name)
    if stage is None:
        return [range(count)]
    if stage == "each":
        return [range(n, n + 1) for n in range(count)]
    if not -count <= stage < count:
        there = "only stage 0" if count == 1 else f"the stages 0 to {count - 1}"
        raise InputError(f"{name} is on stage {stage}, but the problem has {there}; the last is also −1")
    return [range(stage % count, stage % count + 1)]


def sides(constraint: Constraint, name: str, count: int | None) -> np.ndarray:
    """Return the two sides as they now stand, in a row for each of so many limits, or raise `InputError`."""
    if constraint.lower is None and constraint.upper is None:
        raise InputError(f"{name} has no side: give lower=, upper= or both")
    several = constraint.stage == "each"
    pair = _numbers(constraint.lower, -math.inf, name, several), _numbers(constraint.upper, math.inf, name, several)
    count = count or max(side.size for side in pair)
    for side in (side for side in pair if side.size not in (1, count)):
        raise InputError(f"a side of {name} has {side.size} entries, and needs one, or {count}: one for each stage")
    rows = np.column_stack([np.broadcast_to(side, count) for side in pair])
    for lower, upper in rows[(rows[:, 0] > rows[:, 1]) | (rows[:, 0] == math.inf) | (rows[:, 1] == -math.inf)][:1]:
        raise InputError(f"{name} cannot hold: no value lies above lower={lower:g} and below upper={upper:g}")
    return rows


def summary_rows(constraint: Constraint, index: int, count: int) -> list[dict[str, object]]:
    """Return the name, value, sides and multiplier of each of the limits that a constraint makes."""
    name = f"constraint {index}" if constraint.name is None else str(constraint.name)
    names = [f"{name}[{stage}]" for stage in range(count)] if constraint.stage == "each" else [name]
    pairs = sides(constraint, constraint_name(constraint, index), count)
    lower, upper = np.where(np.isfinite(pairs), pairs, np.array(None)).T.tolist()
    values, multipliers = (
        np.resize(np.array(each), count).tolist() for each in (constraint.value, constraint.multiplier)
    )
    keys = "name", "value", "lower", "upper", "multiplier"
    return [dict(zip(keys, row, strict=True)) for row in zip(names, values, lower, upper, multipliers, strict=True)]


def _numbers(side: object, missing: float, name: str, several: bool) -> np.ndarray:
    value = missing if side is None else side.value if isinstance(side, fem.Constant) else side
    if isinstance(value, ufl.Form | ufl.core.expr.Expr):
        raise InputError(f"a side of {name} must be a real number or a scalar Constant, not UFL: {IN_THE_FORM}")
    listed = hasattr(value, "__array__") or (several and isinstance(value, list | tuple))
    entries = as_floats(value, f"a side of {name}").ravel().tolist() if listed else [value]
    if not (entries and all(isinstance(each, numbers.Real) for each in entries) and (several or len(entries) == 1)):
        arrays = ", an array with an entry for each stage" * several
        raise InputError(
            f"a side of {name} must be a real number, a scalar Constant{arrays} or None, not {type(value).__name__}"
        )
    if np.isnan(values := np.array(entries, dtype=float)).any():
        raise InputError(f"a side of {name} is NaN")
    return values
