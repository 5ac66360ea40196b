"""Problems with constraints whose answers are known. The sources of the examples are named where they have one."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, extremes, integrate, square
from ufl import ds, grad, inner, pi

from pdeopt_fletcher import Constraint, ControlProblem, boundary_dofs, box_mesh, integral, solve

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


def test_a_state_bound_whose_multiplier_is_a_line_measure():
    """Meyer, Prüfert and Tröltzsch."""
    p = square(16)
    x, floor = ufl.SpatialCoordinate(p.mesh)[0], fem.Function(p.V)
    floor.interpolate(lambda x: np.minimum(2 * x[0] + 1, 2))
    u_d, z_d = ufl.conditional(x < 0.5, x**2 - 0.5, 0.75), ufl.conditional(x < 0.5, 2.5 - x**2, 2.25)
    problem = insulated(p, ((p.u - u_d) ** 2 + (p.z - z_d) ** 2) / 2 * dx, state_bounds=(floor, None))
    assert optimum(problem) == pytest.approx(1.9125, rel=1e-6)
    assert extremes(p.u) == pytest.approx((2, 2), abs=1e-3)
    assert integrate(problem.state_bound_multipliers[0] * dx) == pytest.approx(1.5, rel=1e-4)


def test_a_state_bound_whose_multiplier_is_a_point_mass():
    def objective_on(cells):
        p = disc(cells)
        x, ceiling = ufl.SpatialCoordinate(p.mesh), fem.Function(p.V)
        ceiling.interpolate(lambda x: 4 + x[0] ** 2 + x[1] ** 2)
        adjoint = (inner(x, x) - ufl.ln(inner(x, x))) / (4 * pi)
        misfit = (p.u - 4 - 1 / pi + adjoint) ** 2 + (p.z - 4 - adjoint) ** 2
        problem = insulated(p, misfit / 2 * dx, state_bounds=(None, ceiling))
        value = optimum(problem)
        assert integrate(problem.state_bound_multipliers[0] * dx) == pytest.approx(-1, rel=0.05)
        return value

    assert_converges(objective_on, 29 / (96 * np.pi), 1.3, cells=(16, 32))


@pytest.mark.parametrize("kind", ["state", "equality", "control"])
def test_an_integral_constraint_with_bounds(kind):
    def objective_on(cells):
        p = square(cells)
        wave = ufl.cos(pi * ufl.SpatialCoordinate(p.mesh)[0])
        answer = ufl.min_value(ufl.max_value(2 * wave, 0), 1)
        limit = Constraint(p.z * dx, upper=0.4186242103) if kind == "control" else Constraint(p.u * dx, upper=1)
        limit.lower = 1 if kind == "equality" else None
        objective = ((p.u - 2 - (1 + pi**2) * wave) ** 2 / 2 + p.z**2 / 4) * dx
        value = optimum(insulated(p, objective, 1 - answer, bounds=(0, 1), constraints=[limit]))
        assert limit.value == pytest.approx(limit.upper, rel=1e-7)
        assert limit.multiplier == pytest.approx(-1, rel=0.03)
        return value

    assert_converges(objective_on, 30.13482551, 1.7, cells=(12, 24))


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


@pytest.mark.many_ranks
@pytest.mark.parametrize("linear", [False, True])
def test_two_cells(linear):
    mesh = box_mesh(2, [0], [1])
    V = fem.functionspace(mesh, ("DG", 0))
    u, z, x = fem.Function(V), fem.Function(V), ufl.SpatialCoordinate(mesh)[0]
    volume = {"linear_constraints": [(z * dx, 0.5)]} if linear else {"constraints": [Constraint(z * dx, 0.5, 0.5)]}
    residual = (u - z) * ufl.TestFunction(V) * dx
    problem = ControlProblem(
        objective=(u - 3 * x) ** 2 * dx, residual=residual, state=u, control=z, bounds=(0, 1), **volume
    )
    assert optimum(problem) == pytest.approx(1.25, rel=1e-7)
    assert integrate(z * x * dx) == pytest.approx(3 / 8, rel=1e-7)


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
