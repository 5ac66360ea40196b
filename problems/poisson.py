"""Heat a plate to a given profile: the "mother problem", whose answer is known."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, read_mesh


def build(cells: int = 64, alpha: float = 1e-6, mesh: str | None = None) -> ControlProblem:
    """−Δu = z on the unit square, as in dolfin-adjoint's example.

    With s = sin πx sin πy and the target s/(2π²), the optimal control is s/(1 + 4απ⁴).

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the square.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z = fem.Function(V), fem.Function(fem.functionspace(domain, ("DG", 0)))
    target = fem.Function(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) / (2 * np.pi**2))

    v = ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) - z * v) * ufl.dx
    objective = ((u - target) ** 2 + fem.Constant(domain, float(alpha)) * z**2) / 2 * ufl.dx
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
