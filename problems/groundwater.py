"""Infer an aquifer's log-conductivity from 50 noisy heads, with a Matérn prior: try --posterior."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, MaternPrior, PointObservations, box_mesh, solve_state

GAMMA, DELTA, ANISOTROPY = 0.1, 0.5, [[1.25, 0.75], [0.75, 1.25]]  # of the prior


def build(cells: int = 32, alpha: float = 1.0, noise: float = 0.005) -> ControlProblem:
    """−∇·(exp(m) ∇h) = 0 on the unit square, with h = 0 below and 1 above, as in hIPPYlib's tutorial.

    Args:
        cells: Squares along each side. The head is quadratic, and m linear.
        alpha: Factor on the prior's precision.
        noise: Standard deviation of each reading.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 2))
    head, level, v = fem.Function(V, name="head"), fem.Function(V), ufl.TestFunction(V)
    m = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="log conductivity")
    level.interpolate(lambda x: x[1])
    bcs = [fem.dirichletbc(level, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1] * (1 - x[1]), 0)))]
    residual = ufl.exp(m) * ufl.inner(ufl.grad(head), ufl.grad(v)) * ufl.dx(degree=4)

    # Synthetic readings, in the lower half alone. The weights make the misfit a log-likelihood.
    m.interpolate(lambda x: np.sin(np.pi * x[0]) * np.cos(2 * np.pi * x[1]))
    solve_state(residual=residual, state=head, bcs=bcs)
    random = np.random.RandomState(1)
    places = np.column_stack([random.uniform(0.1, 0.9, 50), random.uniform(0.1, 0.5, 50)])
    wells = PointObservations(places, np.zeros(50), weights=1 / noise**2)
    wells.values = wells.read(head) + noise * random.standard_normal(50)
    head.x.array[:] = m.x.array[:] = 0

    prior = MaternPrior(m, gamma=GAMMA, delta=DELTA, anisotropy=ANISOTROPY)
    objective = fem.Constant(mesh, float(alpha)) * prior
    return ControlProblem(objective=objective, residual=residual, state=head, control=m, bcs=bcs, observations=wells)
