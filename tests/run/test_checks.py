import numpy as np
import pytest
import ufl
from support import assemble_problem, built_in, curved_problem, square

from pdeopt_fletcher import NonlinearProblem, check_derivatives, solve
from pdeopt_fletcher.cli.loading import built_in as built_in_files


@pytest.mark.ranks
@pytest.mark.parametrize("name", built_in_files())
def test_built_in_problems_pass(name):
    report = check_derivatives(
        built_in(name, **({} if name in ("hs061", "mss1", "boundary-control") else {"cells": 6}))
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


@pytest.mark.ranks
def test_a_singular_state_jacobian_fails():
    (failure,) = check_derivatives(assemble_problem(square(), bcs=[])).failures
    assert "singular" in failure.finding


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
