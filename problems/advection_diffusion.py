"""Hold a concentration at 1 against a current (multiphenicsx's tutorial 2a)."""

import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, read_mesh


def build(cells: int = 32, alpha: float = 1e-5, mesh: str | None = None) -> ControlProblem:
    """−0.1 Δu + (−1, −2)·∇u + u = 1 + z on the unit square, with u = 0 on the boundary.

    Args:
        cells: Squares along each side.
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the square.
    """
    domain = read_mesh(mesh).mesh if mesh else box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z = fem.Function(V), fem.Function(V)
    current = ufl.as_vector([-1, -2, 0][: domain.geometry.dim])

    v = ufl.TestFunction(V)
    diffusion = 0.1 * ufl.inner(ufl.grad(u), ufl.grad(v))
    residual = (diffusion + (ufl.dot(current, ufl.grad(u)) + u - 1 - z) * v) * ufl.dx
    objective = ((u - 1) ** 2 + fem.Constant(domain, float(alpha)) * z**2) / 2 * ufl.dx
    bc = fem.dirichletbc(0.0, boundary_dofs(V), V)
    return ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=[bc])
