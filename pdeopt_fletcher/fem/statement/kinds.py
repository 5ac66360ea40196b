"""How a form depends on the unknowns, read from its expression.

Its derivatives would not tell: UFL differentiates a step to zero, and so `abs` looks affine from the second on.
"""

from collections.abc import Callable, Collection
from enum import IntEnum

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from pdeopt_fletcher.fem.statement.rewriting import Expression


class Kind(IntEnum):
    """Each includes those before it. Up to `QUADRATIC`, the number is the degree of a polynomial."""

    CONSTANT = 0
    AFFINE = 1
    QUADRATIC = 2
    SMOOTH = 3
    KINKED = 4


KINKS = classes.Abs, classes.Condition, classes.MinValue, classes.MaxValue
_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor, classes.Variable),
    *(classes.Grad, classes.Restricted, classes.CellAvg, classes.FacetAvg, classes.Conj, classes.Real),
    classes.Conditional,  # in its two values; its condition is a kink of its own
)


class Kinds:
    """Classifies expressions in some unknowns. An operation that it does not know counts as smooth."""

    def __init__(self, unknowns: Collection[fem.Function]) -> None:
        self._known = dict.fromkeys(unknowns, Kind.AFFINE)

    def of_form(self, *forms: ufl.Form) -> Kind:
        """Return the kind of a sum of forms, whose derivatives must be expanded."""
        return max((self.of(term.integrand()) for form in forms for term in form.integrals()), default=Kind.CONSTANT)

    def of(self, expression: Expression) -> Kind:
        """Return the kind of an expression."""
        if expression not in self._known:
            for node in unique_post_traversal(expression):
                if node not in self._known:
                    self._known[node] = _combine(node, [self._known[operand] for operand in node.ufl_operands])
        return self._known[expression]

    def split(self, form: ufl.Form, kind: Kind) -> tuple[ufl.Form, ufl.Form]:
        """Write a form as the sum of one of some kind and the rest. Either may be empty."""
        parts: tuple[list[ufl.Integral], list[ufl.Integral]] = [], []
        for term in form.integrals():
            pair = separate(term.integrand(), lambda node: self.of(node) <= kind, lambda node: not self.of(node))
            for terms, part in zip(parts, pair, strict=True):
                terms += [] if isinstance(part, classes.Zero) else [term.reconstruct(integrand=part)]
        return ufl.Form(parts[0]), ufl.Form(parts[1])


def _combine(node: Expression, operands: list[Kind]) -> Kind:
    highest = max(operands, default=Kind.CONSTANT)
    if highest is Kind.CONSTANT or isinstance(node, _LINEAR):
        return highest
    if highest is Kind.KINKED or isinstance(node, KINKS):
        return Kind.KINKED
    if isinstance(node, classes.Product):
        return Kind(min(sum(operands), Kind.SMOOTH))
    if isinstance(node, classes.Division) and not operands[1]:
        return highest
    if isinstance(node, classes.Power) and isinstance(exponent := node.ufl_operands[1], classes.RealValue):
        return Kind(min(2 * highest, Kind.SMOOTH)) if float(exponent) == 2 else Kind.SMOOTH
    return Kind.SMOOTH


def separate(
    integrand: Expression, is_wanted: Callable[[Expression], bool], is_factor: Callable[[Expression], bool]
) -> tuple[Expression, Expression]:
    """Write an integrand as the sum of its wanted terms and the rest, looking through some factors and divisors."""

    def parts(node: Expression) -> tuple[Expression, Expression]:
        operands = node.ufl_operands
        if is_wanted(node):
            return node, ufl.zero()
        if isinstance(node, classes.Conj):
            return parts(operands[0])
        if isinstance(node, classes.Sum):
            (a, b), (c, d) = map(parts, operands)
            return a + c, b + d
        if isinstance(node, classes.Division) and is_factor(operands[1]):
            a, b = parts(operands[0])
            return a / operands[1], b / operands[1]
        if isinstance(node, classes.Product):
            for factor, other in (operands, operands[::-1]):
                if is_factor(factor):
                    a, b = parts(other)
                    return factor * a, factor * b
        return ufl.zero(), node

    return parts(integrand)
