"""Bend a viscous Burgers flow into a wave that it would not take by itself."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, box_mesh


def build(cells: int = 512, alpha: float = 1e-2, viscosity: float = 0.08) -> ControlProblem:
    """−ν u″ + u u′ = z on (0, 1), with u(0) = 0 and u(1) = −1.

    Args:
        cells: Intervals of the mesh.
        alpha: Weight of the control's cost.
        viscosity: The ν of the equation.
    """
    mesh = box_mesh(cells, [0], [1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target.interpolate(lambda x: 0.5 * np.sin(3 * np.pi * x[0]) - x[0])
    residual = (fem.Constant(mesh, float(viscosity)) * u.dx(0) * v.dx(0) + (u * u.dx(0) - z) * v) * ufl.dx
    objective = ((u - target) ** 2 + fem.Constant(mesh, float(alpha)) * z**2) / 2 * ufl.dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-12)
    return ControlProblem(
        objective=objective, residual=residual, state=u, control=z, bcs=[fem.dirichletbc(target, ends)]
    )
