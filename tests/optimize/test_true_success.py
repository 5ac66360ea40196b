"""Success means the optimum, whatever the units."""

import warnings

import pytest
from oracle import INEQUALITIES, KINDS, RandomProblem

from pdeopt_fletcher import Status, solve


def attempt(kind, seed, inequality=None, **options):
    case = RandomProblem(kind, seed)
    minimum = case.restrict(inequality) if inequality else case.minimum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve(case.problem, **options), minimum


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_end_at_their_minimum(kind):
    for seed in range(12):
        result, minimum = attempt(kind, seed)
        assert result.success, seed
        assert result.objective == pytest.approx(minimum, rel=1e-6, abs=0), seed


@pytest.mark.parametrize("kind", KINDS)
def test_without_feedback_a_success_is_still_true(kind):
    outcomes = [attempt(kind, seed, feedback="off", max_iterations=30) for seed in range(6)]
    assert any(result.success for result, _ in outcomes)
    for result, minimum in outcomes:
        assert result.status is not Status.CONVERGED or result.objective == pytest.approx(minimum, rel=1e-6, abs=0)


@pytest.mark.parametrize("inequality", INEQUALITIES)
@pytest.mark.parametrize("kind", ["field", "scalars"])
def test_random_problems_with_inequalities_end_at_their_minimum(kind, inequality):
    for seed in range(4):
        result, minimum = attempt(kind, seed, inequality)
        assert result.success, seed
        assert result.objective == pytest.approx(minimum, rel=1e-6, abs=0), seed
