import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, built_in, curved_problem, square

from pdeopt_fletcher import NonlinearProblem, check_derivatives, solve
from pdeopt_fletcher.cli.loading import built_in as built_in_files


@pytest.mark.ranks
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "obstacle")) for name in built_in_files()]
)
def test_built_in_problems_pass(name):
    report = check_derivatives(
        built_in(name, **({} if name in ("hs061", "mss1", "boundary-control", "obstacle") else {"cells": 6}))
    )
    assert report.passed, str(report)


@pytest.mark.ranks
def test_functions_are_left_unchanged_and_a_solution_passes_too():
    problem = curved_problem()
    fields = [problem.state, *problem.controls, problem.multiplier]
    for _ in range(2):
        before = [field.x.array.copy() for field in fields]
        assert check_derivatives(problem)
        for field, values in zip(fields, before, strict=True):
            np.testing.assert_array_equal(field.x.array, values)
        solve(problem)


@pytest.mark.ranks
def test_a_kink_is_named_with_its_term():
    p = square()
    report = check_derivatives(assemble_problem(p, residual=p.laplace + (abs(p.u) - p.z) * p.v * ufl.dx))
    assert report.failures[0].name == "residual Jacobian in the state"
    assert report.failures[0].finding.count("not smooth") == 1
    assert "|u|" in report.failures[0].finding
    assert all("objective" not in check.name and "control" not in check.name for check in report.failures)


@pytest.mark.usual_paths
@pytest.mark.ranks
def test_a_singular_state_jacobian_passes_with_a_remark():
    report = check_derivatives(assemble_problem(square(), bcs=[]))
    assert report.passed
    assert "boundary condition missing" in str(report)


@pytest.mark.ranks
@pytest.mark.parametrize("offset", [0.0, 300.0, 1e5])
def test_smooth_terms_pass_at_wild_scales(offset):
    p = square(4, control=("DG", 0, (2,)))
    p.z.x.array[0::2], p.z.x.array[1::2], p.u.x.array[:] = 2e11, 0.3, offset
    modulus, ratio = p.z
    excess = p.u - fem.Constant(p.mesh, offset)
    stiffness = modulus / (1 - 2 * ratio) * ufl.inner(ufl.grad(p.u), ufl.grad(p.v))
    residual = (stiffness + (ufl.exp(20 * excess) - ufl.sqrt(0.5 - ratio)) * p.v) * ufl.dx
    objective = (ufl.exp(1e-6 * excess) - 1 + 1e-12 * ufl.ln(modulus) * ratio) * ufl.dx
    report = check_derivatives(assemble_problem(p, objective=objective, residual=residual, bcs=[]))
    assert report.passed, str(report)


@pytest.mark.ranks
@pytest.mark.parametrize(("offset", "weight"), [(300.0, 1.0), (0.0, 1e-14), (300.0, 1e-14)])
def test_a_kink_is_found_however_small_or_far_from_zero(offset, weight):
    p = square(4, control=("DG", 0))
    p.z.x.array[:] = offset
    kink = fem.Constant(p.mesh, weight) * abs(p.z - fem.Constant(p.mesh, offset))
    report = check_derivatives(assemble_problem(p, objective=p.tracking + ((p.z - 1) ** 2 + kink) * ufl.dx))
    assert report.failures[0].name == "objective gradient in the control"
    assert report.failures[0].finding.count("not smooth") == 1


def one_variable(function, derivative, x0):
    """A problem whose second variable alone is interesting."""
    return NonlinearProblem(
        objective=lambda x: function(x[1]),
        gradient=lambda x: np.array([0, derivative(x[1])]),
        constraints=lambda x: x[0] - 1,
        jacobian=lambda x: np.array([1.0, 0]),
        x0=x0,
    )


@pytest.mark.parametrize("factor", [1, 1.01])
@pytest.mark.parametrize(
    ("function", "derivative", "x0"),
    [
        (lambda t: 1 / (1 - 2 * t), lambda t: 2 / (1 - 2 * t) ** 2, [2e11, 0.3]),
        (np.log, lambda t: 1 / t, [2e11, 1e-15]),
        (np.exp, np.exp, [1.0, 1e-17]),
        (lambda t: np.sin(1e3 * t), lambda t: 1e3 * np.cos(1e3 * t), [1.0, 300.0]),
        (lambda t: np.tanh(1e9 * t + 1), lambda t: 1e9 / np.cosh(1e9 * t + 1) ** 2, [1.0, 0.0]),
        (lambda t: (1e6 + np.exp(t)) - 1e6, np.exp, [1.0, 0.0]),
        (lambda t: 1e7 + np.exp(t), np.exp, [1.0, 0.0]),
    ],
)
def test_right_and_wrong_gradients_are_told_apart_at_wild_scales(function, derivative, x0, factor):
    report = check_derivatives(one_variable(function, lambda t: factor * derivative(t), x0))
    assert report.checks[0].name.startswith("objective gradient")
    assert report.checks[0].passed == (factor == 1), str(report)


@pytest.mark.parametrize("at", [0.0, 300.0])
def test_a_jump_is_not_taken_for_noise(at):
    report = check_derivatives(one_variable(lambda t: t**2 + 1e-3 * np.sign(t - at), lambda t: 2 * t, [1.0, at]))
    assert not report.checks[0].passed


@pytest.mark.parametrize("error", [1.0, 1e-3])
@pytest.mark.parametrize(
    ("wrong", "name"),
    [
        ("gradient", "objective gradient"),
        ("jacobian", "constraint function Jacobian"),
        ("hessian", "objective Hessian"),
        ("constraint_hessian", "constraint function Hessian"),
    ],
)
def test_a_wrong_callable_is_named(wrong, name, error):
    callables = {
        "objective": lambda x: np.sum(x**4),
        "gradient": lambda x: 4 * x**3,
        "hessian": lambda x: np.diag(12 * x**2),
        "constraints": lambda x: np.sum(x**3) - 1,
        "jacobian": lambda x: 3 * x**2,
        "constraint_hessian": lambda x, w: np.diag(6 * w[0] * x),
    }
    right = callables[wrong]
    callables[wrong] = lambda *arguments: (1 + error) * right(*arguments)
    report = check_derivatives(NonlinearProblem(**callables, x0=np.zeros(3)))  # all are right at the start
    assert any(check.name.startswith(name) for check in report.failures), str(report)
