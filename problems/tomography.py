"""Recover a conductivity from the potentials that 16 sources produce."""

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import MultiExperimentProblem, Series, boundary_dofs, box_mesh, solve_state


def true_logarithm(x: np.ndarray) -> np.ndarray:
    """A conducting spot and an insulating one."""
    first, second = (np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.02) for a, b in ((0.35, 0.6), (0.7, 0.35)))
    return 1.5 * first - second


def build(cells: int = 32, sources: int = 16, alpha: float = 1e-6) -> MultiExperimentProblem:
    """−∇·(exp(z) ∇uᵢ) = fᵢ on the unit square, with uᵢ = 0 on the boundary and the sources fᵢ on a circle.

    Args:
        cells: Squares along each side.
        sources: The number of experiments.
        alpha: Weight of the H¹ norm of z.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z = fem.Function(V, name="potential"), fem.Function(V, name="log conductivity")
    source, measured = fem.Function(V), fem.Function(V)
    loads, measurements = Series(source, sources), Series(measured, sources)
    for n, load in enumerate(loads):
        centre = 0.5 + 0.35 * np.array([[np.cos(2 * np.pi * n / sources)], [np.sin(2 * np.pi * n / sources)]])
        load.interpolate(lambda x, centre=centre: 100 * np.exp(-((x[:2] - centre) ** 2).sum(axis=0) / 0.005))

    v = ufl.TestFunction(V)
    residual = (ufl.exp(z) * ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx(degree=2)
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    z.interpolate(true_logarithm)
    for n, potential in enumerate(solve_state(residual=residual, state=u, bcs=bcs, data=[loads])):
        measurements[n] = potential
    u.x.array[:] = z.x.array[:] = 0

    cost = fem.Constant(mesh, float(alpha))
    return MultiExperimentProblem(
        residual=residual,
        objective=(u - measured) ** 2 / 2 * ufl.dx,
        shared_objective=cost * (ufl.inner(ufl.grad(z), ufl.grad(z)) + z**2) / 2 * ufl.dx,
        state=u,
        control=z,
        data=[loads, measurements],
        bcs=bcs,
    )
