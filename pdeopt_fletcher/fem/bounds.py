"""Bounds on controls, from numbers and Functions to one value for each dof."""

import numbers
import warnings
from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, shared_errors
from pdeopt_fletcher.fem.dofs import Numbering
from pdeopt_fletcher.fem.rewriting import shares_values
from pdeopt_fletcher.fem.statement import Statement

type Bound = float | np.ndarray | fem.Constant | fem.Function | None
type Pair = tuple[Bound, Bound]
type Bounds = Pair | list[Pair | None] | None


def pair_up(bounds: Bounds, count: int) -> list[Pair]:
    """Return one (lower, upper) pair for each of `count` controls."""
    if bounds is None:
        return [(None, None)] * count
    one_each = isinstance(bounds, list) and any(isinstance(entry, tuple | list) for entry in bounds)
    pairs = [entry or (None, None) for entry in bounds] if one_each else [bounds] * count
    kinds = (numbers.Real, np.ndarray, fem.Constant, fem.Function, type(None))
    if len(pairs) != count or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and all(isinstance(side, kinds) for side in pair)
        for pair in pairs
    ):
        raise InputError(
            "bounds must be (lower, upper), each a number, a NumPy array of components, a Function or None, "
            f"or a list of {count} such pairs, one for each control"
        )
    return [(pair[0], pair[1]) for pair in pairs]  # type: ignore[index, misc]


def nodal_bounds(
    pairs: Sequence[Pair], statement: Statement, numbering: Numbering
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the lower and the upper bound of each control dof, or None if all are infinite. Collective."""
    comm, unknowns = statement.comm, [statement.state, *statement.given.controls]
    lower, upper = np.full(numbering.size, -np.inf), np.full(numbering.size, np.inf)
    for index, ((low, high), control) in enumerate(zip(pairs, statement.controls, strict=True)):
        if low is None and high is None:
            continue
        name, dofs, part = statement.control_name(index), numbering.kept[index], numbering.slices[index]
        if any(shares_values(side, unknown) for side in (low, high) for unknown in unknowns):
            raise InputError(
                f"a bound on {name} is the state, a control or a part of one, but bounds are fixed data: "
                "for the values it holds now, pass a copy"
            )
        lower[part] = _values(low, control, name, -np.inf)[dofs]
        upper[part] = _values(high, control, name, np.inf)[dofs]
        with shared_errors(comm, f"bad bounds on {name}"):
            _check_order(lower[part], upper[part])
    return (lower, upper) if anywhere(comm, np.isfinite(lower).any() or np.isfinite(upper).any()) else None


def warn_if_not_binding(control: fem.Function) -> None:
    """Warn, on rank 0, if the function can leave bounds that its dofs respect."""
    space = control.function_space
    if space.mesh.comm.rank == 0 and not _dofs_bound_function(space.ufl_element()):
        warnings.warn(
            f"the bounds on the control '{control.name}' hold for its dofs, and with this element the "
            "function can overshoot them between the nodes; use P1 or DG0 to bound it everywhere",
            stacklevel=4,
        )


def _dofs_bound_function(element: basix.ufl._ElementBase) -> bool:
    if element.sub_elements:
        return all(_dofs_bound_function(part) for part in element.sub_elements)
    if element.is_real or element.is_quadrature:
        return True
    return element.element_family == basix.ElementFamily.P and element.degree <= 1


def _values(bound: Bound, control: fem.Function, name: str, missing: float) -> np.ndarray:
    size = control.x.array.size
    if isinstance(bound, fem.Function):
        if bound.function_space == control.function_space:
            return bound.x.array
        if bound.function_space.mesh is not control.function_space.mesh or bound.ufl_shape != control.ufl_shape:
            raise InputError(f"a bound on {name} must have its mesh and its shape")
        interpolated = fem.Function(control.function_space)
        interpolated.interpolate(bound)
        return interpolated.x.array
    if isinstance(bound, fem.Constant | np.ndarray):
        values = bound.value if isinstance(bound, fem.Constant) else bound
        if values.size not in (1, control.function_space.dofmap.bs):
            raise InputError(f"a bound on {name} must be scalar or have its shape")
        return np.resize(values.ravel(), size)
    return np.full(size, missing if bound is None else bound, dtype=float)


def _check_order(lower: np.ndarray, upper: np.ndarray) -> None:
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError("a bound is NaN")
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if crossed.size:
        low, high = lower[crossed[0]], upper[crossed[0]]
        raise InputError(f"no value lies above the lower bound {low:g} and below the upper bound {high:g}")
