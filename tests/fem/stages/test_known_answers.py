"""Published and analytic answers over time steps and experiments."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from staged import curved, curved_cost, curved_step, largest, rod, table
from support import WORLD, integrate

from pdeopt_fletcher import (
    ControlProblem,
    MultiExperimentProblem,
    Series,
    TransientProblem,
    boundary_dofs,
    box_mesh,
    solve,
)
from pdeopt_fletcher.core.thresholds import THRESHOLDS

pytestmark = pytest.mark.ranks
PI, E = np.pi, np.e


class Heat:
    """The heat equation on a square, with zero boundary values."""

    def __init__(self, cells, side=PI, cell=mesh.CellType.quadrilateral, degree=1):
        self.mesh = mesh.create_rectangle(WORLD, [[0, 0], [side, side]], [cells, cells], cell)
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.old, self.z, self.v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.t, self.dt, self.theta = (fem.Constant(self.mesh, 1.0) for _ in range(3))
        self.x = x = ufl.SpatialCoordinate(self.mesh)
        self.s, self.dx = ufl.sin(PI / side * x[0]) * ufl.sin(PI / side * x[1]), ufl.dx(degree=4)
        self.mean = self.theta * self.u + (1 - self.theta) * self.old
        self.bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]

    def mode(self, size=1.0):
        function = fem.Function(self.V)
        function.interpolate(fem.Expression(self.s, self.V.element.interpolation_points))
        function.x.array[:] *= size
        return function

    def minimum(self, source, times, conductivity=1.0, **arguments):
        flux = conductivity * ufl.inner(ufl.grad(self.mean), ufl.grad(self.v))
        residual = ((self.u - self.old) * self.v + self.dt * (flux - source * self.v)) * self.dx
        clock = {"state": self.u, "previous": self.old, "times": times, "time": self.t, "step": self.dt}
        result = solve(TransientProblem(residual=residual, bcs=self.bcs, **clock, **arguments))
        assert result.success
        return result.objective


def test_the_initial_state_of_a_semilinear_equation():
    p = Heat(16)
    grown = ufl.exp(p.t - p.t**2) * p.s
    source = (3 - 2 * p.t) * grown + grown**2 - p.u**2
    final = ((p.u - p.s) ** 2 + (p.z - p.s) ** 2) / 2 * p.dx
    value = p.minimum(source, np.linspace(0, 1, 51), initial=p.z, control=p.z, final_objective=final)
    assert value == pytest.approx(6.779426e-5, rel=1e-6)


def test_a_control_that_is_constant_in_time():
    p = Heat(16)
    final = ((p.u - (2 * E**2 - 1) / (E**2 - 1) * p.s) ** 2 + p.z**2) / 2 * p.dx
    # The first step sees the initial state through its mass matrix, so this is the L² projection of s.
    first = ufl.conditional(p.t < 1.5 / 40, p.s / p.dt, 0)
    value = p.minimum(2 * p.z + first, np.linspace(0, 1, 41), control=p.z, final_objective=final)
    assert value == pytest.approx(2.8916545, rel=1e-7)


@pytest.mark.parametrize(("theta", "order"), [(1.0, 1), (0.5, 2)])
def test_one_number_for_each_time_at_the_order_of_the_scheme(theta, order):
    p = Heat(12, degree=2)
    p.theta.value = theta
    z, t = fem.Constant(p.mesh, 0.0), p.t - (1 - p.theta) * p.dt
    target = ((3 - 2 * t - 3 * ufl.exp(-2 * t)) / 4 + 4 / PI**2 + 8 * (1 - t) / PI**2) * p.s
    objective = p.dt * ((p.mean - target) ** 2 + z**2 / PI**2) / 2 * p.dx
    errors = []
    for steps in (5, 10, 20):
        controls, times = Series(z, steps), np.linspace(0, 1, steps + 1)
        errors.append(p.minimum(z * p.s, times, control=controls, objective=objective) - 1.044783592)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(order, abs=0.15)
    assert abs(errors[2]) < 0.05**order
    np.testing.assert_allclose(
        [entry.value for entry in controls], 1 - times[1:] + (1 - theta) / 20, atol=2 * 0.05**order
    )


def test_a_nonlinear_boundary_with_bounds():
    domain = box_mesh(40, [0], [PI / 4])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, initial, z, v = (*(fem.Function(V) for _ in range(4)), ufl.TestFunction(V))
    initial.interpolate(lambda x: np.cos(x[0]))
    t, dt, x = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)[0]
    right = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] > 0.5)
    end = ufl.ds(1, subdomain_data=mesh.meshtags(domain, 0, right, 1))
    low, high = E ** (1 / 3), E ** (2 / 3)
    best = ufl.max_value(0, ufl.min_value(1, (ufl.exp(t) - low) / (high - low)))
    residual = ((u - old) * v + dt * u.dx(0) * v.dx(0)) * ufl.dx
    residual += dt * (u + u * abs(u) ** 3 - ufl.exp(-4 * t) / 4 + best - z) * v * end
    cost = (high - low) / 2**1.5 * z**2 - ufl.exp(-2 * t) * u + low / 2**0.5 * z
    values = []
    for steps in (50, 100):
        controls, times = Series(z, steps), np.linspace(0, 1, steps + 1)
        problem = TransientProblem(
            residual=residual,
            state=u,
            previous=old,
            initial=initial,
            times=times,
            time=t,
            step=dt,
            objective=dt * cost * end,
            final_objective=(u - (E + 1 / E) * ufl.cos(x)) ** 2 / 2 * ufl.dx,
            control=controls,
            bounds=(0, 1),
        )
        result = solve(problem)
        assert result.success and result.iterations <= 12
        values.append(result.objective)
    assert 2 * values[1] - values[0] == pytest.approx(2.719798796, rel=5e-5)
    found = [largest(entry.x.array) for entry in controls]
    np.testing.assert_allclose(found, np.clip((np.exp(times[1:]) - low) / (high - low), 0, 1), atol=0.05)
    assert integrate(problem.bound_multipliers[0][0] * end) > 0 > integrate(problem.bound_multipliers[0][-1] * end)


def test_a_distributed_control():
    a, values = -(5**0.5), []
    for cells, steps in ((8, 10), (16, 40)):
        p = Heat(cells, side=1.0)
        last = np.exp(a * PI**2 * 0.1) * p.s
        objective = p.dt * ((p.u - 2 * PI**2 * last) ** 2 + p.z**2 / PI**4) / 2 * p.dx
        arguments = {"initial": p.mode(-(PI**2) / (2 + a)), "control": Series(p.z, steps), "objective": objective}
        values.append(p.minimum(p.z - PI**4 * last, np.linspace(0, 0.1, steps + 1), **arguments))
    assert (4 * values[1] - values[0]) / 3 == pytest.approx(4.212892308, rel=6e-3)
    assert (values[0] - 4.212892308) / (values[1] - 4.212892308) == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("iterative_from", [0, 10**6])
def test_a_regulariser_across_steps(monkeypatch, iterative_from):
    monkeypatch.setattr(THRESHOLDS, "incomplete_factors", iterative_from)
    p = Heat(8, side=1.0, cell=mesh.CellType.triangle)
    controls, weight = Series(p.z, 10), fem.Constant(p.mesh, 0.1)
    weights = Series(weight, 10)
    weights[9] = 0.05
    target = 16 * p.x[0] * (p.x[0] - 1) * p.x[1] * (p.x[1] - 1) * ufl.sin(PI * p.t)
    objective = (weight * (p.u - target) ** 2 + 0.05 * (p.z - controls.previous) ** 2 / p.dt) * ufl.dx
    value = p.minimum(p.z, np.linspace(0, 1, 11), 1e-5, control=controls, data=[weights], objective=objective)
    assert value == pytest.approx(0.0529830069, rel=1e-7)


def test_three_experiments():
    p = Heat(12, side=1.0, degree=2)
    k, size = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, 0.0)
    conductivities, sizes = Series(k, 3), Series(size, 3)
    for n in range(3):
        conductivities[n].value, sizes[n].value = 2**n, n + 1
    problem = MultiExperimentProblem(
        residual=(k * ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) - p.z * p.v) * p.dx,
        state=p.u,
        objective=(p.u - size * p.s) ** 2 / 2 * p.dx,
        shared_objective=0.0005 * p.z**2 * p.dx,
        control=p.z,
        data=[conductivities, sizes],
        bcs=p.bcs,
    )
    result = solve(problem)
    assert result.success and result.counts.factorizations == 3
    assert result.objective == pytest.approx(1.194631746, rel=1e-5)
    assert largest(p.z.x.array) == pytest.approx(31.89099613, rel=1e-3)
    assert largest(problem.states[2].x.array) == pytest.approx(31.89099613 / (8 * PI**2), rel=1e-3)


def test_steps_equal_the_same_problem_stacked():
    p = rod(steps=2)
    problem = curved(p)
    staged = solve(problem, tol=1e-10)

    spaces = [p.V.clone() for _ in range(2)]
    states, controls = [fem.Function(V) for V in spaces], [fem.Function(p.V) for _ in spaces]
    residual, objective, bcs = [], (states[-1] - p.target) ** 2 * ufl.dx, []
    for n, (V, u, z, old) in enumerate(zip(spaces, states, controls, [p.start, *states], strict=False)):
        t, dt = (fem.Constant(p.mesh, value) for value in (p.times[n + 1], p.times[n + 1] - p.times[n]))
        residual.append(curved_step(p, u, old, z, ufl.TestFunction(V), t, dt))
        objective += curved_cost(p, u, old, z, controls[0], t, dt)
        bcs.append(fem.dirichletbc(0.2 + 0.3 * p.times[n + 1], boundary_dofs(V), V))
    whole = ControlProblem(objective=objective, residual=residual, state=states, control=controls, bcs=bcs)
    stacked = solve(whole, tol=1e-10)

    assert staged.success and stacked.success
    assert staged.objective == pytest.approx(stacked.objective, rel=1e-10)
    assert largest(table(whole.multiplier)) > 0.1
    for ours, theirs in ((problem.states, states), (p.controls, controls), (problem.multiplier, whole.multiplier)):
        assert largest(table(ours) - table(theirs)) < 1e-8 * largest(table(theirs))
