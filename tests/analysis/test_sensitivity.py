"""Sensitivities, against closed forms and central differences of whole solves."""

import numpy as np
import pytest
from dolfinx import fem
from inverse import at, central, decay, groundwater, solved, source
from support import integrate
from ufl import dx, grad, inner

from pdeopt_fletcher import Constraint, InputError, integral, sensitivity, solve

pytestmark = pytest.mark.ranks


def test_the_closed_forms():
    p = source(32)
    problem, mode = solved(p.parts), 4 * p.z * p.target * dx
    for constant, wanted in ((p.alpha, [25.22128, -3982.785]), (p.kappa, [0.05044256, 6.239015])):
        change = sensitivity(problem, constant)
        assert [change.objective, change.of(mode)] == pytest.approx(wanted, rel=0.01)
        assert integrate(4 * change.of(p.z) * p.target * dx) == pytest.approx(change.of(mode), rel=1e-8)


def limited(p, kind):
    level = fem.Constant(p.mesh, {"state bound": 0.5, "side": 0.2, "inactive": 50.0}.get(kind, 8.0))
    bounds, limit = {"bounds": (None, level)}, Constraint(p.u * dx, upper=level)
    return level, {
        "bound": bounds,
        "inactive": bounds | {"constraints": limit},
        "side": {"constraints": limit},
        "curved equality": {"constraints": Constraint(p.z**2 * dx, lower=level, upper=level)},
        "both": bounds | {"constraints": Constraint(p.u * dx, upper=0.2)},
        "state bound": {"state_bounds": (None, level)},
        "linear": {"linear_constraints": [(level * p.z * dx, 30.0)]},
    }[kind]


@pytest.mark.parametrize("kind", ["bound", "inactive", "side", "curved equality", "both", "state bound", "linear"])
def test_active_limits_stay_active(kind):
    p = source(8)
    level, limits = limited(p, kind)
    problem, forms = solved(p.parts, **limits), [p.z * p.target * dx, p.kappa * p.u**2 * dx]
    for constant in (level, p.kappa, p.edge):
        change = sensitivity(problem, constant)
        found = [change.objective, *map(change.of, forms)]
        assert found == pytest.approx(central(problem, constant, *forms), rel=2e-4, abs=1e-6), constant.value


def test_a_dirichlet_value_moves_the_state_there():
    p = source(8)
    change = sensitivity(solved(p.parts), p.edge)
    assert at(change.of(p.u), (0, 0.5)) == pytest.approx(1)
    assert change.of(integral(p.u * dx) ** 2) == pytest.approx(2 * integrate(p.u * dx) * change.of(p.u * dx))


def test_a_nonlinear_problem_with_a_prior():
    case = groundwater()
    assert solve(case.problem, tol=1e-10).success
    change = sensitivity(case.problem, case.weight)
    found = [change.objective, change.of(case.flux)]
    assert found == pytest.approx(central(case.problem, case.weight, case.flux, step=1e-3), rel=1e-4)


def test_time_steps_and_constants_as_controls():
    p = decay()
    assert solve(p.problem, tol=1e-10).success
    change, sides = sensitivity(p.problem, p.weight), []
    found = [change.objective, change.of(p.k), *change.of(p.inflow), change.of(p.u * dx, stage=1)]
    for weight in (30.01, 29.99):
        p.weight.value = weight
        objective = solve(p.problem, tol=1e-12).objective
        sides.append(np.r_[objective, p.k.value, [each.value for each in p.inflow], at(p.problem.states[1], [0.5])])
    assert found == pytest.approx((sides[0] - sides[1]) / 0.02, rel=1e-4)


def test_a_vector_needs_a_direction_and_tiny_units_do_no_harm():
    p = source(8)
    wind, scale = fem.Constant(p.mesh, np.zeros(2)), fem.Constant(p.mesh, 1e12)
    problem = solved(p.parts, residual=p.parts["residual"] + inner(scale * wind, grad(p.u)) * p.u**2 * p.v * dx)
    with pytest.raises(InputError, match="direction="):
        sensitivity(problem, wind)
    moment = p.u * p.z.dx(0) * dx
    tiny = sensitivity(problem, wind, direction=[1, 0]).of(moment)
    scale.value = 1
    assert solve(problem).success
    assert tiny == pytest.approx(1e12 * sensitivity(problem, wind, direction=[1, 0]).of(moment), rel=1e-6)


def test_the_problem_is_left_as_it_was_and_edits_are_noticed():
    p = source(4)
    problem = solved(p.parts)
    before = [each.x.array.copy() for each in (p.u, p.z, problem.multiplier)]
    change = sensitivity(problem, p.edge)
    change.of(p.u)
    with pytest.raises(InputError, match="not among the problem's data"):
        sensitivity(problem, fem.Constant(p.mesh, 1.0))
    assert all(map(np.array_equal, before, (each.x.array for each in (p.u, p.z, problem.multiplier))))
    assert float(p.edge) == 0
    p.z.x.array[:] += 1
    with pytest.raises(InputError, match="have changed since it was solved"):
        change.of(p.u)
    assert not solve(problem, max_iterations=0).success
    with pytest.raises(InputError, match="solve the problem first"):
        sensitivity(problem, p.edge)
