"""Diagonal mass matrices, which weigh the unknowns and tell which control dofs act at all."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.fem.assembly.compilation import compile_form
from pdeopt_fletcher.fem.assembly.components import components, entries_used
from pdeopt_fletcher.fem.assembly.dofs import owned_size

# A basis function that vanishes on a facet leaves at most squared round-off there.
_VANISHING = 1e-26


def _integral(integrand: ufl.core.expr.Expr, like: Sequence[ufl.Integral]) -> ufl.Form:
    measures = {(term.integral_type(), term.subdomain_id()): term for term in like}
    return ufl.Form([term.reconstruct(integrand=integrand, metadata={}) for term in measures.values()])


def mass_diagonal(space: fem.FunctionSpace, like: Sequence[ufl.Integral] = ()) -> np.ndarray:
    """Return the mass diagonal of the owned dofs, with each component's scaled to the volume. Collective.

    Args:
        space: The function space.
        like: Integrals whose measures the mass is taken over; by default it is the whole mesh.
    """
    mesh, size = space.mesh, owned_size(space)
    # A dof that acts on an interior facet may belong to either neighbour, so such terms count everywhere.
    if not like or any(term.integral_type() == "interior_facet" for term in like):
        like = (ufl.as_ufl(1.0) * ufl.dx(domain=mesh)).integrals()
    mass = _integral(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)), like)
    parts = components(space)
    if all(part.pointwise for part in parts) and not _has_tensor(space.ufl_element()):
        vector = fem.assemble_vector(compile_form(mesh.comm, mass, "the mass matrix", diagonal=True))
        vector.scatter_reverse(la.InsertMode.add)
        diagonal = vector.array[:size].copy()
    else:
        # The form compiler's diagonal is wrong for mapped elements, and fails for tensors.
        matrix = fem.assemble_matrix(compile_form(mesh.comm, mass, "the mass matrix"))
        matrix.scatter_reverse()
        diagonal = matrix.to_scipy().diagonal()[:size].copy()
    if pointwise := [part for part in parts if part.pointwise]:
        volume_form = compile_form(mesh.comm, _integral(ufl.as_ufl(1.0), like), "the volume")
        volume, *traces = sums(
            mesh.comm, fem.assemble_scalar(volume_form), *(diagonal[p.dofs].sum() for p in pointwise)
        )
        for part, trace in zip(pointwise, traces, strict=True):
            diagonal[part.dofs] *= volume * len(part.entries) / (trace or 1.0)
    return diagonal


def _has_tensor(element: ufl.AbstractFiniteElement) -> bool:
    symmetric = isinstance(element.pullback, ufl.pullback.SymmetricPullback)
    return symmetric or len(element.reference_value_shape) > 1 or any(map(_has_tensor, element.sub_elements))


def _measures(terms: Sequence[ufl.Integral]) -> frozenset[tuple[object, ...]]:
    return frozenset((term.integral_type(), term.subdomain_id()) for term in terms)


def control_weights(
    control: fem.Function,
    residual: ufl.Form,
    objective: ufl.Form,
    tied: np.ndarray | None = None,
    *,
    whole: bool = False,
) -> np.ndarray:
    """Weigh each owned dof of a control by the measure that its component acts on. Collective.

    The weight is zero where the dof has no effect. `tied` marks the dofs that are Dirichlet values.
    With `whole`, every component acts wherever one does.
    """
    space = control.function_space
    weights = np.zeros(owned_size(space))
    uses = [
        [(term, entries_used(term.integrand(), control)) for term in form.integrals()] for form in (residual, objective)
    ]
    diagonals: dict[object, np.ndarray] = {}
    for part in components(space):
        in_residual, in_objective = (
            [term for term, used in form if (used if whole else used & part.entries)] for form in uses
        )
        choices: list[tuple[Sequence[ufl.Integral], np.ndarray | bool]] = [(in_residual, True)] if in_residual else []
        if tied is not None:
            choices += [
                ((ufl.as_ufl(1.0) * ufl.ds(domain=space.mesh)).integrals(), tied[part.dofs]),
                ([], tied[part.dofs]),
            ]
        if not _measures(in_objective) <= _measures(in_residual):
            choices.append((in_objective, True))
        # A gradient on a facet depends on the dofs behind the facet too.
        if any(
            term.integral_type() != "cell" and control in extract_coefficients(gradient)
            for term in in_residual + in_objective
            for gradient in extract_type(term, ufl.classes.Grad)
        ):
            choices.append(([], True))
        for terms, wanted in choices:
            if _measures(terms) not in diagonals:
                diagonals[_measures(terms)] = mass_diagonal(space, terms)
            diagonal, known = diagonals[_measures(terms)][part.dofs], weights[part.dofs]
            largest = maxima(space.mesh.comm, diagonal.max(initial=0))[0]
            weights[part.dofs] = np.where(wanted & (known == 0) & (diagonal > _VANISHING * largest), diagonal, known)
    return weights
