"""Stir a Stokes flow into a given vortex with a body force (multiphenicsx's tutorial 5)."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh


def vortex(x: np.ndarray) -> np.ndarray:
    """The curl of 10 a(x) a(y), with a(t) = (1 − cos 0.8πt)(1 − t)²."""
    t, k = x[:2], 0.8 * np.pi
    a = (1 - np.cos(k * t)) * (1 - t) ** 2
    slope = k * np.sin(k * t) * (1 - t) ** 2 - 2 * (1 - np.cos(k * t)) * (1 - t)
    return 10 * np.array([a[0] * slope[1], -slope[0] * a[1]])


def build(cells: int = 32, alpha: float = 1e-5) -> ControlProblem:
    """−Δv + ∇p = z and div v = 0 on the unit square, with Taylor–Hood elements and no slip.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)]))
    Z = fem.functionspace(mesh, velocity)
    state, z, target = fem.Function(W), fem.Function(Z), fem.Function(Z)
    target.interpolate(vortex)

    (v, p), (s, d) = ufl.split(state), ufl.TestFunctions(W)
    # The last term fixes the constant in the pressure.
    residual = (inner(grad(v), grad(s)) - p * div(s) - inner(z, s) - div(v) * d + 1e-5 * p * d) * ufl.dx
    objective = (inner(v - target, v - target) + fem.Constant(mesh, float(alpha)) * inner(z, z)) / 2 * ufl.dx
    bcs = [fem.dirichletbc(0.0, boundary_dofs(part), part) for part in (W.sub(0).sub(0), W.sub(0).sub(1))]
    return ControlProblem(objective=objective, residual=residual, state=state, control=z, bcs=bcs)
