"""Amounts at dofs as a Function whose integral is their total."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la

from pdeopt_fletcher.fem.assembly.components import components


def spread_out(function: fem.Function, masses: np.ndarray) -> None:
    """Turn the amounts that the owned dofs of a Function hold into a density of the same sign. Collective.

    Args:
        function: Holds the amounts, and receives the density.
        masses: The scaled mass diagonal of the owned dofs. It is zero off the measure of the density.
    """
    values = function.x.array
    for component in components(function.function_space):
        dofs, part = component.dofs[masses[component.dofs] > 0], function.function_space
        for index in () if part.ufl_element().is_real else component.path:
            part = part.sub(index)
        if _has_high_order(part):
            values[dofs] = _through_vertices(part, dofs, values[dofs], masses[dofs])
        else:
            values[dofs] /= masses[dofs]
    function.x.scatter_forward()


def _has_high_order(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    if element.is_real or element.is_quadrature or element.reference_value_shape:
        return False
    return space.element.interpolation_ident and element.embedded_subdegree >= 1 and element.embedded_superdegree > 1


def _through_vertices(
    space: fem.FunctionSpace, dofs: np.ndarray, amounts: np.ndarray, masses: np.ndarray
) -> np.ndarray:
    """Return a piecewise linear density, as a basis function of higher order may integrate to zero or less."""
    topology, cells = space.mesh.topology, space.dofmap.list
    linear = basix.ufl.element("Lagrange", space.mesh.basix_cell(), 1)
    known, first = np.unique(cells, return_index=True)
    cell, node = np.divmod(first[np.searchsorted(known, dofs)], cells.shape[1])
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, linear.dim)[cell]
    shares = np.round(linear.tabulate(0, space.element.interpolation_points)[0], 14)[node]
    totals = la.vector(topology.index_map(0), 2)
    pairs = totals.array.reshape(-1, 2)
    np.add.at(pairs, vertices, shares[:, :, None] * np.column_stack([amounts, masses])[:, None])
    totals.scatter_reverse(la.InsertMode.add)
    totals.scatter_forward()
    at_vertices = np.divide(pairs[:, 0], pairs[:, 1], out=np.zeros(len(pairs)), where=pairs[:, 1] > 0)
    return (shares * at_vertices[vertices]).sum(axis=1)
