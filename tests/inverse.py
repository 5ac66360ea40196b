"""Inverse problems that the tests of the analysis share."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from support import WORLD, built_in, integrate
from ufl import dx, grad, inner

from pdeopt_fletcher import (
    ControlProblem,
    PointObservations,
    Series,
    TransientProblem,
    boundary_dofs,
    box_mesh,
    solve,
)


def groundwater():
    """The built-in problem on 16² cells, for which dense matrices have given the answers."""
    problem = built_in("groundwater", cells=16)
    (weight,) = ufl.algorithms.analysis.extract_type(problem.objective, fem.Constant)
    flux = ufl.exp(problem.control) * problem.state.dx(1) * dx(degree=4)
    return SimpleNamespace(problem=problem, m=problem.control, weight=weight, flux=flux)


def at(function, *points):
    return PointObservations(points, np.zeros(len(points))).read(function)


def source(cells=12, alpha=1e-3, comm=WORLD, edge=0.0):
    """−κΔu = z, with the first eigenfunction as the target."""
    mesh = box_mesh(cells, [0, 0], [1, 1], comm=comm)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    alpha, kappa, edge = (fem.Constant(mesh, each) for each in (alpha, 1.0, edge))
    misfit = (u - target) ** 2 / 2 * dx
    parts = {
        "objective": misfit + alpha / 2 * z**2 * dx,
        "residual": (kappa * inner(grad(u), grad(v)) - z * v) * dx,
        "state": u,
        "control": z,
        "bcs": [fem.dirichletbc(edge, boundary_dofs(V), V)],
    }
    return SimpleNamespace(**locals())


def solved(parts, **changes):
    problem = ControlProblem(**parts | changes)
    assert solve(problem, tol=1e-10).success
    return problem


def decay(steps=4):
    """u' = −k u + q(t) on an interval, with a reading after each step and before the next."""
    mesh = box_mesh(3, [0], [1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, before, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    before.x.array[:] = 1
    k, q, weight = fem.Constant(mesh, 0.5), fem.Constant(mesh, 0.0), fem.Constant(mesh, 30.0)
    inflow, readings = Series(q, steps), 0.7 ** np.arange(1, steps + 1) + 0.01 * np.cos(np.arange(steps))
    problem = TransientProblem(
        residual=(u - before + k * u - q) * v * dx,
        state=u,
        previous=before,
        times=np.arange(steps + 1),
        control=[k, inflow],
        objective=weight / 2 * q**2 * dx,
        observations=PointObservations([[0.5]], readings[:, None], weights=100.0),
    )
    return SimpleNamespace(**locals())


def central(problem, constant, *figures, step=1e-4):
    """Differences of whole solves: of the objective, and of some forms."""
    value, sides = constant.value.copy(), []
    step *= abs(float(value)) or 1
    for sign in (1, -1):
        constant.value = value + sign * step
        result = solve(problem, tol=1e-11)
        assert result.success
        sides.append(np.array([result.objective, *map(integrate, figures)]))
    constant.value = value
    assert solve(problem, tol=1e-10).success
    return (sides[0] - sides[1]) / (2 * step)
