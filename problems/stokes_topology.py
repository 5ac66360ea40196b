"""Lay out a diffuser that dissipates the least power (Borrvall and Petersson, 2003)."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner

from pdeopt_fletcher import Constraint, ControlProblem, boundary_dofs, box_mesh

SOLID, FLUID = 2.5e4, 2.5e-4  # inverse permeabilities


def profile(x: np.ndarray) -> np.ndarray:
    """A parabola of peak 1 over the left side, and one of peak 3 over the middle third of the right."""
    inflow, outflow = 4 * x[1] * (1 - x[1]), 3 * np.maximum(1 - (6 * x[1] - 3) ** 2, 0)
    return np.array([np.isclose(x[0], 0) * inflow + np.isclose(x[0], 1) * outflow, 0 * x[0]])


def build(cells: int = 48, volume: float = 0.5, q: float = 0.1) -> ControlProblem:
    """k(ρ)v − Δv + ∇p = 0 and div v = 0 on the unit square, where ρ is 1 in fluid and 0 in solid.

    Args:
        cells: Squares along each side. With a multiple of 3, the outlet ends at vertices.
        volume: The largest share of fluid.
        q: The larger, the more that values between solid and fluid cost.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V, Q = fem.functionspace(mesh, ("Lagrange", 2, (2,))), fem.functionspace(mesh, ("Lagrange", 1))
    v, p, wall = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure"), fem.Function(V)
    rho = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="fluid")
    rho.x.array[:] = volume
    wall.interpolate(profile)

    convexity, dx = fem.Constant(mesh, float(q)), ufl.dx(degree=4)
    k = SOLID + (FLUID - SOLID) * rho * (1 + convexity) / (rho + convexity)
    w, r = ufl.TestFunction(V), ufl.TestFunction(Q)
    residual = [(k * inner(v, w) + inner(grad(v), grad(w)) - p * div(w)) * dx, -div(v) * r * dx]
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 0))
    return ControlProblem(
        objective=(k * inner(v, v) + inner(grad(v), grad(v))) / 2 * dx,
        residual=residual,
        state=[v, p],
        control=rho,
        bcs=[fem.dirichletbc(wall, boundary_dofs(V)), fem.dirichletbc(0.0, corner, Q)],
        bounds=(0, 1),
        constraints=[Constraint(rho * dx, upper=volume, name="volume")],
    )
