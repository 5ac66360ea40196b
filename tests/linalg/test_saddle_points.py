"""Saddle points without a factorisation, judged by direct solves."""

import numpy as np
import pytest
from flows import KINDS, flow
from support import WORLD

from pdeopt_fletcher import InputError, solve, solve_state
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.linalg.state import solver
from pdeopt_fletcher.linalg.state.costs import Costs
from pdeopt_fletcher.linalg.state.saddle import SaddlePoint

pytestmark = pytest.mark.ranks
ON_MANY_RANKS = ("mixed element", "mean pressure", "convection")


@pytest.fixture
def work(monkeypatch):
    """The iterations and the digits of each solve."""
    records, original = [], SaddlePoint.solve

    def recording(self, *arguments, **keywords):
        reason = original(self, *arguments, **keywords)
        records.append((self.ksp.getIterationNumber(), -np.log10(self.ksp.getTolerances()[0])))
        return reason

    monkeypatch.setattr(SaddlePoint, "solve", recording)
    return records


def iterations_for_a_digit(work):
    iterations, digits = np.sum([each for each in work if each[0]], axis=0)
    work.clear()
    return iterations / digits


@pytest.mark.many_solves
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.many_ranks] * (kind in ON_MANY_RANKS)) for kind in KINDS]
)
def test_the_optimum_is_that_of_direct_solves(work, kind):
    direct, result = (solve(flow(8, **KINDS[kind]), state_solver=choice) for choice in ("direct", "multigrid"))
    assert direct.success and result.success
    assert result.objective == pytest.approx(direct.objective, rel=2e-8)
    assert result.counts.state_solves < 5 * direct.counts.state_solves
    assert iterations_for_a_digit(work) < 12


@pytest.mark.parametrize("kind", ["pressure at a point", "Brinkman", "gain"])
def test_the_work_does_not_grow_with_the_mesh(work, kind):
    rates = []
    for cells in (8, 32):
        solve(flow(cells, **KINDS[kind]), state_solver="multigrid", max_iterations=1)
        rates.append(iterations_for_a_digit(work))
    assert rates[1] < 1.5 * rates[0] + 1


@pytest.fixture
def large(monkeypatch):
    """Any mesh counts as one on which a factorisation is dear."""
    monkeypatch.setitem(THRESHOLDS.multigrid, 2, 0)
    monkeypatch.setattr(Costs, "excess", lambda *_: 0)


def test_auto_and_the_forward_solver_find_the_blocks(large, work):
    problem = flow(8, **KINDS["convection"])
    result, solves = solve(problem), len(work)
    assert result.success and solves >= result.counts.state_solves
    best = problem.state[0].x.array.copy()
    problem.state[0].x.array[:] *= 0.9
    solve_state(residual=problem.residual, state=problem.state, bcs=problem.bcs)
    assert len(work) > solves
    np.testing.assert_allclose(problem.state[0].x.array, best, atol=1e-6)


@pytest.mark.parametrize("fits", [True, False])
def test_a_failed_iteration_goes_back_to_factors_if_they_fit(large, work, monkeypatch, fits):
    monkeypatch.setattr(solver, "_MOST_CYCLES", 2)
    monkeypatch.setattr(Costs, "factors_fit", fits)
    if fits:
        assert solve(flow(8), feedback="off").success and 0 < len(work) < 3
    else:
        with pytest.raises(InputError, match="the iterative solver fails"):
            solve(flow(8), feedback="off")


def test_a_pressure_that_nothing_fixes_is_named(large):
    with pytest.raises(InputError, match="a pressure fixed only up to a constant"):
        solve(flow(8, level="nothing"))


def test_three_dimensions(work):
    direct, result = (solve(flow(3, 3), state_solver=choice) for choice in ("direct", "multigrid"))
    assert result.success and result.objective == pytest.approx(direct.objective, rel=2e-8)
    assert iterations_for_a_digit(work) < 6 + WORLD.size
