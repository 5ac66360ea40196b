"""The barrier's steps on nonconvex problems, while a damping decides them."""

import math

import pytest
from support import built_in

from pdeopt_fletcher import solve

pytestmark = pytest.mark.ranks


@pytest.fixture(scope="module", params=["cantilever", "stokes-topology"])
def history(request):
    result = solve(built_in(request.param, cells=12))
    assert result.success
    return result.history


def test_early_steps_take_few_products(history):
    """The first step has yet to find the damping."""
    assert sum(row.cg_iterations for row in history[2:10]) <= 6 * 8


def test_early_steps_get_near_the_optimum(history):
    assert history[min(20, len(history) - 1)].objective <= 1.03 * history[-1].objective


def test_damped_steps_end_on_the_pde():
    history = solve(built_in("cantilever", cells=12), max_iterations=15).history
    assert all(math.isfinite(row.radius) and row.infeasibility < 1e-6 for row in history[1:])


def test_the_finish_is_newtons(history):
    assert history[-1].optimality < 1e-3 * history[-4].optimality
