"""Find an aquifer's log-conductivity from noisy heads in wells, after the subsurface example of hIPPYlib."""

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from pdeopt_fletcher import ControlProblem, PointObservations, box_mesh, solve_state


def _readings(head: fem.Function, mesh: Mesh, wells: np.ndarray) -> np.ndarray:
    points = np.pad(wells, [(0, 0), (0, 1)])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), points)
    holding = geometry.compute_colliding_cells(mesh, near, points)
    found = np.diff(holding.offsets) > 0
    values = np.zeros(len(points))
    values[found] = head.eval(points[found], holding.array[holding.offsets[:-1][found]]).ravel()
    return mesh.comm.allreduce(values) / mesh.comm.allreduce(1.0 * found)


def build(cells: int = 32, gamma: float = 1e-6, wells: int = 300) -> ControlProblem:
    """−∇·(exp(m) ∇u) = 0 on the unit square, with u = 0 below, u = 1 above, and closed sides.

    Args:
        cells: Squares along each side. The head is quadratic, and m linear.
        gamma: Weight of the H¹ prior.
        wells: How many there are. Each reading has noise of 0.01.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 2))
    head, level, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    m = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    level.interpolate(lambda x: x[1])
    bcs = [fem.dirichletbc(level, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1] * (1 - x[1]), 0)))]
    dx = ufl.dx(degree=4)
    residual = ufl.exp(m) * ufl.inner(ufl.grad(head), ufl.grad(v)) * dx

    # A barrier of clay, and a lens of gravel.
    m.interpolate(lambda x: -2 * np.exp(-60 * (x[1] - 0.3 - 0.3 * x[0]) ** 2 - 6 * (x[0] - 0.3) ** 2))
    lens = fem.Function(m.function_space)
    lens.interpolate(lambda x: 1.5 * np.exp(-25 * ((x[0] - 0.7) ** 2 + (x[1] - 0.75) ** 2)))
    m.x.array[:] += lens.x.array
    solve_state(residual=residual, state=head, bcs=bcs)
    random = np.random.default_rng(0)
    places = random.uniform(0.1, 0.9, (wells, 2))
    sensors = PointObservations(places, _readings(head, mesh, places) + random.normal(0, 0.01, wells), 1 / wells)
    head.x.array[:] = m.x.array[:] = 0

    prior = fem.Constant(mesh, float(gamma)) / 2 * (ufl.inner(ufl.grad(m), ufl.grad(m)) + 5 * m**2) * dx
    return ControlProblem(objective=prior, residual=residual, state=head, control=m, bcs=bcs, observations=sensors)
