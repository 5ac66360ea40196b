"""Integrands that use only the values of scalar functions: finding them in a form, and evaluating them in NumPy."""

from collections.abc import Callable
from functools import cache
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from pdeopt_fletcher.fem.statement.kinds import separate
from pdeopt_fletcher.fem.statement.rewriting import Expression

_ONE = np.float64(1)  # stands for a test or trial function, in which an integrand is linear


def _product(a: Any, b: Any) -> Any:
    return b if a is _ONE else a if b is _ONE else a * b


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent in (3, 4):  # C's pow takes ten times as long
        square = base * base
        return square * (base if exponent == 3 else square)
    return base**exponent


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: _product,
    classes.Division: np.divide,
    classes.Power: _power,
    classes.Conj: lambda value: value,
    classes.Real: lambda value: value,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Atan: np.arctan,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def _is_plain(space: fem.FunctionSpace, mesh: Mesh) -> bool:
    """Tell whether a space has one scalar basis, which is the same in every cell."""
    element = space.ufl_element()
    if space.mesh is not mesh or element.is_mixed or element.is_real or element.is_quadrature:
        return False
    lagrange = element.element_family == basix.ElementFamily.P and element.map_type == basix.MapType.identity
    return lagrange and space.dofmap.index_map_bs == 1 and not space.element.needs_dof_transformations


def batched_and_rest(integrand: Expression, mesh: Mesh) -> tuple[Expression, Expression]:
    """Write an integrand as the sum of what `Program` can evaluate and the rest. Either may be zero."""

    @cache
    def pointwise(node: Expression) -> bool:
        if type(node) in _OPERATIONS:
            return all(map(pointwise, node.ufl_operands))
        if isinstance(node, fem.Function | ufl.Argument):
            return node.ufl_shape == () and _is_plain(node.ufl_function_space(), mesh)
        number = isinstance(node, fem.Constant | classes.RealValue | classes.Zero)
        return number and not (node.ufl_shape or node.ufl_free_indices)

    return separate(integrand, pointwise, pointwise)


def is_costly(integrand: Expression) -> bool:
    """Tell whether C would call its maths library at each point."""

    def calls(node: Expression) -> bool:
        if isinstance(node, classes.Power):
            return node.ufl_operands[1] != ufl.as_ufl(2)
        return isinstance(node, classes.MathFunction)

    return any(map(calls, unique_pre_traversal(integrand)))


class Program:
    """An integrand as a list of array operations."""

    def __init__(self, integrand: Expression) -> None:
        nodes = list(unique_post_traversal(integrand))
        places = {node: index for index, node in enumerate(nodes)}
        self._steps = [(node, [places[operand] for operand in node.ufl_operands]) for node in nodes]
        self.functions = [node for node in nodes if isinstance(node, fem.Function)]

    def __call__(self, values: list[np.ndarray]) -> Any:
        """Return the factor of the test and trial functions, from the values of `functions` at some points."""
        results: list[Any] = []
        remaining = iter(values)
        for node, operands in self._steps:
            if operands:
                results.append(_OPERATIONS[type(node)](*(results[k] for k in operands)))
            elif isinstance(node, fem.Function):
                results.append(next(remaining))
            else:
                results.append(_ONE if isinstance(node, ufl.Argument) else np.float64(float(node)))
        return results[-1]
