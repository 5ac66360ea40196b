"""The parts of a vector-valued or mixed space: their dofs, and their entries in a UFL expression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.private import stored_part


@dataclass(frozen=True)
class Component:
    """A subspace that has no subspaces.

    Attributes:
        dofs: Its owned dofs, in the numbering of the whole space.
        entries: Its places in the flattened value of a Function.
        pointwise: Whether its dofs are on the scale of its values, with no Piola map between.
        path: The indices that lead to it through `sub`.
    """

    dofs: np.ndarray
    entries: frozenset[int]
    pointwise: bool
    path: tuple[int, ...]


def components(space: fem.FunctionSpace) -> list[Component]:
    """Split a space as far as it goes."""
    size = owned_size(space)
    if space.ufl_element().is_real:  # DOLFINx cannot take its subspaces
        width = space.dofmap.index_map_bs
        paths = [(k,) if space.num_sub_spaces else () for k in range(width)]
        return [
            Component(np.arange(k, size, width), frozenset(value_entries(space, path)), True, path)
            for k, path in enumerate(paths)
        ]

    def split(part: fem.FunctionSpace, path: tuple[int, ...]) -> list[Component]:
        if part.num_sub_spaces:
            return [leaf for k in range(part.num_sub_spaces) for leaf in split(part.sub(k), (*path, k))]
        member = np.full(size, not path)
        if path:
            dofs = part.dofmap.list.ravel()
            member[dofs[dofs < size]] = True
        pointwise = isinstance(part.ufl_element().pullback, ufl.pullback.IdentityPullback)
        return [Component(np.flatnonzero(member), frozenset(value_entries(space, path)), pointwise, path)]

    return split(space, ())


def value_entries(space: fem.FunctionSpace, path: Sequence[int]) -> list[int]:
    """Return where the values of `space.sub(path[0]).sub(path[1])…` lie in the flattened value of the whole.

    An off-diagonal part of a symmetric tensor lies in two places.
    """

    def shape(element: ufl.AbstractFiniteElement) -> tuple[int, ...]:
        return ufl.FunctionSpace(space.ufl_domain(), element).value_shape

    element = space.ufl_element()
    entries = list(range(math.prod(shape(element))))
    for index in path:
        if isinstance(element.pullback, ufl.pullback.SymmetricPullback):
            stored = [stored_part(element.pullback, place) for place in np.ndindex(shape(element))]
            entries = [entry for entry, part in zip(entries, stored, strict=True) if part == index]
        else:
            sizes = [math.prod(shape(part)) for part in element.sub_elements]
            entries = entries[sum(sizes[:index]) : sum(sizes[: index + 1])]
        element = element.sub_elements[index]
    return entries


def entries_used(integrand: ufl.core.expr.Expr, function: fem.Function) -> set[int]:
    """Return the places in a Function's flattened value that an integrand may depend on."""
    places = np.arange(math.prod(function.ufl_shape)).reshape(function.ufl_shape)
    kinds = ufl.classes

    def is_function(node: ufl.core.expr.Expr) -> bool:
        while isinstance(node, kinds.Grad | kinds.Restricted):
            (node,) = node.ufl_operands
        return node is function

    used: set[int] = set()
    pending, seen = [integrand], set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if is_function(node):
            return set(places.ravel().tolist())
        if isinstance(node, kinds.Indexed) and is_function(node.ufl_operands[0]):
            indices = node.ufl_operands[1].indices()[: places.ndim]
            chosen = tuple(int(index) if isinstance(index, kinds.FixedIndex) else slice(None) for index in indices)
            used.update(np.ravel(places[chosen]).tolist())
        else:
            pending.extend(node.ufl_operands)
    return used
