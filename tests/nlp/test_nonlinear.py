"""General problems from callables."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from support import built_in

from pdeopt_fletcher import InputError, NonlinearProblem, Status, estimate_threshold, solve
from pdeopt_fletcher.cli.loading import ProblemFile


def circle(**changes):
    """The point of the unit circle that is lowest along (1, 1)."""
    arguments = {
        "objective": lambda x: x.sum(),
        "gradient": lambda x: np.ones(2),
        "hessian": lambda x: np.zeros((2, 2)),
        "constraints": lambda x: x @ x - 1,
        "jacobian": lambda x: 2 * x,
        "constraint_hessian": lambda x, w: 2 * w[0] * np.eye(2),
        "x0": [2.0, -0.5],
    }
    return NonlinearProblem(**(arguments | changes))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"hessian": None, "constraint_hessian": None},
        {"jacobian": lambda x: scipy.sparse.csr_array([2 * x]), "x0": [0.0, -3.0]},  # the pattern changes
        {"x0": [0.0, 0.0]},
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"hessian": "b1"}, {"augmented": "lnlq"}, {"augmented": "lsqr"}, {"rho": 1.0}], ids=str
)
def test_the_circle(changes, options):
    result = solve(circle(**changes), **options)
    assert result.success
    np.testing.assert_allclose(result.x, -np.sqrt([0.5, 0.5]), atol=1e-7)
    np.testing.assert_allclose(result.multiplier, -np.sqrt([0.5]), atol=1e-6)


def test_threshold_of_the_circle():
    problem = circle()
    solve(problem)
    assert estimate_threshold(problem) == pytest.approx(math.sqrt(0.5))  # H = √2 I


@pytest.mark.parametrize("paper", [False, True])
def test_rank_deficient_starts(paper):
    results = {}
    for name in ("hs061", "mss1"):
        source = ProblemFile(name)
        results[name] = result = solve(source.build(), paper=paper, **(source.paper_options if paper else {}))
        assert result.success
        assert result.history[0].delta >= 1e-2 > 10 * result.history[-1].delta >= 1e-6
    assert results["hs061"].objective == pytest.approx(-143.646142, abs=1e-6)
    # Local minima are the sizes of maximal stable sets, of which the largest is 16.
    size = -results["mss1"].objective
    assert size == pytest.approx(round(size), abs=1e-5)
    assert 14 < size < 16.001


def test_delta_follows_algorithm_3():
    deltas = [row.delta for row in solve(built_in("hs061"), paper=True, sigma=100, delta=0.1).history]
    assert all(max(old**2, 1e-7) * (1 - 1e-12) <= new <= old for old, new in itertools.pairwise(deltas))
    assert deltas[-1] < 1e-3


def test_regularisation_can_be_ruled_out():
    with pytest.raises(InputError, match="rank deficient"):
        solve(built_in("hs061"), delta=0)


def test_redundant_constraints():
    twice = circle(
        constraints=lambda x: [x @ x - 1] * 2,
        jacobian=lambda x: [2 * x] * 2,
        constraint_hessian=lambda x, w: 2 * w.sum() * np.eye(2),
    )
    result = solve(twice)
    assert result.success
    assert result.objective == pytest.approx(-math.sqrt(2))


@pytest.mark.parametrize("start", [-1.56, -3.0, -1.0])
def test_the_spurious_minimiser_of_appendix_a1_is_no_success(start):
    def problem():
        return NonlinearProblem(
            objective=lambda x: 0.0,
            gradient=lambda x: [0.0],
            constraints=lambda x: x**3 + x - 2,
            jacobian=lambda x: 3 * x**2 + 1,
            x0=[start],
        )

    trapped = solve(problem(), paper=True, sigma=1.0)
    assert trapped.status is Status.INFEASIBLE
    assert trapped.x[0] == pytest.approx(-1.56, abs=0.01)
    escaped = solve(problem())
    assert escaped.success
    assert escaped.x[0] == pytest.approx(1)


def test_an_unbounded_penalty_needs_sigma_to_adapt():
    """Here φ = (x₀ − 3)² + σx₁² − 3x₁⁴, which is unbounded below whatever σ is."""

    def problem():
        return NonlinearProblem(
            objective=lambda x: (x[0] - 3) ** 2 + x[1] ** 4,
            gradient=lambda x: [2 * (x[0] - 3), 4 * x[1] ** 3],
            constraints=lambda x: x[1],
            jacobian=lambda x: [0, 1],
            x0=[1.0, 2.0],
        )

    assert solve(problem(), sigma=1.0, fixed_sigma=True).status is Status.UNBOUNDED
    assert solve(problem(), sigma=1.0).success


def test_going_back_to_an_earlier_iterate():
    problem = NonlinearProblem(
        objective=lambda x: (x[0] - 6) ** 2 - x[1] ** 3,  # unbounded below off the constraint
        gradient=lambda x: [2 * (x[0] - 6), -3 * x[1] ** 2],
        constraints=lambda x: x[1] - np.sin(3 * x[0]),
        jacobian=lambda x: [-3 * np.cos(3 * x[0]), 1],
        x0=[2.0, 0.0],
    )
    result = solve(problem)
    assert result.success
    back = next(row for row in result.history if row.outcome == "recovered")
    assert back.objective in [row.objective for row in result.history[: back.iteration]]


def test_inconsistent_constraints_are_named():
    assert solve(circle(constraints=lambda x: x @ x + 1)).status is Status.INFEASIBLE


@pytest.mark.parametrize("augmented", ["direct", "lnlq"])
def test_iterates_stay_on_linear_constraints(augmented):
    problem = NonlinearProblem(
        objective=lambda x: x[0],
        gradient=lambda x: [1, 0, 0],
        constraints=lambda x: x @ x - 1,
        jacobian=lambda x: 2 * x,
        x0=[0.0, 1.0, 2.0],
        linear_constraints=(scipy.sparse.csr_array([[1.0, 1, 1], [2, 2, 2]]), [1, 2]),
    )
    sums = []
    result = solve(problem, augmented=augmented, callback=lambda _: sums.append(problem.x.sum()))
    np.testing.assert_allclose(result.x, [-1 / 3, 2 / 3, 2 / 3], atol=1e-7)
    np.testing.assert_allclose(sums, 1, atol=1e-13)


def test_linear_constraints_alone():
    problem = NonlinearProblem(
        objective=lambda x: x @ x,
        gradient=lambda x: 2 * x,
        constraints=lambda x: [],
        jacobian=lambda x: np.empty((0, 2)),
        x0=[3.0, 0.0],
        linear_constraints=([[1, 1]], [2]),
    )
    np.testing.assert_allclose(solve(problem).x, [1, 1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gradient": lambda x: np.ones(3)}, r"'gradient' must return shape \(2,\)"),
        ({"jacobian": lambda x: {}["missing"]}, "'jacobian' failed: KeyError"),
        ({"objective": lambda x: math.log(x[1])}, "objective is not finite"),
        ({"linear_constraints": ([[1, 0], [2, 0]], [0, 1])}, "contradict"),
        ({"x0": [np.nan, 0]}, "finite"),
    ],
)
def test_bad_callables(changes, words):
    with pytest.raises(InputError, match=words):
        solve(circle(**changes))
