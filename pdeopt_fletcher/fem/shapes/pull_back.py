"""Rewriting a form on the moved domain {X + d(X)} as a form on the mesh at rest."""

import warnings

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.statement.rewriting import Expression
from pdeopt_fletcher.private import with_operands

_UNMOVED = (
    classes.CellCoordinate,
    classes.CellFacetJacobian,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.ReferenceCellEdgeVectors,
    classes.ReferenceFacetEdgeVectors,
    classes.ReferenceNormal,
)


class PullBack:
    """Calling it gives a form whose value is that which stock DOLFINx finds once the nodes have moved by d.

    Functions keep their dofs. The form must have its derivatives expanded, and its quadrature fixed.
    """

    def __init__(self, domain: ufl.Mesh, d: Expression) -> None:
        self._domain, self._d = domain, d
        self.gradient = ufl.Identity(len(d)) + ufl.grad(d)
        self._inverse, self._volume = ufl.inv(self.gradient), ufl.det(self.gradient)
        self._area = ufl.cofac(self.gradient) * ufl.FacetNormal(domain)  # Nanson's formula
        self._stretch = ufl.sqrt(ufl.dot(self._area, self._area))

    def __call__(self, form: ufl.Form) -> ufl.Form:
        factors = {"cell": self._volume, "exterior_facet": self._stretch, "interior_facet": self._stretch("+")}
        terms = []
        for term in form.integrals():
            if (kind := term.integral_type()) not in (*factors, "vertex"):
                raise InputError(f"a ShapeProblem cannot move an integral of the type {kind}")
            terms.append(term.reconstruct(integrand=map_expr_dag(self._moved, term.integrand()) * factors.get(kind, 1)))
        return expand_derivatives(ufl.Form(terms))

    def _moved(self, node: Expression, *operands: Expression) -> Expression:
        if isinstance(node, classes.Grad):
            return ufl.dot(ufl.grad(operands[0]), self._inverse)
        if isinstance(node, classes.ReferenceGrad | classes.ReferenceValue):
            raise InputError("a ShapeProblem cannot move the gradient of a geometric quantity, such as a curvature")
        if isinstance(node, classes.FormArgument):
            return self._mapped(node, node.ufl_element())
        if isinstance(node, classes.GeometricQuantity) and not isinstance(node, _UNMOVED):
            return self._quantity(node)
        return with_operands(node, *operands) if operands else node

    def _quantity(self, node: Expression) -> Expression:
        if isinstance(node, classes.SpatialCoordinate):
            return node + self._d
        if isinstance(node, classes.FacetNormal):
            return self._area / self._stretch
        if isinstance(node, classes.Jacobian):
            return self.gradient * node
        if self._domain.is_piecewise_linear_simplex_domain() and isinstance(
            node, classes.CellEdgeVectors | classes.FacetEdgeVectors
        ):
            return node * self.gradient.T
        with warnings.catch_warnings(action="ignore"):  # UFL warns of what it cannot lower
            lowered = apply_geometry_lowering(node, preserve_types=(classes.Jacobian,))
        try:
            if lowered != node:
                return map_expr_dag(self._moved, lowered)
        except InputError:
            pass
        raise InputError(
            f"a ShapeProblem cannot move {type(node).__name__} on these cells: "
            "use a Constant or a DG0 Function in its place"
        )

    def _mapped(self, values: Expression, element: ufl.AbstractFiniteElement) -> Expression:
        """Apply the part of an element's Piola map that the motion adds."""
        maps, kind = ufl.pullback, element.pullback
        if _is_plain(element):
            return values
        if isinstance(kind, maps.ContravariantPiola):
            return ufl.dot(values, self.gradient.T) / self._volume
        if isinstance(kind, maps.CovariantPiola):
            return ufl.dot(values, self._inverse)
        if not isinstance(kind, maps.MixedPullback):
            raise InputError(f"a ShapeProblem cannot move an element with the map {type(kind).__name__}")
        entries: list[Expression] = []
        for part in element.sub_elements:
            shape = part.pullback.physical_value_shape(part, self._domain)
            places = len(entries) + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            mapped = self._mapped(_picked(values, places), part)
            entries += [mapped[place] if place else mapped for place in np.ndindex(shape)]
        return ufl.as_vector(entries)


def _is_plain(element: ufl.AbstractFiniteElement) -> bool:
    if element.sub_elements:
        return all(map(_is_plain, element.sub_elements))
    return isinstance(element.pullback, ufl.pullback.IdentityPullback)


def _picked(values: Expression, places: np.ndarray) -> Expression:
    return ufl.as_tensor([_picked(values, each) for each in places]) if places.ndim else values[int(places)]
