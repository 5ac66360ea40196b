"""φ and its derivatives, against the definition and against differences."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import ufl
from support import curved_problem, dense, penalty_points, randomize

from pdeopt_fletcher import estimate_threshold, solve
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.penalty.hessian import PenaltyHessian

METRICS = ["euclidean", "l2", "state"]


@pytest.fixture(scope="module")
def problem():
    return curved_problem()


@pytest.fixture(scope="module")
def solved():
    problem = curved_problem()
    assert solve(problem, tol=1e-13).success
    return problem


def differentiated(point, x):
    point.x.array[:] = x
    point.evaluate()
    point.differentiate()
    return point


def difference_hessian(point, x, step=1e-5):
    columns = [
        differentiated(point, x + unit).gradient.array_r.copy() - differentiated(point, x - unit).gradient.array_r
        for unit in step * np.eye(x.size)
    ]
    return np.array(columns).T / (2 * step)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("delta", [0, 0.4])
def test_value_and_multipliers_are_as_defined(problem, metric, delta):
    with penalty_points(problem, metric=metric, sigma=2.0, rho=0.7, delta=delta) as (workspace, point, _):
        randomize(point.x)
        differentiated(point, point.x.array_r.copy())
        J = dense(workspace, point.derivatives.jacobian, CONSTRAINTS, VARIABLES)
        D, g, c = point.penalty.metric.diagonal.array_r, point.derivatives.gradient.array_r, point.c.array_r
        y = np.linalg.solve(J * D @ J.T + delta**2 * np.eye(len(c)), J @ (D * g) - 2 * c)
        np.testing.assert_allclose(point.y.array_r, y, rtol=1e-9)
        assert point.value == pytest.approx(point.objective - c @ y + 0.35 * c @ c, rel=1e-11)


@pytest.mark.ranks
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "options",
    [{}, {"rho": 0.7, "delta": 0.4}, {"operators": "action"}, {"augmented": "direct"}, {"step": "split"}],
    ids=str,
)
def test_gradient_passes_the_taylor_test_at_infeasible_points(problem, metric, options):
    with penalty_points(problem, metric=metric, sigma=2.0, **options) as (workspace, point, other):
        direction, bend = workspace.vectors(VARIABLES, 2)
        randomize(point.x, 1)
        randomize(direction, 2)
        differentiated(point, point.x.array_r.copy())
        assert point.c_norm > 0.1
        if point.penalty.split:
            point.refine()
            point.bend(bend)
        slope = point.gradient.dot(direction) + bend.dot(direction)
        remainders = []
        for step in (1e-3, 1e-4, 1e-5):
            other.x.waxpy(step, direction, point.x)
            other.evaluate()
            remainders.append(abs(other.value - point.value - step * slope))
        np.testing.assert_allclose(-np.diff(np.log10(remainders)), 2, atol=0.05)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("name", ["b1", "b2"])
@pytest.mark.parametrize("operators", ["assembled", "action"])
def test_both_approximations_are_the_hessian_at_a_solution(solved, metric, name, operators):
    options = {"metric": metric, "sigma": 2.0, "rho": 0.5, "hessian": name, "operators": operators}
    with solved.preserved(), penalty_points(solved, **options) as (workspace, point, other):
        x = differentiated(point, point.x.array_r.copy()).x.array_r.copy()
        assert np.abs(point.y.array_r).min() > 1e-3
        B = dense(workspace, partial(PenaltyHessian(workspace, name).multiply, point), VARIABLES, VARIABLES)
        np.testing.assert_allclose(B, difference_hessian(other, x), atol=1e-7 * np.abs(B).max())


def test_a_point_keeps_its_hessian_when_another_takes_the_shared_matrices(problem):
    with penalty_points(problem) as (workspace, point, other):
        s, before, between, after = workspace.vectors(VARIABLES, 4)
        randomize(s)
        for seed, (each, image) in enumerate(((point, before), (other, between))):
            randomize(each.x, seed)
            each.evaluate()
            each.differentiate()
            each.derivatives.hessian(s, image)
        point.derivatives.hessian(s, after)
        np.testing.assert_allclose(after.array_r, before.array_r, rtol=1e-13)
        assert not np.allclose(between.array_r, before.array_r, rtol=1e-3)


def test_b1_alone_is_the_hessian_at_any_feasible_point():
    problem = curved_problem()
    solve(problem, max_iterations=0)  # solves the PDE and no more
    with penalty_points(problem, sigma=2.0, hessian="b1") as (workspace, point, other):
        x = differentiated(point, point.x.array_r.copy()).x.array_r.copy()
        exact = difference_hessian(other, x)
        errors = {
            name: np.abs(
                exact - dense(workspace, partial(PenaltyHessian(workspace, name).multiply, point), VARIABLES, VARIABLES)
            ).max()
            for name in ("b1", "b2")
        }
    assert errors["b1"] < 1e-6 < 1e-3 < errors["b2"]


@pytest.mark.parametrize("metric", METRICS)
def test_curvature_changes_sign_at_the_threshold(solved, metric):
    threshold = estimate_threshold(solved, metric=metric, tol=1e-6)
    least = []
    for factor in (0.98, 1.02):
        with solved.preserved(), penalty_points(solved, metric=metric, sigma=factor * threshold) as (_, point, _):
            hessian = difference_hessian(point, point.x.array_r.copy())
            least.append(np.linalg.eigvalsh(hessian + hessian.T)[0])
    assert least[0] < 0 < least[1]


def test_explicit_linear_constraints_give_the_joint_multipliers_of_section_5():
    problem = curved_problem()
    (z,) = problem.controls
    constrained = type(problem)(
        objective=problem.objective,
        residual=problem.residual,
        state=problem.state,
        control=z,
        bcs=problem.bcs,
        linear_constraints=[(z * ufl.dx, 0.0)],
    )
    for augmented in ("lnlq", "direct", "lsqr", "fgmres"):
        options = {"metric": "euclidean", "sigma": 2.0, "augmented": augmented}
        with constrained.preserved(), penalty_points(constrained, **options) as (workspace, point, _):
            differentiated(point, point.x.array_r.copy())
            J = dense(workspace, point.derivatives.jacobian, CONSTRAINTS, VARIABLES)
            C = np.vstack([J, point.penalty.structure.linear_rows])
            joint = scipy.linalg.solve(C @ C.T, C @ point.derivatives.gradient.array_r - 2 * np.r_[point.c.array_r, 0])
            np.testing.assert_allclose(point.y.array_r, joint[:-1], rtol=1e-8)
