import numpy as np
import pytest

from pdeopt_fletcher import NonlinearProblem, solve


def test_a_solve_follows_edits():
    problem = NonlinearProblem(
        objective=lambda x: x @ x,
        gradient=lambda x: 2 * x,
        constraints=lambda x: x[0] - 1,
        jacobian=lambda x: np.eye(4)[0],
        x0=np.zeros(4),
    )
    assert solve(problem).objective == pytest.approx(1)
    problem.constraints, problem.jacobian = lambda x: x[:2] - 2, lambda x: np.eye(4)[:2]
    problem.linear_constraints = (np.eye(4)[2], 3)
    assert solve(problem).objective == pytest.approx(17)
