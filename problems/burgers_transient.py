"""Hold a step in a viscous Burgers flow in place, as in Heinkenschloss's example."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import Series, TransientProblem, boundary_dofs, box_mesh


def build(cells: int = 256, steps: int = 80, alpha: float = 1e-3, viscosity: float = 1e-2) -> TransientProblem:
    """u_t − ν u″ + u u′ = z on (0, 1) until t = 1, by Crank–Nicolson. u should stay 1 on the left half, and 0 beyond.

    Args:
        cells: Intervals of the mesh.
        steps: Time steps.
        alpha: Weight of the control's cost.
        viscosity: The ν of the equation.
    """
    mesh = box_mesh(cells, [0], [1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, u_old, z = fem.Function(V, name="velocity"), fem.Function(V), fem.Function(V, name="force")
    dt, nu, cost = (fem.Constant(mesh, float(value)) for value in (1, viscosity, alpha))
    target = fem.Function(V)
    target.interpolate(lambda x: (x[0] > 1e-12) & (x[0] < 0.5 + 1e-12))

    v = ufl.TestFunction(V)
    flux = sum(nu * w.dx(0) * v.dx(0) + w * w.dx(0) * v for w in (u, u_old)) / 2
    return TransientProblem(
        residual=((u - u_old - dt * z) * v + dt * flux) * ufl.dx,
        objective=dt * ((u - target) ** 2 + cost * z**2) / 2 * ufl.dx,
        state=u,
        previous=u_old,
        initial=target,
        times=np.linspace(0, 1, max(steps, 0) + 1),
        step=dt,
        control=Series(z, steps),
        bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)],
    )
