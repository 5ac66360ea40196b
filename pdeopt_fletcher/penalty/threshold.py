"""The threshold σ* = ½ λ⁺max(P H P) of Theorem 4, where P projects onto the range of D Jᵀ."""

import math

import numpy as np

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.penalty.point import PenaltyPoint


def threshold(workspace: Workspace, point: PenaltyPoint, tolerance: float, most: int = 200) -> float:
    """Estimate σ* at a differentiated point by the Lanczos process, from below. Collective.

    The Lanczos vectors are e = D a with a in the range of Jᵀ, so that D needs no inverse.
    """
    point.require_hessian()
    metric, eta = point.penalty.metric, point.penalty.eta
    a, previous, following, e, curved = workspace.vectors(VARIABLES, 5)
    q = workspace.vector(CONSTRAINTS)
    curved.array[:] = noise(curved) * np.sqrt(point.penalty.structure.weights)
    point.augmented.solve(curved, None, eta, q, following)
    diagonal: list[float] = []
    beside: list[float] = []
    largest = 0.0
    for _ in range(min(most, q.getSize())):
        metric.apply(following, e)
        beta = math.sqrt(abs(following.dot(e)))
        if diagonal:
            values, vectors = _eigenpairs(diagonal, beside)
            largest = values[-1]
            if beta * abs(vectors[-1, -1]) <= tolerance * max(largest, 1e-6 * abs(values[0])):
                break
            beside.append(beta)
        a.copy(previous)
        a.axpby(1 / beta, 0, following)
        e.scale(1 / beta)
        point.derivatives.hessian(e, curved)
        diagonal.append(e.dot(curved))
        # Projecting the whole recurrence keeps round-off from growing outside the range.
        curved.maxpy([-diagonal[-1], -beta], [a, previous])
        point.augmented.solve(curved, None, eta, q, following)
    else:
        largest = _eigenpairs(diagonal, beside)[0][-1]
    return max(float(largest), 0.0) / 2


def _eigenpairs(diagonal: list[float], beside: list[float]) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
