"""Keep an elliptic drop of one phase from shrinking. The wanted state is unstable, and a control has many states."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, box_mesh


def build(cells: int = 64, alpha: float = 1e-2, width: float = 0.05) -> ControlProblem:
    """−width² Δu + u³ − u = z on (−½, ½)², with no flux through the boundary. The start is the outer phase, u = −1.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        width: Of an interface.
    """
    mesh = box_mesh(cells, [-0.5, -0.5], [0.5, 0.5])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z, drop, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    drop.interpolate(lambda x: np.tanh(3 * (1 - np.hypot(x[0] / 0.35, x[1] / 0.22))))
    u.x.array[:] = -1
    diffusion = fem.Constant(mesh, float(width) ** 2) * ufl.inner(ufl.grad(u), ufl.grad(v))
    residual = (diffusion + (u**3 - u - z) * v) * ufl.dx
    objective = ((u - drop) ** 2 + fem.Constant(mesh, float(alpha)) * z**2) / 2 * ufl.dx
    return ControlProblem(objective=objective, residual=residual, state=u, control=z)
