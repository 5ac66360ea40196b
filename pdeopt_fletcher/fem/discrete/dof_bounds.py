"""Bounds on a field, from numbers and Functions to one value for each dof."""

import functools
import math

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.assembly.components import components
from pdeopt_fletcher.fem.assembly.dofs import Numbering, owned_size
from pdeopt_fletcher.fem.discrete.halo import Halo
from pdeopt_fletcher.fem.statement.bounds import Bound
from pdeopt_fletcher.private import Element

_DRAWS_ON = 1e-9  # the least weight of one value in another that is not round-off


def dof_bounds(bound: Bound, field: fem.Function, name: str, missing: float) -> np.ndarray:
    """Return one bound for each local dof of a field. `missing` is the infinity that stands for none. Collective."""
    space, size = field.function_space, field.x.array.size
    if isinstance(bound, fem.Function):
        if bound.function_space == space:
            return bound.x.array
        if bound.function_space.mesh is not space.mesh or bound.ufl_shape != field.ufl_shape:
            raise InputError(f"a bound on {name} must have its mesh and its shape")
        source = bound.copy()
        source.x.scatter_forward()
        # DOLFINx's interpolation leaves round-off, which a huge value would magnify at the nodes around it.
        huge = anywhere(space.mesh.comm, (np.isfinite(source.x.array) & (np.abs(source.x.array) > 1 / _DRAWS_ON)).any())
        by_cells = is_by_cells(bound, field) or (huge and _are_nodal(bound, field))
        return (_tightest if by_cells else _interpolated)(source, field, missing)
    given = missing if bound is None else bound.value if isinstance(bound, fem.Constant) else bound
    values = as_floats(given, f"a bound on {name}").ravel()
    if values.size in (1, space.dofmap.bs):
        return np.tile(values, size // values.size)
    if values.size != math.prod(field.ufl_shape):
        raise InputError(f"a bound on {name} must be scalar or have its shape")
    by_dof = np.full(size, missing)
    for part in components(space):
        wanted = np.unique(values[list(part.entries)])
        if wanted.size > 1 or not (part.pointwise or np.isinf(wanted[0])):
            raise InputError(f"a bound on {name} must be scalar: its element has no dofs for single components")
        by_dof[part.dofs] = wanted[0]
    return by_dof


def is_by_cells(bound: Bound, field: fem.Function) -> bool:
    """Tell whether a bound may have several values at a node of a field: one in each cell around it."""
    if not isinstance(bound, fem.Function) or bound.function_space == field.function_space:
        return False
    return _are_nodal(bound, field) and any(each not in ufl.H1 for each in _leaves(bound.ufl_element()))


def _are_nodal(bound: fem.Function, field: fem.Function) -> bool:
    """Tell whether a bound can be tabulated in each cell, and the dofs of a field are its values at some nodes."""
    given, own = _leaves(bound.ufl_element()), _leaves(field.ufl_element())
    mapped = any(not isinstance(each.pullback, ufl.pullback.IdentityPullback) for each in given + own)
    if mapped or any(each.is_real or each.is_quadrature for each in given + own):
        return False
    return all(each.basix_element.interpolation_is_identity for each in own)


def _leaves(element: Element) -> list[Element]:
    return [leaf for part in element.sub_elements for leaf in _leaves(part)] or [element]


def _tightest(bound: fem.Function, field: fem.Function, missing: float) -> np.ndarray:
    """Evaluate a bound at the nodes of each cell, and keep the tightest value of each node."""
    space, given, tighter = field.function_space, bound.function_space, np.minimum if missing > 0 else np.maximum
    sources = {entry: _subspace(given, part.path) for part in components(given) for entry in part.entries}
    by_dof = np.full(field.x.array.size, missing)
    for part in components(space):
        target = _subspace(space, part.path)
        for source in (sources[entry] for entry in part.entries):
            basis = source.element.basix_element.tabulate(0, target.element.interpolation_points)[0, :, :, 0].T
            # At a node of its own, a bound keeps its very value.
            basis = np.where(np.abs(basis - np.round(basis)) < _DRAWS_ON, np.round(basis), basis)
            values = bound.x.array[source.dofmap.list]
            with np.errstate(over="ignore"):
                at_nodes = np.where(np.isfinite(values), values, 0) @ basis
            for special in (missing, -missing, np.nan):
                marks = np.isnan(values) if np.isnan(special) else values == special
                at_nodes[marks @ (basis != 0)] = special
            with np.errstate(invalid="ignore"):
                tighter.at(by_dof, target.dofmap.list, at_nodes)
    # The cells around a node may belong to several ranks.
    comm, owned = space.mesh.comm, owned_size(space)
    numbering = Numbering(comm, [field], [np.arange(owned)])
    halo = Halo(comm, numbering, numbering.global_indices)
    table = np.full((1, halo.width), missing)
    table[0, halo.places(numbering.global_indices[0])] = by_dof
    halo.collect(table, by_dof[None, :owned], tighter)
    return by_dof


def _subspace(space: fem.FunctionSpace, path: tuple[int, ...]) -> fem.FunctionSpace:
    return functools.reduce(fem.FunctionSpace.sub, path, space)


def _interpolated(bound: fem.Function, field: fem.Function, missing: float) -> np.ndarray:
    """Interpolate a bound, and overwrite it. A dof has none if its value would draw on an infinite one."""
    absent, images = bound.x.array == missing, []
    for part in (np.where(absent, 0, bound.x.array), absent):
        bound.x.array[:] = part
        images.append(field.copy())
        images[-1].interpolate(bound)
    return np.where(np.abs(images[1].x.array) > _DRAWS_ON, missing, images[0].x.array)


def check_order(lower: np.ndarray, upper: np.ndarray) -> None:
    """Check that some value lies between each pair of bounds."""
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError("a bound is NaN")
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if crossed.size:
        low, high = lower[crossed[0]], upper[crossed[0]]
        raise InputError(f"no value lies above the lower bound {low:g} and below the upper bound {high:g}")
