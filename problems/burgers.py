"""Steer a viscous Burgers flow towards −x² (section 9.1 of the paper)."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, InputError, box_mesh

PAPER = {"sigma": 1e3, "hessian": "b1"}


def build(cells: int = 512, alpha: float = 1e-2, viscosity: float = 0.08, weight: float = 1.0) -> ControlProblem:
    """−ν u″ + u u′ = z + h on (0, 1), with u(0) = 0 and u(1) = −1.

    Args:
        cells: Intervals of the mesh.
        alpha: Weight of the control's cost.
        viscosity: The ν of the equation.
        weight: Factor on the whole objective. With --paper, the number of cells gives the paper's iterations.
    """
    if not 0 < weight < np.inf:
        raise InputError(f"the weight must be finite and positive, not {weight}")
    mesh = box_mesh(cells, [0], [1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z = fem.Function(V), fem.Function(V)
    target, source = fem.Function(V), fem.Function(V)
    target.interpolate(lambda x: -(x[0] ** 2))
    source.interpolate(lambda x: 2 * (viscosity + x[0] ** 3))
    cost, nu = fem.Constant(mesh, float(alpha)), fem.Constant(mesh, float(viscosity))

    v = ufl.TestFunction(V)
    residual = (nu * u.dx(0) * v.dx(0) + (u * u.dx(0) - z - source) * v) * ufl.dx
    objective = fem.Constant(mesh, float(weight)) * ((u - target) ** 2 + cost * z**2) / 2 * ufl.dx
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-12)
    bc = fem.dirichletbc(target, ends)
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
