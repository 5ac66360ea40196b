"""A control between two bounds, with a known answer (after Tröltzsch's Neumann example)."""

import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, box_mesh


def build(cells: int = 64, alpha: float = 1.0) -> ControlProblem:
    """−Δu + u = z + 1 − z* on the unit square, with natural conditions and 0 ≤ z ≤ 1.

    Here z* is 12r² − ⅓ clipped to [0, 1], and r is the distance from the centre. For α = 1 the answer
    is u = 1 and z = z*, with the objective 46201/45 − π/24.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z = fem.Function(V), fem.Function(V)
    x = ufl.SpatialCoordinate(mesh)
    bowl = 12 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
    answer = ufl.min_value(ufl.max_value(bowl - 1 / 3, 0), 1)
    target = bowl - 142 / 3

    v, dx = ufl.TestFunction(V), ufl.dx(degree=4)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u - z - 1 + answer) * v) * dx
    objective = ((u - target) ** 2 + fem.Constant(mesh, float(alpha)) * z**2) / 2 * dx - 12 * u * ufl.ds
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bounds=(0, 1))
