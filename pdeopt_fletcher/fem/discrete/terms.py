"""Finding which term of a form fails a Taylor test."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from pdeopt_fletcher.core.taylor import PASSING_ORDER, taylor_order
from pdeopt_fletcher.fem.assembly.compilation import compile_form

_MOST_TERMS = 24  # each costs two compilations
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_KINKED = tuple(
    getattr(ufl.classes, name) for name in ("Abs", "Condition", "MinValue", "MaxValue", "Sqrt", "Acos", "Asin", "Atan2")
)


class FieldForms(Protocol):
    """What the test needs of a problem's forms."""

    comm: MPI.Intracomm
    direction: list[fem.Function]
    multipliers: list[fem.Function]

    def along(self, form: ufl.Form, direction: Sequence[fem.Function]) -> ufl.Form:
        """Differentiate a form in all fields along a direction."""


def faulty_terms(
    forms: FieldForms,
    form: ufl.Form,
    degree: int,
    x: np.ndarray,
    s: np.ndarray,
    moving: set[fem.Function],
    total: Callable[[fem.Form, np.ndarray], float],
) -> list[str]:
    """Return, in words, the terms of a scalar form whose derivative of that degree fails along s. Collective.

    Only terms that can have a kink in the `moving` fields are tested, and apart from the others, which may be far
    larger. `total` evaluates a form at a point, with s in `forms.direction`.
    """
    comm = forms.comm

    def evaluate(compiled: fem.Form | None, point: np.ndarray) -> np.ndarray:
        return np.array([total(compiled, point) if compiled else 0.0])

    def fails(*integrals: ufl.Integral) -> bool:
        term = forms.along(ufl.Form(integrals), forms.direction) if degree == 2 else ufl.Form(integrals)
        value, slope = (compile_form(comm, each, "a term") for each in (term, forms.along(term, forms.direction)))
        return not taylor_order(comm, partial(evaluate, value), x, s, evaluate(slope, x)) >= PASSING_ORDER

    def describe(term: ufl.Integral) -> str:
        measure = _MEASURES.get(term.integral_type(), term.integral_type())
        tag = "" if term.subdomain_id() == "everywhere" else f"({term.subdomain_id()})"
        text = str(term.integrand())
        for multiplier in forms.multipliers:
            text = text.replace(str(multiplier), "v")
        return f"{text[:200]} * {measure}{tag}"

    suspects = [
        integral.reconstruct(integrand=summand)
        for integral in form.integrals()
        if _may_kink(integral.integrand(), moving)
        for summand in _summands(integral.integrand())
        if _may_kink(summand, moving)
    ]
    if not suspects or not fails(*suspects):  # the pieces of a smooth function may each have a kink
        return []
    return [describe(term) for term in suspects[:_MOST_TERMS] if fails(term)]


def _may_kink(expression: ufl.core.expr.Expr, fields: set[fem.Function]) -> bool:
    def is_root(node: ufl.core.expr.Expr) -> bool:
        return isinstance(node, ufl.classes.Power) and not isinstance(node.ufl_operands[1], ufl.classes.IntValue)

    return any(
        (isinstance(node, _KINKED) or is_root(node)) and not fields.isdisjoint(extract_coefficients(node))
        for node in unique_pre_traversal(expression)
    )


def _summands(expression: ufl.core.expr.Expr) -> Iterator[ufl.core.expr.Expr]:
    """Expand the sums at the top of an expression, through products and quotients."""
    kinds = ufl.classes
    operands = expression.ufl_operands
    if isinstance(expression, kinds.Sum):
        for operand in operands:
            yield from _summands(operand)
    elif isinstance(expression, kinds.Conj):
        yield from _summands(operands[0])
    elif isinstance(expression, kinds.Division):
        yield from (kinds.Division(part, operands[1]) for part in _summands(operands[0]))
    elif isinstance(expression, kinds.Product):
        yield from (kinds.Product(a, b) for a in _summands(operands[0]) for b in _summands(operands[1]))
    else:
        yield expression
