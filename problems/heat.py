"""Heat a plate so that a warm spot travels round a circle."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import Series, TransientProblem, boundary_dofs, box_mesh


def build(cells: int = 32, steps: int = 40, alpha: float = 1e-5, conductivity: float = 0.1) -> TransientProblem:
    """u_t − κΔu = z on the unit square until t = 1, by backward Euler, with zero initial and boundary values.

    Args:
        cells: Squares along each side.
        steps: Time steps.
        alpha: Weight of the control's cost.
        conductivity: The κ of the equation.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, u_old, z = fem.Function(V, name="temperature"), fem.Function(V), fem.Function(V, name="source")
    dt, kappa, cost = (fem.Constant(mesh, float(value)) for value in (1, conductivity, alpha))

    times, target = np.linspace(0, 1, max(steps, 0) + 1), fem.Function(V)
    targets = Series(target, steps)
    for entry, t in zip(targets, times[1:], strict=True):
        centre = 0.5 + 0.25 * np.array([[np.cos(2 * np.pi * t)], [np.sin(2 * np.pi * t)]])
        entry.interpolate(lambda x, centre=centre: np.hypot(*(x[:2] - centre)) < 0.15)

    v = ufl.TestFunction(V)
    return TransientProblem(
        residual=((u - u_old - dt * z) * v + dt * kappa * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx,
        objective=dt * ((u - target) ** 2 + cost * z**2) / 2 * ufl.dx,
        state=u,
        previous=u_old,
        times=times,
        step=dt,
        control=Series(z, steps),
        data=[targets],
        bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)],
    )
