"""Rewriting a user's form as one that can be differentiated in whole Functions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.map_dag import map_expr_dag

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.assembly.compilation import share_tags
from pdeopt_fletcher.fem.assembly.components import value_entries
from pdeopt_fletcher.private import contains, shares_values, with_operands

type Expression = ufl.core.expr.Expr


def leaves(expression: Expression, kind: type = ufl.classes.Terminal) -> list[Any]:
    """Return the leaves of an expression, in the same order on all ranks."""
    return [leaf for leaf in ufl.corealg.traversal.traverse_unique_terminals(expression) if isinstance(leaf, kind)]


def terminals(form: ufl.Form, kind: type = ufl.classes.Terminal) -> list[Any]:
    """Return the leaves of a form, in the same order on all ranks. Its terms may differ in their arguments."""
    return list({id(leaf): leaf for term in form.integrals() for leaf in leaves(term.integrand(), kind)}.values())


def replace_leaves(expression: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    """Replace leaves. Unlike `ufl.replace`, do so before any `ufl.derivative` in the expression is taken."""

    def rebuild(node: Expression, *operands: Expression) -> Expression:
        return with_operands(node, *operands) if operands else replacements.get(node, node)

    return map_expr_dag(rebuild, expression)


def substitute(form: ufl.Form, replacements: Mapping[Expression, Expression]) -> ufl.Form:
    """Replace leaves in every term of a form."""
    if not replacements:
        return form
    terms = form.integrals()
    return ufl.Form([term.reconstruct(integrand=replace_leaves(term.integrand(), replacements)) for term in terms])


def rewrite(
    form: ufl.Form,
    fields: Sequence[fem.Function],
    stand_ins: Mapping[fem.Constant, fem.Function],
    *,
    first_rules: bool = False,
) -> ufl.Form:
    """Return a form with the same value, whose derivatives in the fields are those of the discrete form.

    Args:
        form: A form with no trial function.
        fields: The unknown Functions. Views of them, as from `sub` and `split`, become their entries.
        stand_ins: The Function on a real element that replaces each unknown Constant.
        first_rules: Leave the cell's shape out of the quadrature degree, as the first release did.
    """
    views = {
        function: _as_entries(function, field)
        for function in terminals(form, fem.Function)
        for field in fields
        if function is not field and shares_values(function, field)
    }
    if any(extract_type(term, ufl.classes.CoefficientDerivative) for term in form.integrals()):
        form = substitute(form, views)  # or the user's own derivative would take the views for data
    form = expand_derivatives(substitute(_pin_quadrature(expand_derivatives(form), fields, first_rules), views))
    return share_tags(ufl.Form([new for term in form.integrals() for new in _with_stand_ins(term, stand_ins)]))


def _as_entries(view: fem.Function, field: fem.Function) -> Expression:
    space, path = field.function_space, view.function_space.component()
    if not contains(space, view.function_space):
        raise InputError(
            f"'{view.name}' shares the values of '{field.name}' but not its space: use '{field.name}' itself"
        )
    if not len(path):
        return field
    places = list(np.ndindex(field.ufl_shape))
    entries = np.empty(view.ufl_shape, dtype=object)
    for place, entry in zip(np.ndindex(view.ufl_shape), value_entries(space, path), strict=False):
        entries[place] = field[places[entry]]
    return ufl.as_tensor(entries.tolist()) if view.ufl_shape else entries.item()


def _with_stand_ins(term: ufl.Integral, stand_ins: Mapping[fem.Constant, fem.Function]) -> Sequence[ufl.Integral]:
    if stand_ins and term.integral_type() == "interior_facet":
        # A Constant needs no side, but the test function that its derivative brings needs exactly one.
        term = apply_restrictions(term)
        return substitute(ufl.Form([term]), {old: new("+") for old, new in stand_ins.items()}).integrals()
    return substitute(ufl.Form([term]), stand_ins).integrals()


def _pin_quadrature(form: ufl.Form, fields: Sequence[fem.Function], first_rules: bool) -> ufl.Form:
    """Write into each integral the rule that FFCx chooses for it, as it would choose another for a derivative.

    FFCx sums the integrands that share a measure. It takes the rule of a quadrature element in the
    sum, or else adds the degree of the cell's Jacobian determinant to that of the sum. It follows the pieces of a
    macro element, such as P1-iso-P2, only if that is the element of a test or trial function.
    """
    macro = {each.ufl_element() for each in fields if each.ufl_element().polyset_type != basix.PolysetType.standard}
    groups = defaultdict(list)
    for term in form.integrals():
        groups[term.integral_type(), term.subdomain_id(), repr(sorted(term.metadata().items()))].append(term)
    pinned = []
    for terms in groups.values():
        metadata = dict(terms[0].metadata())
        if metadata.get("quadrature_degree") is None or metadata["quadrature_degree"] < 0:
            degree = max(estimate_total_polynomial_degree(term.integrand()) for term in terms)
            metadata["quadrature_degree"] = degree + (
                0 if first_rules else compute_integrand_scaling_factor(terms[0])[1]
            )
        elements = [element for term in terms for element in extract_elements(term)]
        rules = [element.custom_quadrature() for element in elements if element.has_custom_quadrature]
        if not (rules or first_rules or macro.isdisjoint(elements)):
            rules = _piecewise_rules(terms[0], metadata)
        for points, weights in rules[-1:]:
            metadata |= {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
        pinned += [term.reconstruct(metadata=metadata) for term in terms]
    return ufl.Form(pinned)


def _piecewise_rules(term: ufl.Integral, metadata: Mapping[str, Any]) -> list[list[np.ndarray]]:
    """Return the points and weights of a term's rule on each piece of a macro element, if it has such a rule."""
    cell, scheme = basix.CellType[term.ufl_domain().ufl_cell().cellname], metadata.get("quadrature_rule", "default")
    cell = basix.cell.subentity_types(cell)[-2][0] if "facet" in term.integral_type() else cell
    if scheme in ("custom", "vertex") or cell == basix.CellType.point or term.integral_type() in ("vertex", "ridge"):
        return []
    kind = basix.quadrature.string_to_type(scheme)
    return [basix.make_quadrature(cell, metadata["quadrature_degree"], kind, basix.PolysetType.macroedge)]
