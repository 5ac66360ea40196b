"""Problems with constraints whose answers are known. The sources of the examples are named where they have one."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, extremes, integrate, square
from ufl import ds, grad, inner, pi

from pdeopt_fletcher import boundary_dofs, integral, solve

pytestmark = pytest.mark.ranks
dx = ufl.dx(degree=6)


def optimum(problem):
    result = solve(problem)
    assert result.success, result.message
    return result.objective


def assert_converges(objective_on, limit, order, cells=(8, 16)):
    coarse, fine = (abs(objective_on(count) - limit) for count in cells)
    assert np.log2(coarse / fine) > order
    assert fine < 0.02 * limit


def disc(cells):
    """The parts of `square`, with its rings of cells bent into circles. A vertex lies at the centre."""
    p = square(cells)
    x = 2 * p.mesh.geometry.x[:, :2] - 1
    p.mesh.geometry.x[:, :2] = x * (np.abs(x).max(axis=1) / np.maximum(np.hypot(*x.T), 1e-300))[:, None]
    return p


def insulated(p, objective, source=0, **changes):
    """−Δu + u = z + source, with no flux."""
    residual = p.laplace + (p.u - p.z - source) * p.v * dx
    return assemble_problem(p, objective=objective, residual=residual, bcs=[], **changes)


def test_dirichlet_control():
    def objective_on(cells):
        p = square(cells)
        x, z = ufl.SpatialCoordinate(p.mesh), fem.Function(p.V)
        objective = (p.u + 102 * (x[0] * (1 - x[0]) + x[1] * (1 - x[1]))) ** 2 / 2 * dx + 0.005 * z**2 * ds
        bcs = fem.dirichletbc(z, boundary_dofs(p.V))
        return optimum(
            assemble_problem(p, objective=objective, residual=p.laplace + 400 * p.v * dx, control=z, bcs=bcs)
        )

    assert objective_on(16) == pytest.approx(6.9515415, rel=1e-7)
    assert_converges(objective_on, 6.9111111, 1.9, cells=(16, 32))


def test_dirichlet_control_with_bounds():
    def objective_on(cells):
        p = disc(cells)
        x, z = ufl.SpatialCoordinate(p.mesh), fem.Function(p.V)
        r, right = ufl.sqrt(inner(x, x)), ufl.max_value(x[0], 0)
        u_d = right**3 + (7 * x[0] ** 2 + 6 * r**2 - 6 * r) * x[0] / r
        objective, residual = (p.u - u_d) ** 2 / 2 * dx + z**2 / 2 * ds, p.laplace + 6 * right * p.v * dx
        bcs = fem.dirichletbc(z, boundary_dofs(p.V))
        value = optimum(assemble_problem(p, objective=objective, residual=residual, control=z, bcs=bcs, bounds=(0, 1)))
        assert integrate((z - right**3) ** 2 * ds) < 0.01
        return value

    assert_converges(objective_on, 47 * np.pi / 24, 1.7, cells=(16, 32))


def test_a_function_of_an_integral():
    p = square(4)
    assert optimum(insulated(p, (integral(p.u * dx) - 1) ** 2 + integral(p.z**2 * dx))) == pytest.approx(0.5)
    assert [*extremes(p.u), *extremes(p.z)] == pytest.approx([0.5] * 4, rel=1e-6)


@pytest.mark.many_ranks
def test_a_scalar_in_the_state():
    def objective_on(cells):
        p = square(cells)
        R = fem.functionspace(p.mesh, basix.ufl.real_element(p.mesh.basix_cell(), ()))
        c, (v, d) = fem.Function(R), ufl.TestFunctions(ufl.MixedFunctionSpace(p.V, R))
        residual = (inner(grad(p.u), grad(v)) + (c - p.z) * v + p.u * d) * dx
        objective = ((p.u - ufl.cos(pi * ufl.SpatialCoordinate(p.mesh)[0])) ** 2 + 0.01 * p.z**2) * dx
        return optimum(assemble_problem(p, objective=objective, residual=residual, state=[p.u, c], bcs=[]))

    assert_converges(objective_on, 0.005 * np.pi**4 / (1 + 0.01 * np.pi**4), 1.9)
