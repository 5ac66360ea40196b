"""Starts at which a limit is flat or far from met, or at which Newton's method cannot solve the PDE."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, extremes, square
from ufl import dx

from pdeopt_fletcher import Constraint, Status, solve
from pdeopt_fletcher.optimize.barrier.line_search import LineSearch, SearchResult

pytestmark = pytest.mark.ranks


def limited(start, **sides):
    p = square(6)
    p.z.x.array[:] = start
    limit = Constraint(p.u**4 * dx, **sides)
    return assemble_problem(p, objective=((p.u - 1) ** 2 + p.alpha * p.z**2) * dx, constraints=[limit]), limit


@pytest.mark.parametrize(
    ("start", "sides"),
    [(0, {"lower": 10}), (1e-4, {"lower": 10}), (1e4, {"upper": 1e-3}), (1e4, {"lower": 1e-3, "upper": 1e-3})],
    ids=["flat", "nearly flat", "far", "far from an equality"],
)
def test_a_limit_is_met_from_a_poor_start(start, sides):
    problem, limit = limited(start, **sides)
    result = solve(problem)
    assert result.success
    assert limit.value == pytest.approx(min(sides.values()), rel=1e-6)
    assert result.objective == pytest.approx(solve(limited(20, **sides)[0]).objective, rel=1e-6)


def test_a_start_at_which_the_pde_has_no_solution():
    """Bratu's problem has none for a factor above 6.8."""

    def bratu(start):
        p = square(6)
        p.z.x.array[:] = start
        residual = p.laplace - p.z * ufl.exp(p.u) * p.v * dx
        objective = ((p.u - 0.2) ** 2 + p.alpha * p.z**2) * dx
        return solve(assemble_problem(p, objective=objective, residual=residual, state_bounds=(None, 0.2)))

    hard, easy = bratu(30), bratu(0)
    assert hard.success and easy.success
    assert hard.objective == pytest.approx(easy.objective, rel=1e-6)


def test_a_run_that_has_seen_a_feasible_point_never_says_infeasible(monkeypatch):
    monkeypatch.setattr(LineSearch, "search", lambda *_: SearchResult(0.0, None, -np.inf, -1.0, idle=False))
    result = solve(limited(1, upper=1)[0], max_iterations=200)
    assert result.status is Status.STALLED


def test_a_one_sided_box_that_cannot_meet_a_ceiling_is_infeasible():
    """The least violation needs controls that grow without bound."""
    p = square()
    floor = fem.Function(p.V)
    floor.interpolate(lambda x: 10 * (x[0] < 0.3))
    result = solve(assemble_problem(p, bounds=(floor, None), state_bounds=(None, 0.01)))
    assert result.status is Status.INFEASIBLE
    assert "upper bound on the state" in result.cause
    assert result.iterations <= 50


def test_the_barrier_reaches_a_tight_tolerance():
    p = square()
    assert solve(assemble_problem(p, state_bounds=(None, 0.3), bounds=(-20, 20)), tol=1e-12).success
    assert extremes(p.u)[1] == pytest.approx(0.3, abs=1e-11)
