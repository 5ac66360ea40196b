"""A Function of any element as values at Lagrange nodes, which are all that VTK and a picture know."""

import math
from dataclasses import dataclass
from typing import Any, Self

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh


@dataclass(frozen=True)
class NodalField:
    """Values at the nodes of a Lagrange element.

    Attributes:
        mesh: The mesh.
        element: A scalar Lagrange element.
        values: By cell, ghosts included, then by node, then by component. A symmetric tensor is spelt out.
        source: The space of the Function, if its dofs are these very nodes.
    """

    mesh: Mesh
    element: Any
    values: np.ndarray
    source: fem.FunctionSpace | None

    @classmethod
    def of(cls, function: fem.Function) -> Self:
        """Convert a Function that is not mixed. Only a quadrature element loses detail. Collective."""
        space, given = function.function_space, function.ufl_element()
        mesh, shape = space.mesh, function.ufl_shape
        element, source = _lagrange_element(mesh, given), None
        scalar = given.sub_elements[0] if given.sub_elements else given
        if given.is_real or given.is_quadrature:
            values = _by_cell(function)
            values = values.mean(axis=1, keepdims=True) if given.is_quadrature else values.swapaxes(1, 2)
        elif scalar.reference_value_shape:
            values = _by_cell(_interpolated(function, basix.ufl.blocked_element(element, shape)))
        elif scalar == element:
            values, source = _by_cell(function), space
        else:
            values = np.einsum("nd,cdk->cnk", _basis_at(scalar, element), _reference_values(function))
        values = values.reshape(len(values), element.dim, given.block_size if given.is_symmetric else math.prod(shape))
        if given.is_symmetric and given.block_size < math.prod(shape):
            values = values[:, :, _symmetric_places(shape[0])]
        return cls(mesh, element, values.reshape(len(values), element.dim, *shape), source)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a value."""
        return self.values.shape[2:]

    def function(self, values: np.ndarray | None = None, name: str = "f") -> fem.Function:
        """Return a Function with its values, or with others at the same nodes. Collective."""
        values = self.values if values is None else values
        shape = values.shape[2:]
        space = fem.functionspace(self.mesh, basix.ufl.blocked_element(self.element, shape) if shape else self.element)
        function = fem.Function(space, name=name)
        function.x.array.reshape(-1, *shape)[space.dofmap.list] = values
        return function


def _lagrange_element(mesh: Mesh, given: Any) -> Any:
    """Return the least Lagrange element that holds another."""
    cell = mesh.basix_cell()
    if given.is_real or given.is_quadrature:
        return basix.ufl.element("Lagrange", cell, 0, discontinuous=True)
    degree = given.embedded_superdegree
    if given.polyset_type == basix.PolysetType.macroedge:
        degree *= 2  # a node at each of its own
    continuous = degree > 0 and given in ufl.H1
    return basix.ufl.element("Lagrange", cell, degree, discontinuous=not continuous)


def _by_cell(function: fem.Function) -> np.ndarray:
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list]


def _interpolated(function: fem.Function, element: Any) -> fem.Function:
    copy = fem.Function(fem.functionspace(function.function_space.mesh, element))
    copy.interpolate(function)
    return copy


def _basis_at(scalar: Any, nodes: Any) -> np.ndarray:
    return scalar.basix_element.tabulate(0, nodes.basix_element.points)[0, :, :, 0]


def _reference_values(function: fem.Function) -> np.ndarray:
    """Return each cell's coefficients in the basis of the reference cell."""
    space, values = function.function_space, _by_cell(function)
    if space.element.needs_dof_transformations:
        space.mesh.topology.create_entity_permutations()
        if len(values):
            space.element.Tt_apply(values.reshape(-1), space.mesh.topology.get_cell_permutation_info(), values.shape[2])
    return values


def _symmetric_places(size: int) -> np.ndarray:
    """Return where each entry of a symmetric tensor is stored: Basix keeps the lower triangle, row by row."""
    places = np.zeros((size, size), dtype=int)
    places[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T).ravel()
