"""A heat sink by SIMP, with the data of dolfin-adjoint's poisson-topology example."""

import ufl
from dolfinx import fem
from ufl import grad, inner

from pdeopt_fletcher import Constraint, ControlProblem, box_mesh


def build(cells: int = 32) -> ControlProblem:
    """Spread a conductor over 40% of a heated square, which is held at 0 on its left and its top."""
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V, dx = fem.functionspace(mesh, ("Lagrange", 1)), ufl.dx(domain=mesh, degree=5)
    temperature, density, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    density.x.array[:], heating = 0.4, 1e-2
    cooled = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-12) | (x[1] > 1 - 1e-12))
    return ControlProblem(
        objective=(heating * temperature + 1e-8 * inner(grad(density), grad(density))) * dx,
        residual=((1e-3 + 0.999 * density**5) * inner(grad(temperature), grad(v)) - heating * v) * dx,
        state=temperature,
        control=density,
        bcs=[fem.dirichletbc(0.0, cooled, V)],
        bounds=(0, 1),
        constraints=[Constraint(density * dx, lower=0.4, upper=0.4, name="volume")],
    )
