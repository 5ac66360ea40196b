"""Heat and cool a plate with limited power at no cost, so that the control lies on a bound nearly everywhere."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh


def build(cells: int = 64, power: float = 20.0) -> ControlProblem:
    """−Δu = z on the unit square, with u = 0 on the boundary and |z| ≤ power, constant in each cell.

    Args:
        cells: Squares along each side.
        power: The bound. The target would need 128.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, target, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    z = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    target.interpolate(lambda x: np.sin(3 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    return ControlProblem(
        objective=(u - target) ** 2 / 2 * ufl.dx,
        residual=(ufl.inner(ufl.grad(u), ufl.grad(v)) - z * v) * ufl.dx,
        state=u,
        control=z,
        bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)],
        bounds=(-power, power),
    )
