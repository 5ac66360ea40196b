"""Hock and Schittkowski's problem 61, from a start where the Jacobian has rank 1."""

import numpy as np

from pdeopt_fletcher import NonlinearProblem

PAPER = {"sigma": 1e2, "delta": 1e-1}


def build() -> NonlinearProblem:
    """Minimise 4a² + 2b² + 2c² − 33a + 16b − 24c subject to 3a − 2b² = 7 and 4a − c² = 11."""
    squares, slopes = np.array([4.0, 2.0, 2.0]), np.array([-33.0, 16.0, -24.0])
    return NonlinearProblem(
        objective=lambda x: squares @ x**2 + slopes @ x,
        gradient=lambda x: 2 * squares * x + slopes,
        hessian=lambda x: np.diag(2 * squares),
        constraints=lambda x: [3 * x[0] - 2 * x[1] ** 2 - 7, 4 * x[0] - x[2] ** 2 - 11],
        jacobian=lambda x: [[3, -4 * x[1], 0], [4, 0, -2 * x[2]]],
        constraint_hessian=lambda x, w: np.diag([0, -4 * w[0], -2 * w[1]]),
        x0=np.zeros(3),
    )
