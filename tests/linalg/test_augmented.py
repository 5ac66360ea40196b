"""Every augmented solver against a dense solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from support import curved_problem, dense, penalty_points, randomize

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import petsc_options


@pytest.fixture(scope="module")
def problem():
    return curved_problem(6)


class System:
    """One augmented system, as the solver has it and as dense matrices."""

    def __init__(self, workspace, point, delta, control_weight=1.0, seed=0):
        point.penalty.metric.scale_controls(control_weight)
        point.linearize()
        point.augmented.set_up(delta)
        self.solver = point.augmented
        self.J = J = dense(workspace, point.derivatives.jacobian, CONSTRAINTS, VARIABLES)
        self.D = D = point.penalty.metric.diagonal.array_r.copy()
        m = len(J)
        self.N = J * D @ J.T + delta**2 * np.eye(m)
        self.P = J[:, :m] * D[:m] @ J[:, :m].T
        self.a, self.adjoint = workspace.vectors(VARIABLES, 2)
        self.b, self.q = workspace.vectors(CONSTRAINTS, 2)
        randomize(self.a, seed)
        randomize(self.b, seed + 1)

    def solve(self, eta, with_a=True, with_b=True):
        self.solver.solve(self.a if with_a else None, self.b if with_b else None, eta, self.q, self.adjoint)
        self.right = with_a * self.J @ (self.D * self.a.array_r) - with_b * self.b.array_r
        return self.q.array_r.copy(), np.linalg.solve(self.N, self.right)


@pytest.mark.parametrize("augmented", ["lnlq", "craig", "lsqr", "direct", "fgmres"])
@pytest.mark.parametrize("metric", ["euclidean", "l2", "state"])
@pytest.mark.parametrize("delta", [0, 0.3])
def test_solves_agree_with_dense_ones(problem, augmented, metric, delta):
    with penalty_points(problem, augmented=augmented, metric=metric) as (workspace, point, _):
        system = System(workspace, point, delta)
        for sides in ((True, False), (False, True), (True, True)):
            found, exact = system.solve(1e-12, *sides)
            np.testing.assert_allclose(found, exact, atol=1e-9 * np.abs(exact).max())
            np.testing.assert_allclose(system.adjoint.array_r, system.J.T @ found, atol=1e-10)


@given(
    eta=st.sampled_from([0.3, 1e-2, 1e-4, 1e-7]),
    delta=st.sampled_from([0, 1e-2, 0.9]),
    control_weight=st.sampled_from([0.0, 1.0, 1e2, 1e5]),
    with_a=st.booleans(),
    seed=st.integers(0, 99),
)
def test_error_rule_has_a_true_upper_bound(problem, eta, delta, control_weight, with_a, seed):
    with penalty_points(problem, termination="error") as (workspace, point, _):
        system = System(workspace, point, delta, control_weight, seed)
        found, exact = system.solve(eta, with_a)
        e, p = exact - found, with_a * system.a.array_r - system.J.T @ found
        error = np.sqrt(e @ (system.N + system.P) @ e)
        size = np.sqrt(p @ (system.D * p) + found @ system.P @ found)
        assert error <= system.solver.lnlq.error_bound + 1e-12 * size
        assert system.solver.lnlq.error_bound <= eta * size * (1 + 1e-6)


def test_error_bound_holds_and_is_useful_at_every_iteration(problem):
    ratios = []
    for iterations in range(1, 9):
        with (
            petsc_options({"augmented_ksp_max_it": iterations}),
            penalty_points(problem, termination="error") as (workspace, point, _),
        ):
            system = System(workspace, point, 0.1, control_weight=1e3)
            found, exact = system.solve(1e-14)
            e = exact - found
            ratios.append(system.solver.lnlq.error_bound / np.sqrt(e @ (system.N + system.P) @ e))
    assert 1 <= min(ratios) <= max(ratios) < 10


@pytest.mark.parametrize("eta", [1e-1, 1e-3, 1e-6])
def test_residual_rule_is_relative_to_the_unshifted_system(problem, eta):
    with penalty_points(problem, termination="residual") as (workspace, point, _):
        system = System(workspace, point, 0, control_weight=1e3)
        found, _ = system.solve(eta)
        residual, a, b = system.right - system.N @ found, system.a.array_r, system.b.array_r
        relative = np.sqrt(
            residual @ np.linalg.solve(system.P, residual) / (a @ (system.D * a) + b @ np.linalg.solve(system.P, b))
        )
        assert 1e-3 * eta < relative <= eta


def test_petsc_options_replace_lnlq(problem):
    with petsc_options({"augmented_ksp_type": "gmres"}), penalty_points(problem) as (workspace, point, _):
        system = System(workspace, point, 0)
        np.testing.assert_allclose(*system.solve(1e-12), rtol=1e-7)
        assert system.solver.lnlq.error_bound == np.inf  # it never ran
    assert not PETSc.Options().hasName("augmented_ksp_type")
