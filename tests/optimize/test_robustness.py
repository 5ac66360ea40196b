"""Hard problems, and how a solve ends when it cannot succeed."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assemble_problem, assert_minimum, built_in, extremes, integrate, square

from pdeopt_fletcher import ControlProblem, InputError, Status, solve

pytestmark = pytest.mark.ranks


def semilinear(reaction, amplitude, alpha, start=0.0):
    p = square(12)
    p.target.x.array[:] *= amplitude
    p.alpha.value, p.u.x.array[:] = alpha, start
    return assemble_problem(p, residual=p.laplace + (reaction(p.u) - p.z) * p.v * ufl.dx)


@pytest.mark.parametrize(
    ("reaction", "amplitude", "alpha", "start"),
    [
        (ufl.exp, 20, 1e-8, 0),  # the first step overshoots by orders of magnitude
        (ufl.exp, 2, 1e-4, 30),
        (lambda u: -10 * ufl.exp(u), 1, 1e-4, 0),  # no state solves the PDE at the start
    ],
)
def test_strongly_nonlinear_problems(reaction, amplitude, alpha, start):
    problem = semilinear(reaction, amplitude, alpha, start)
    result = solve(problem)
    assert result.success
    assert result.iterations <= 40
    assert_minimum(problem, 1e-4)


@pytest.mark.parametrize("weight", [1e-10, 1e-11])
def test_round_off_in_a_barely_fixed_pressure_is_no_infeasibility(weight):
    base = built_in("stokes", cells=6)
    expected = solve(base).objective
    base.state.x.array[:] = base.controls[0].x.array[:] = 0
    pressure, test = base.state[2], base.residual.arguments()[0][2]
    residual = base.residual + fem.Constant(base.mesh, weight - 1e-5) * pressure * test * ufl.dx
    problem = ControlProblem(
        objective=base.objective, residual=residual, state=base.state, control=base.controls, bcs=base.bcs
    )
    result = solve(problem)
    assert result.success
    assert result.objective == pytest.approx(expected, rel=1e-3)


def test_a_solution_at_zero_is_recognised():
    p = square()
    p.target.x.array[:], p.z.x.array[:] = 0, 1
    assert solve(assemble_problem(p)).success
    assert max(map(abs, extremes(p.z))) < 1e-9


def test_a_start_at_the_solution_ends_at_once():
    problem = built_in("poisson-boltzmann", cells=12)
    first = solve(problem)
    again = solve(problem)
    assert (again.success, again.iterations) == (True, 0)
    assert again.objective == pytest.approx(first.objective)


def test_a_constant_in_the_objective_hides_no_progress():
    p = square()
    plain = assemble_problem(p, residual=p.laplace + (ufl.exp(p.u) - p.z) * p.v * ufl.dx)
    with plain.preserved():
        solve(plain)
        expected = p.z.x.array.copy()
    shifted = plain.objective + fem.Constant(p.mesh, 1e9) * ufl.dx
    assert solve(assemble_problem(p, objective=shifted, residual=plain.residual)).success
    np.testing.assert_allclose(p.z.x.array, expected, atol=1e-4)


def test_nan_at_a_trial_point_rejects_the_step():
    p = square()
    p.z.x.array[:] = 1
    # Newton's step on z − w log z from z = 1 lands far below zero.
    objective = p.tracking + (p.z - 0.01 * ufl.ln(p.z)) * ufl.dx
    problem = assemble_problem(p, objective=objective)
    result = solve(problem)
    assert result.success
    assert result.history[1].outcome == "rejected"
    assert result.history[1].objective == result.history[0].objective
    assert_minimum(problem)


def test_a_singular_jacobian_at_a_trial_point_rejects_the_step():
    p = square(control=("DG", 0))
    p.z.x.array[:] = 1
    residual = (p.z * ufl.inner(ufl.grad(p.u), ufl.grad(p.v)) - p.v) * ufl.dx
    # The first step ends on the bound z = 0.
    result = solve(
        assemble_problem(p, objective=(p.u**2 + (p.z + 1) ** 2) * ufl.dx, residual=residual, bounds=(0, None))
    )
    assert result.success
    assert result.history[1].outcome == "rejected"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: {"objective": p.tracking + ufl.ln(p.z) * ufl.dx}, "the objective is not finite"),
        (lambda p: {"residual": p.laplace - p.v / p.z * ufl.dx}, "the residual is not finite"),
        (lambda p: {"residual": p.laplace - ufl.sqrt(p.z) * p.v * ufl.dx}, "residual's derivative in the control"),
    ],
)
@pytest.mark.parametrize("paper", [False, True])
def test_an_undefined_start_is_an_error_that_names_the_form(change, words, paper):
    p = square()
    with pytest.raises(InputError, match=words):
        solve(assemble_problem(p, **change(p)), paper=paper)
    assert extremes(p.u) == extremes(p.z) == (0, 0)


@pytest.mark.usual_paths
@pytest.mark.parametrize("options", [{"paper": True}, {"feedback": "off"}], ids=str)
def test_a_singular_start_is_an_error_in_an_open_loop(options):
    with pytest.raises(InputError, match=r"state Jacobian.*singular.*Dirichlet"):
        solve(assemble_problem(square(), bcs=[]), **options)


def test_an_unbounded_objective_is_named():
    p = square()
    result = solve(assemble_problem(p, objective=p.u * ufl.dx))
    assert result.status is Status.UNBOUNDED
    assert not result.success


@pytest.mark.usual_paths
def test_a_pde_with_no_solution_is_named():
    p = square(4)
    p.u.x.array[:] = 0.7
    result = solve(assemble_problem(p, residual=(p.u**2 + p.z**2 + 1) * p.v * ufl.dx, bcs=[]))
    assert result.status is Status.INFEASIBLE


def test_a_tolerance_below_round_off_stalls_at_the_solution():
    result = solve(built_in("poisson-boltzmann", cells=32), tol=1e-19)
    assert result.status is Status.STALLED
    assert result.iterations < 60
    assert result.objective == pytest.approx(11.611841429, rel=1e-9)


def test_the_functions_hold_the_last_accepted_iterate():
    problem = built_in("inverse-poisson")
    result = solve(problem, max_iterations=1)
    assert (result.status, result.history[-1].outcome) == (Status.ITERATION_LIMIT, "rejected")
    assert extremes(problem.controls[0]) == (1, 1)
    assert integrate(problem.objective) == pytest.approx(result.objective)


def test_a_callback_on_one_rank_stops_all():
    result = solve(
        built_in("inverse-poisson"), callback=lambda row: row.iteration == 2 and WORLD.rank == WORLD.size - 1
    )
    assert (result.status, result.iterations) == (Status.STOPPED, 2)


def test_an_exception_in_a_callback_on_one_rank_reaches_all_and_loses_nothing():
    problem, seen = built_in("inverse-poisson"), []

    def callback(row):
        seen.append(row.objective)
        if row.iteration == 3 and WORLD.rank == WORLD.size - 1:
            raise KeyError("oops")

    with pytest.raises(InputError, match="callback failed: KeyError: 'oops'"):
        solve(problem, callback=callback)
    assert integrate(problem.objective) == pytest.approx(seen[-1])


def test_the_library_prints_only_when_asked(capfd):
    solve(built_in("burgers", cells=16))
    assert capfd.readouterr() == ("", "")
    solve(built_in("burgers", cells=16), verbose=True)
    assert ("infeasibility" in capfd.readouterr().out) == (WORLD.rank == 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_iteration": 3}, "did you mean 'max_iterations'"),
        ({"metric": "h1"}, "one of l2, euclidean, state"),
        ({"eta": 1.0}, "below 1"),
        ({"tol": float("nan")}, "tol must be"),
        ({"tol": "small"}, "tol must be"),
        ({"sigma": -1}, "sigma must be"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"step": "split", "hessian": "b1"}, "full step"),
        ({"resume": True}, "resume needs a path"),
        ({"petsc_options": {"state_ksp_type": "nonsense"}}, "nonsense"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(InputError, match=words):
        solve(built_in("burgers", cells=16), **options)
