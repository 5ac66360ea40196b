"""Stir a fluid in an open tank into a given swirl with a body force, on Taylor–Hood elements in 3D."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

from pdeopt_fletcher import ControlProblem, box_mesh


def swirl(x: np.ndarray) -> np.ndarray:
    """A flow around the vertical axis that is free of divergence, and strongest at half the height."""
    once, twice = np.sin(np.pi * x), np.sin(2 * np.pi * x)
    return once[2] * np.array([once[0] ** 2 * twice[1], -twice[0] * once[1] ** 2, np.zeros_like(x[2])])


def on_the_tank(x: np.ndarray) -> np.ndarray:
    """The four sides and the floor."""
    return np.isclose(x, 0).any(axis=0) | np.isclose(x[:2], 1).any(axis=0)


def build(cells: int = 12, alpha: float = 1e-3, reynolds: float = 0.0) -> ControlProblem:
    """−Δu + Re (u·∇)u + ∇p = z and div u = 0 in the unit cube, with no slip on the tank and no stress on top.

    Args:
        cells: Cubes along each side.
        alpha: Weight of the control's cost.
        reynolds: Re. With 0 the flow is Stokes's.
    """
    mesh = box_mesh(cells, [0, 0, 0], [1, 1, 1])
    V, Q, Z = (fem.functionspace(mesh, ("Lagrange", *kind)) for kind in ((2, (3,)), (1,), (1, (3,))))
    u, p, z = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure"), fem.Function(Z, name="force")
    target = fem.Function(V)
    target.interpolate(swirl)

    (v, q), dx = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q)), ufl.dx(degree=4)
    momentum = inner(grad(u), grad(v)) - p * div(v) - inner(z, v)
    if reynolds:  # or the solver would not know that the PDE is linear
        momentum += fem.Constant(mesh, float(reynolds)) * inner(dot(grad(u), u), v)
    return ControlProblem(
        objective=(inner(u - target, u - target) + fem.Constant(mesh, float(alpha)) * inner(z, z)) / 2 * dx,
        residual=(momentum - q * div(u)) * dx,
        state=[u, p],
        control=z,
        bcs=[fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, on_the_tank), V)],
    )
