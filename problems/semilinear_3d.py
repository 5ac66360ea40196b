"""Shape the temperature of a cube that loses heat like u³, by a source throughout it."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, read_mesh


def build(cells: int = 20, alpha: float = 1e-4, mesh: str | None = None) -> ControlProblem:
    """−Δu + u³ = z on the unit cube, with u = 0 on the boundary. 80 cells give a million unknowns.

    Args:
        cells: Cubes along each side, of six tetrahedra each.
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the cube.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [0, 0, 0], [1, 1, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z, target = fem.Function(V), fem.Function(V), fem.Function(V)
    target.interpolate(lambda x: 10 * np.exp(-8 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2 + (x[2] - 0.5) ** 2)))

    v = ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**3 - z) * v) * ufl.dx(degree=2)
    objective = ((u - target) ** 2 + fem.Constant(domain, float(alpha)) * z**2) / 2 * ufl.dx
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
