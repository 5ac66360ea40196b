"""Diagonal mass matrices, which weigh the unknowns and tell which control dofs act at all."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.fem.compilation import compile_form
from pdeopt_fletcher.fem.dofs import owned_size

# A basis function that vanishes on a facet leaves at most squared round-off there.
_VANISHING = 1e-26


def _integral(integrand: ufl.core.expr.Expr, like: Sequence[ufl.Integral]) -> ufl.Form:
    measures = {(term.integral_type(), term.subdomain_id()): term for term in like}
    return ufl.Form([term.reconstruct(integrand=integrand, metadata={}) for term in measures.values()])


def mass_diagonal(space: fem.FunctionSpace, like: Sequence[ufl.Integral] = ()) -> np.ndarray:
    """Return the mass diagonal of the owned dofs, scaled to the volume. Collective.

    Args:
        space: The function space.
        like: Integrals whose measures the mass is taken over; by default it is the whole mesh.
    """
    mesh, size = space.mesh, owned_size(space)
    # A dof that acts on an interior facet may belong to either neighbour, so such terms count everywhere.
    if not like or any(term.integral_type() == "interior_facet" for term in like):
        like = (ufl.as_ufl(1.0) * ufl.dx(domain=mesh)).integrals()
    mass = _integral(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)), like)
    if not isinstance(space.ufl_element().pullback, ufl.pullback.IdentityPullback):
        # The form compiler's diagonal is wrong for mapped elements, and their dofs are no point values.
        matrix = fem.assemble_matrix(compile_form(mesh.comm, mass, "the mass matrix"))
        matrix.scatter_reverse()
        return matrix.to_scipy().diagonal()[:size]
    vector = fem.assemble_vector(compile_form(mesh.comm, mass, "the mass matrix", diagonal=True))
    vector.scatter_reverse(la.InsertMode.add)
    diagonal = vector.array[:size]
    volume_form = compile_form(mesh.comm, _integral(ufl.as_ufl(1.0), like), "the volume")
    volume, trace = sums(mesh.comm, fem.assemble_scalar(volume_form), diagonal.sum())
    return diagonal * (volume * np.prod(space.value_shape) / trace)


def control_weights(control: fem.Function, residual: ufl.Form, objective: ufl.Form) -> np.ndarray:
    """Weigh each owned dof of a control by the measure it acts on: zero where it has no effect. Collective."""
    space = control.function_space
    in_residual, in_objective = (
        [term for term in form.integrals() if control in extract_coefficients(term)] for form in (residual, objective)
    )

    def measures(terms: Sequence[ufl.Integral]) -> set[tuple[object, ...]]:
        return {(term.integral_type(), term.subdomain_id()) for term in terms}

    choices = [in_residual]
    if not measures(in_objective) <= measures(in_residual):
        choices.append(in_objective)
    # A gradient on a facet depends on the dofs behind the facet too.
    if any(
        term.integral_type() != "cell" and control in extract_coefficients(gradient)
        for term in in_residual + in_objective
        for gradient in extract_type(term, ufl.classes.Grad)
    ):
        choices.append([])
    weights = np.zeros(owned_size(space))
    for terms in choices:
        diagonal = mass_diagonal(space, terms)
        largest = maxima(space.mesh.comm, diagonal.max(initial=0))[0]
        weights = np.where((weights == 0) & (diagonal > _VANISHING * largest), diagonal, weights)
    return weights
