"""Straighten a jet by blowing, suction and sliding at one wall of a channel."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from ufl import div, dot, grad, inner

from pdeopt_fletcher import ControlProblem, box_mesh

_GRIP = 100.0  # of the wall on the fluid: the Robin condition that stands for u = z


def build(cells: int = 24, alpha: float = 1e-2, viscosity: float = 0.02) -> ControlProblem:
    """Steady Navier–Stokes flow through the unit square, from left to right. The control is the top wall's velocity.

    Args:
        cells: Squares along each side, with Taylor–Hood elements.
        alpha: Weight of the control's cost.
        viscosity: The inverse of the Reynolds number.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    cell = mesh.basix_cell()
    elements = [basix.ufl.element("Lagrange", cell, 2, shape=(2,)), basix.ufl.element("Lagrange", cell, 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    state, z = fem.Function(W), fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)

    V = W.sub(0).collapse()[0]
    jet = fem.Function(V)
    jet.interpolate(lambda x: np.stack([6.75 * x[1] * (1 - x[1]) ** 2, 0 * x[0]]))
    given = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[0] * x[1], 0))
    top = np.sort(locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 1)))
    wall, dx = ufl.ds(1, domain=mesh, subdomain_data=meshtags(mesh, 1, top, 1)), ufl.dx(degree=4)

    viscous = fem.Constant(mesh, float(viscosity)) * inner(grad(u), grad(v))
    residual = (viscous + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx + _GRIP * dot(u - z, v) * wall
    error = u - ufl.as_vector([0.8 * ufl.SpatialCoordinate(mesh)[1] + 0.3, 0])
    objective = dot(error, error) / 2 * dx + fem.Constant(mesh, float(alpha)) * dot(z, z) / 2 * wall
    bcs = [fem.dirichletbc(jet, given, W.sub(0))]
    return ControlProblem(objective=objective, residual=residual, state=state, control=z, bcs=bcs)
