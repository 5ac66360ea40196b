"""Recover a diffusion coefficient from the state it produces (section 9.2 of the paper)."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, read_mesh, solve_state

PAPER = {"sigma": 1e-2, "hessian": "b2"}


def true_coefficient(x: np.ndarray) -> np.ndarray:
    """1, plus ½ on a disc, plus ½ on a diamond; nodes on their edges count as inside."""
    offset = x[:2] - 0.2
    disc, diamond = np.hypot(*offset) <= 0.3 + 1e-12, np.abs(offset).sum(axis=0) <= 0.6 + 1e-12
    return 1 + 0.5 * disc + 0.5 * diamond


def build(cells: int = 32, alpha: float = 1e-4, mesh: str | None = None) -> ControlProblem:
    """−∇·(z ∇u) = h on (−1, 1)², with u = 0 on the boundary. From 64 cells up, give a lower bound.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the square.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [-1, -1], [1, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z = fem.Function(V), fem.Function(V)
    target, source = fem.Function(V), fem.Function(V)
    omega = np.pi - 1 / 8
    source.interpolate(lambda x: -np.sin(omega * x[0]) * np.sin(omega * x[1]))
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)

    v = ufl.TestFunction(V)
    residual = (z * ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx
    z.interpolate(true_coefficient)
    solve_state(residual=residual, state=u, bcs=[bc])
    target.x.array[:] = u.x.array

    u.x.array[:] = z.x.array[:] = 1
    objective = ((u - target) ** 2 + fem.Constant(domain, float(alpha)) * z**2) / 2 * ufl.dx
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
