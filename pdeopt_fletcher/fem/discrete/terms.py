"""Finding which term of a form fails a Taylor test."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.core.taylor import PASSING_ORDER, taylor_order
from pdeopt_fletcher.fem.assembly.kernels import Integrals
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.statement.kinds import KINKS

_MOST_TERMS = 24  # each costs two compilations
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_SINGULAR = ufl.classes.Sqrt, ufl.classes.Acos, ufl.classes.Asin, ufl.classes.Atan2  # smooth but for a point


def faulty_terms(
    problem: Discretization, of: int | None, degree: int, x: np.ndarray, s: np.ndarray, y: np.ndarray
) -> list[str]:
    """Return, in words, the terms whose derivative of some degree fails along s. Collective.

    They are those of entry `of` in (f, h), or of yᵀc if that is None. Only terms that can have a kink in the fields
    that s moves are tested, and apart from the others, which may be far larger.
    """
    layout, functionals, step = problem.layout, problem.functionals, problem.layout.with_ghosts(s)
    moved = {k for port, moves in layout.moves.items() for k, (_, at) in moves.items() if step[port.group][:, at].any()}
    anywhere = maxima(problem.comm, *(k in moved for k in range(len(layout.fields))))
    moving = {field for field, moves in zip(layout.fields, anywhere, strict=True) if moves}
    parts = [(form, problem.stage.every) for form in problem.forms.weighted_residual]
    if of is not None:
        terms = functionals.terms_of(*functionals.all[of : of + 1]) if of else problem.statement.objective_terms
        parts = [(term.form, term.stages) for term in terms]
    return [text for part in parts for text in _faulty_in(problem, *part, degree, (x, s, y), moving)]


def _faulty_in(
    problem: Discretization,
    form: ufl.Form,
    stages: range,
    degree: int,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
    moving: set[fem.Function],
) -> list[str]:
    comm, stage, forms, (x, s, y) = problem.comm, problem.stage, problem.forms, vectors

    def total(integrals: Integrals, point: np.ndarray) -> np.ndarray:
        return np.array(sums(comm, stage.values(integrals.plain, stages, stage.loader(point, y=y, s=s)).sum()))

    def fails(*integrals: ufl.Integral) -> bool:
        term = forms.along(ufl.Form(integrals), forms.direction) if degree == 2 else ufl.Form(integrals)
        value, slope = (forms.integrals([each], "a term") for each in (term, forms.along(term, forms.direction)))
        return not taylor_order(comm, partial(total, value), x, s, total(slope, x)) >= PASSING_ORDER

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
        (isinstance(node, KINKS + _SINGULAR) or is_root(node)) and not fields.isdisjoint(extract_coefficients(node))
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
