"""Bounds as the user gives them."""

import numbers
from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import warn
from pdeopt_fletcher.fem.statement.series import Series, without_series
from pdeopt_fletcher.private import Element

type Bound = float | np.ndarray | fem.Constant | fem.Function | Series | None
type Pair = tuple[Bound, Bound]
type Bounds = Pair | Sequence[Pair | None] | None


def pair_up(bounds: Bounds, count: int, role: str = "control") -> list[Pair]:
    """Return one (lower, upper) pair for each of `count` controls or states."""
    if bounds is None or (isinstance(bounds, list) and len(bounds) == count and all(b is None for b in bounds)):
        return [(None, None)] * count
    one_each = isinstance(bounds, list) and any(isinstance(entry, tuple | list) for entry in bounds)
    pairs = [entry or (None, None) for entry in bounds] if one_each else [bounds] * count
    kinds = (numbers.Real, np.ndarray, fem.Constant, fem.Function, type(None))
    if len(pairs) != count or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and all(isinstance(side, kinds) for side in pair)
        for pair in pairs
    ):
        raise InputError(
            f"{'state_' * (role == 'state')}bounds must be (lower, upper), each a number, a NumPy array of components, "
            f"a Function or None, or a list of {count} such pairs, one for each {role}"
        )
    return [(pair[0], pair[1]) for pair in pairs]  # type: ignore[index, misc]


def could_be_bounds(value: object) -> bool:
    """Tell whether something has the form of bounds."""
    try:
        return bool(pair_up(without_series(value), len(value) if isinstance(value, list) and value else 1))  # type: ignore[arg-type]
    except (ValueError, TypeError):
        return False


def has_side(bounds: object) -> bool:
    """Tell whether a pair, or a list of them, has anything but None."""
    return any(map(has_side, bounds)) if isinstance(bounds, list | tuple) else bounds is not None


def warn_if_not_binding(field: fem.Function, role: str) -> None:
    """Warn, on rank 0, if the function can leave bounds that its dofs respect."""
    space = field.function_space
    if not _dofs_bound_function(space.ufl_element()):
        warn(
            space.mesh.comm,
            f"the bounds on the {role} '{field.name}' hold for its dofs, and with this element the "
            "function can overshoot them between the nodes; use P1 or DG0 to bound it everywhere",
        )


def _dofs_bound_function(element: Element) -> bool:
    if element.sub_elements:
        return all(_dofs_bound_function(part) for part in element.sub_elements)
    if element.is_real or element.is_quadrature:
        return True
    return element.element_family == basix.ElementFamily.P and element.degree <= 1
