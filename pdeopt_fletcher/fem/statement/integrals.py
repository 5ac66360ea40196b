"""Scalars that are smooth functions of integrals."""

import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.utils.stacks import StackDict

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.statement.rewriting import Expression, leaves, replace_leaves, terminals

type Scalar = ufl.Form | Expression


class Integral(ufl.Constant):
    """The value of a scalar form, as a leaf of UFL expressions."""

    def __init__(self, form: ufl.Form) -> None:
        super().__init__(form.integrals()[0].ufl_domain())
        self.form = form

    def __str__(self) -> str:
        return f"integral({self.form})"


def integral(form: ufl.Form) -> Expression:
    """Return the value of a scalar form as a UFL scalar, for an objective or a `Constraint`.

    It combines with numbers, Constants, scalar forms and other integrals, through arithmetic and
    functions such as `ufl.sqrt`: `(integral(u * dx) - 1)**2 + integral(z**2 * dx)`.

    Raises:
        InputError: If the argument is not a scalar form.
    """
    if not isinstance(form, ufl.Form) or form.empty() or terminals(form, ufl.Argument):
        raise InputError("integral takes a scalar UFL form such as u**2 * dx, with no test or trial function")
    let_forms_meet_integrals()
    return Integral(form)


def has_integrals(value: object) -> bool:
    """Tell whether something is a function of integrals."""
    return isinstance(value, ufl.core.expr.Expr) and bool(leaves(value, Integral))


@functools.cache
def let_forms_meet_integrals() -> None:
    """Give a meaning to arithmetic that UFL refuses. Its other sums and differences of forms go through `__add__`."""
    for name, operation in (("add", operator.add), ("mul", operator.mul), ("truediv", operator.truediv)):
        _extend(f"__{name}__", operation)
    _extend("__rmul__", operator.mul)
    _extend("__rtruediv__", lambda own, other: other / own)


def _extend(name: str, operation: Callable[[Any, Any], Any]) -> None:
    original = getattr(ufl.Form, name, lambda *_: NotImplemented)

    def method(form: ufl.Form, other: Any) -> Any:
        if not has_integrals(other):
            return original(form, other)
        if terminals(form, ufl.Argument):
            raise InputError(
                "integral(...) combines with scalar forms only. To use its value in the residual, "
                "make it a state on a real element, with its own equation"
            )
        return operation(ufl.zero() if form.empty() else integral(form), other)

    setattr(ufl.Form, name, method)


class Outer:
    """A function of some integrals, and its derivatives in them. Where one is undefined, it is NaN.

    Attributes:
        integrals: Those in it.
        constants: The Constants beside them.
        nonlinear: The places of those in which its derivative is not constant.
        quadratic: Whether its second derivatives are constant.
    """

    def __init__(self, expression: Expression) -> None:
        self.integrals: list[Integral] = leaves(expression, Integral)
        self.constants = leaves(expression, fem.Constant)
        variables = [ufl.variable(leaf) for leaf in self.integrals]
        marked = replace_leaves(expression, dict(zip(self.integrals, variables, strict=True)))
        self._value = expand_derivatives(expression)
        self._first = [expand_derivatives(ufl.diff(marked, variable)) for variable in variables]
        self.nonlinear = [k for k, slope in enumerate(self._first) if has_integrals(slope)]
        self._second = {
            (k, j): expand_derivatives(ufl.diff(ufl.diff(marked, variables[k]), variables[j]))
            for k in self.nonlinear
            for j in self.nonlinear
            if j <= k
        }
        self.quadratic = not any(map(has_integrals, self._second.values()))

    def value(self, values: np.ndarray) -> float:
        """Evaluate it, given the values of its integrals."""
        return self._evaluate(self._value, values)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return its first derivatives."""
        return np.array([self._evaluate(slope, values) for slope in self._first])

    def hessian(self, values: np.ndarray) -> np.ndarray:
        """Return its second derivatives."""
        hessian = np.zeros((values.size, values.size))
        for (k, j), entry in self._second.items():
            hessian[k, j] = hessian[j, k] = self._evaluate(entry, values)
        return hessian

    def _evaluate(self, expression: Expression, values: np.ndarray) -> float:
        known: dict[Expression, Any] = dict(zip(self.integrals, values.tolist(), strict=True))
        known |= {constant: constant.value.tolist() for constant in self.constants}
        try:
            with warnings.catch_warnings(action="ignore"):  # UFL warns before it raises
                value = expression.evaluate((), known, (), StackDict())
        except (ArithmeticError, ValueError, TypeError):
            return math.nan
        return math.nan if isinstance(value, complex) else float(value)
