"""Steering a reaction that runs in time, for the gain of the fast paths on time steps."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import Series, TransientProblem, boundary_dofs, box_mesh


def build(
    cells: int = 128, steps: int = 20, dimension: int = 2, alpha: float = 1e-4, rate: float = 0.0
) -> TransientProblem:
    """∂u/∂t − Δu/10 + sinh u = z on the unit box, by implicit Euler steps up to t = 1, from u = 0.

    Args:
        cells: Divisions of each side.
        steps: Time steps.
        dimension: 2 or 3.
        alpha: Weight of the control's cost.
        rate: Weight of the cost of its change from one step to the next, relative to that.
    """
    mesh = box_mesh(cells, [0] * dimension, [1] * dimension)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, old, z, shape, v = *(fem.Function(V) for _ in range(4)), ufl.TestFunction(V)
    t, dt = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    shape.interpolate(lambda x: 3 * np.prod(np.sin(np.pi * x[:dimension]), axis=0))
    sources = Series(z, steps)
    cost = z**2 + rate * (z - sources.previous) ** 2 if rate else z**2
    diffusion = ufl.inner(ufl.grad(u), ufl.grad(v)) / 10
    return TransientProblem(
        residual=((u - old) * v + dt * (diffusion + (ufl.sinh(u) - z) * v)) * ufl.dx,
        objective=dt * ((u - t * shape) ** 2 + fem.Constant(mesh, float(alpha)) * cost) / 2 * ufl.dx,
        state=u,
        previous=old,
        times=np.linspace(0, 1, steps + 1),
        time=t,
        step=dt,
        control=sources,
        bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)],
    )
