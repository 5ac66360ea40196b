"""Finding which term of a form fails a Taylor test."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.taylor import PASSING_ORDER, taylor_order
from pdeopt_fletcher.fem.compilation import compile_form
from pdeopt_fletcher.fem.linearization import Discretization

_MOST_TERMS = 24  # each costs two compilations
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def faulty_terms(problem: Discretization, form: ufl.Form, degree: int, x: np.ndarray, s: np.ndarray) -> list[str]:
    """Return, in words, the terms of a scalar form whose derivative of that degree fails along s. Collective."""
    forms = problem.forms
    comm, faulty = forms.comm, []
    problem.load(s, forms.direction)

    def evaluate(compiled: fem.Form | None, h: float) -> np.ndarray:
        problem.load(x + h * s, forms.fields)
        return np.array(sums(comm, fem.assemble_scalar(compiled) if compiled else 0))

    terms = [(integral, summand) for integral in form.integrals() for summand in _summands(integral.integrand())]
    for integral, summand in terms[:_MOST_TERMS]:
        term = ufl.Form([integral.reconstruct(integrand=summand)])
        term = forms.along(term, forms.direction) if degree == 2 else term
        if term.empty() or set(term.coefficients()).isdisjoint(forms.fields):
            continue
        value, slope = (compile_form(comm, each, "a term") for each in (term, forms.along(term, forms.direction)))
        if not taylor_order(comm, lambda h, value=value: evaluate(value, h), evaluate(slope, 0)) >= PASSING_ORDER:  # type: ignore[misc]
            measure = _MEASURES.get(integral.integral_type(), integral.integral_type())
            tag = "" if integral.subdomain_id() == "everywhere" else f"({integral.subdomain_id()})"
            words = str(summand).replace(str(forms.multiplier), "v")
            faulty.append(f"{words[:200]} * {measure}{tag}")
    return faulty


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
