"""Bounds on a field, from numbers and Functions to one value for each dof."""

import math
import numbers
import warnings
from collections.abc import Sequence
from pathlib import Path

import basix
import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.assembly.components import components
from pdeopt_fletcher.fem.statement.series import Series
from pdeopt_fletcher.private import Element, shares_values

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


def has_side(bounds: object) -> bool:
    """Tell whether a pair, or a list of them, has anything but None."""
    return any(map(has_side, bounds)) if isinstance(bounds, list | tuple) else bounds is not None


def dof_bounds(
    pair: Pair, field: fem.Function, name: str, unknowns: Sequence[fem.Function | fem.Constant]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bound of each local dof of a field. Collective."""
    if any(shares_values(side, unknown) for side in pair for unknown in unknowns):
        raise InputError(
            f"a bound on {name} is the state, a control or a part of one, but bounds are fixed data: "
            "for the values it holds now, pass a copy"
        )
    return _values(pair[0], field, name, -np.inf), _values(pair[1], field, name, np.inf)


def warn_if_not_binding(field: fem.Function, role: str) -> None:
    """Warn, on rank 0, if the function can leave bounds that its dofs respect."""
    space = field.function_space
    if space.mesh.comm.rank == 0 and not _dofs_bound_function(space.ufl_element()):
        warnings.warn(
            f"the bounds on the {role} '{field.name}' hold for its dofs, and with this element the "
            "function can overshoot them between the nodes; use P1 or DG0 to bound it everywhere",
            skip_file_prefixes=(str(Path(__file__).parents[2]),),
        )


def _dofs_bound_function(element: Element) -> bool:
    if element.sub_elements:
        return all(_dofs_bound_function(part) for part in element.sub_elements)
    if element.is_real or element.is_quadrature:
        return True
    return element.element_family == basix.ElementFamily.P and element.degree <= 1


def _values(bound: Bound, field: fem.Function, name: str, missing: float) -> np.ndarray:
    space, size = field.function_space, field.x.array.size
    if isinstance(bound, fem.Function):
        if bound.function_space == space:
            return bound.x.array
        if bound.function_space.mesh is not space.mesh or bound.ufl_shape != field.ufl_shape:
            raise InputError(f"a bound on {name} must have its mesh and its shape")
        return _interpolated(bound, space, missing)
    if isinstance(bound, fem.Constant | np.ndarray):
        values = np.ravel(bound.value if isinstance(bound, fem.Constant) else bound)
        if values.size in (1, space.dofmap.bs):
            return np.resize(values, size).astype(float)
        if values.size != math.prod(field.ufl_shape):
            raise InputError(f"a bound on {name} must be scalar or have its shape")
        by_dof = np.full(size, missing)
        for part in components(space):
            wanted = np.unique(values[list(part.entries)])
            if wanted.size > 1 or not (part.pointwise or np.isinf(wanted[0])):
                raise InputError(f"a bound on {name} must be scalar: its element has no dofs for single components")
            by_dof[part.dofs] = wanted[0]
        return by_dof
    return np.full(size, missing if bound is None else bound, dtype=float)


def _interpolated(bound: fem.Function, space: fem.FunctionSpace, missing: float) -> np.ndarray:
    """Interpolate a bound. A dof has none if its value would draw on an infinite one."""
    values, source = bound.x.array.copy(), fem.Function(bound.function_space, bound.x)
    absent, images = values == missing, []
    try:
        for part in (np.where(absent, 0, values), absent):
            source.x.array[:] = part
            images.append(fem.Function(space))
            images[-1].interpolate(source)
    finally:
        source.x.array[:] = values
    return np.where(np.abs(images[1].x.array) > 1e-9, missing, images[0].x.array)


def check_order(lower: np.ndarray, upper: np.ndarray) -> None:
    """Check that some value lies between each pair of bounds."""
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError("a bound is NaN")
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if crossed.size:
        low, high = lower[crossed[0]], upper[crossed[0]]
        raise InputError(f"no value lies above the lower bound {low:g} and below the upper bound {high:g}")
