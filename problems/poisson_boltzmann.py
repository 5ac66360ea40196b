"""Control a Poisson–Boltzmann potential (section 9.3 of the paper)."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, read_mesh

PAPER = {"sigma": 1e-1, "hessian": "b2"}


def build(cells: int = 100, alpha: float = 1e-4, grading: float = 1.0, mesh: str | None = None) -> ControlProblem:
    """−Δu + sinh u = h + z on (−1, 1)², with u = 0 on the boundary.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        grading: Above 1, the cells shrink towards the boundary like this power.
        mesh: A mesh file to use instead of the square.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [-1, -1], [1, 1])
    if grading != 1 and not mesh:
        nodes = domain.geometry.x
        nodes[:] = np.sign(nodes) * (1 - np.abs(1 - np.abs(nodes)) ** grading)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z = fem.Function(V), fem.Function(V)
    u.x.array[:] = z.x.array[:] = 1
    target, source = fem.Function(V), fem.Function(V)
    target.interpolate(lambda x: np.where((np.abs(x[:2] - 0.5) <= 0.25 + 1e-12).all(axis=0), 10.0, 5.0))
    omega = np.pi - 1 / 8
    source.interpolate(lambda x: -np.sin(omega * x[0]) * np.sin(omega * x[1]))

    v = ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (ufl.sinh(u) - source - z) * v) * ufl.dx(degree=4)
    objective = ((u - target) ** 2 + fem.Constant(domain, float(alpha)) * z**2) / 2 * ufl.dx
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
