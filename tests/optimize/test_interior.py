"""The interior-point steps: their cost, their endings, and their checkpoints."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, built_in, extremes, integrate, square
from ufl import dx

from pdeopt_fletcher import Constraint, InputError, Status, estimate_threshold, solve

pytestmark = pytest.mark.ranks


def test_work_under_a_state_bound_hardly_grows_with_the_mesh():
    problems = [built_in("state-limit", cells=cells) for cells in (16, 64)]
    coarse, fine = map(solve, problems)
    assert coarse.success and fine.success
    assert fine.iterations < min(20, 2 * coarse.iterations)
    assert fine.counts.state_solves <= 500
    assert extremes(problems[1].state)[1] == pytest.approx(0.6, abs=1e-7)


@pytest.mark.many_ranks
@pytest.mark.parametrize("options", [{}, {"operators": "action"}, {"state_solver": "multigrid"}], ids=str)
@pytest.mark.many_solves
def test_a_state_bound_has_its_multiplier(options):
    """It is the derivative of the optimum in the bound."""
    problem = built_in("state-limit", cells=6)
    assert solve(problem, **options).success
    total = integrate(problem.state_bound_multipliers[0] * dx)
    low, high = (solve(built_in("state-limit", cells=6, limit=0.6 + change)).objective for change in (-1e-4, 1e-4))
    assert total == pytest.approx((high - low) / 2e-4, rel=1e-3)


def test_bang_bang_ends_on_its_bounds_in_few_solves():
    p = square(24, ("DG", 0))
    result = solve(assemble_problem(p, objective=p.tracking, bounds=(-10, 10)))
    assert result.success
    assert result.counts.state_solves <= 300
    assert extremes(p.z) == (-10, 10)


def test_projected_steps_and_the_barrier_agree_on_the_optimum_and_the_multipliers():
    problems = [built_in("poisson-boltzmann", cells=24, alpha=1e-8) for _ in range(2)]
    for problem in problems:
        problem.bounds = (-500, 500)
    projected, barrier = (solve(each, feedback=choice) for each, choice in zip(problems, ("off", "auto"), strict=True))
    assert projected.success and barrier.success
    assert barrier.objective == pytest.approx(projected.objective, rel=1e-7)
    assert 2 * barrier.counts.state_solves < projected.counts.state_solves
    totals = [integrate(problem.bound_multipliers[0] * dx) for problem in problems]
    assert totals[1] == pytest.approx(totals[0], rel=1e-3)
    assert totals[0] < 0


def test_a_fixed_control_stays_fixed():
    p = square()
    lower, upper = fem.Function(p.V), fem.Function(p.V)
    lower.interpolate(lambda x: np.where(x[0] < 0.3, 2.0, -np.inf))
    upper.interpolate(lambda x: np.where(x[0] < 0.3, 2.0, np.inf))
    problem = assemble_problem(p, bounds=(lower, upper))
    expected = solve(problem).objective
    p.z.x.array[:] = 0
    problem.constraints = [Constraint(p.u * dx, upper=10)]
    assert solve(problem).objective == pytest.approx(expected, rel=1e-7)
    assert (p.z.x.array[lower.x.array == 2] == 2).all()


def test_a_nonlinear_equality_from_a_start_where_its_gradient_vanishes():
    p = square()
    size = Constraint(p.u**2 * dx, lower=1, upper=1)
    result = solve(assemble_problem(p, constraints=[size]))
    assert result.success
    assert size.value == pytest.approx(integrate(p.u**2 * dx), rel=1e-14)
    assert size.value == pytest.approx(1, abs=1e-8)


def test_a_control_that_appears_in_limits_alone():
    """Minimising the larger of two values makes them equal."""
    p = square()
    top, x = fem.Constant(p.mesh, 0.0), ufl.SpatialCoordinate(p.mesh)
    sides = [Constraint(((p.u - sign * x[0]) ** 2 - top) * dx, upper=0) for sign in (1, -0.5)]
    objective = (top + p.alpha * p.z**2) * dx
    assert solve(assemble_problem(p, objective=objective, control=[p.z, top], constraints=sides)).success
    assert [side.value for side in sides] == pytest.approx([0, 0], abs=1e-7)
    assert sum(side.multiplier for side in sides) == pytest.approx(-1)


def test_the_diffuser():
    problem = built_in("stokes-topology", cells=12)
    result = solve(problem)
    assert result.success
    assert result.iterations <= 60
    assert integrate(problem.controls[0] * dx) == pytest.approx(0.5, abs=1e-7)
    assert result.objective < 0.07 * result.history[0].objective


def test_the_cantilever():
    result = solve(built_in("cantilever", cells=8))
    assert result.success
    assert result.iterations <= 60
    assert result.objective < 0.3 * result.history[0].objective


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            lambda p: {"constraints": [Constraint(p.z * dx, upper=0.9), Constraint(p.u * dx, lower=1, name="heat")]},
            "heat",
        ),
        (lambda p: {"constraints": [Constraint(p.z * dx, lower=2, upper=2, name="total")]}, "total"),
        (lambda p: {"constraints": [Constraint(p.u**2 * dx, upper=-1, name="size")]}, "size"),
        (
            lambda p: {"state_bounds": (2, None), "bcs": [], "residual": p.laplace + (p.u - p.z) * p.v * dx},
            "lower bound on the state",
        ),
    ],
)
def test_what_cannot_be_met_is_named(changes, words):
    p = square()
    result = solve(assemble_problem(p, bounds=(0, 1), **changes(p)))
    assert result.status is Status.INFEASIBLE
    assert words in result.cause
    assert result.cause in result.message


def test_an_unbounded_objective_is_named():
    p = square()
    assert solve(assemble_problem(p, objective=p.u * dx, state_bounds=(None, 1))).status is Status.UNBOUNDED


@pytest.mark.parametrize("options", [{"paper": True}, {"step": "full"}], ids=str)
def test_the_full_step_refuses_inequalities(options):
    with pytest.raises(InputError, match="split step"):
        solve(built_in("state-limit", cells=4), **options)


def test_the_threshold_is_refused():
    with pytest.raises(InputError, match="threshold"):
        estimate_threshold(built_in("state-limit", cells=4))


def test_a_huge_finite_bound_elsewhere_hides_no_violation():
    problem = built_in("state-limit", cells=12)
    limit = fem.Function(problem.state.function_space)
    limit.interpolate(lambda x: np.where(x[0] < 0.1, 1e20, 0.6))
    expected = solve(problem).objective
    problem.state_bounds = (None, limit)
    assert solve(problem).objective == pytest.approx(expected, rel=1e-7)
    assert extremes(problem.state)[1] <= 0.6 + 1e-7


def weakly_bounded():
    problem = built_in("poisson-boltzmann", cells=12, alpha=1e-8)
    problem.bounds = (-500, 500)
    return problem


@pytest.mark.usual_paths
@pytest.mark.parametrize(
    "build",
    [lambda: built_in("state-limit", cells=12), lambda: built_in("cantilever", cells=6), weakly_bounded],
    ids=["state", "topology", "bounds"],
)
def test_a_resumed_run_repeats_the_iterates(shared_path, build):
    whole, path = solve(build()), shared_path / "run.checkpoint"
    solve(build(), max_iterations=4, checkpoint=path)
    rest = solve(build(), resume=path)
    assert rest.success
    # Later on, a nonconvex problem magnifies round-off.
    objectives = [[row.objective for row in (*run.history[:9], run.history[-1])] for run in (rest, whole)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-6)
