"""Heat a radiating plate towards a target, under a temperature limit."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh


def build(cells: int = 64, alpha: float = 1e-4, limit: float = 0.6) -> ControlProblem:
    """−Δu + 10u³ = z on the unit square, with u = 0 on the boundary and u ≤ limit.

    The target peaks at 1, so the limit holds on a patch whose edge is not known beforehand.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        limit: The highest temperature allowed.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z, target = fem.Function(V, name="temperature"), fem.Function(V, name="heating"), fem.Function(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))

    v = ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (10 * u**3 - z) * v) * ufl.dx
    objective = ((u - target) ** 2 + fem.Constant(mesh, float(alpha)) * z**2) / 2 * ufl.dx
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return ControlProblem(
        objective=objective, residual=residual, state=u, control=z, bcs=bcs, state_bounds=(None, limit)
    )
