"""The stopping test of the paper."""

import math
from dataclasses import dataclass

import numpy as np

from pdeopt_fletcher.core.model import VARIABLES, Structure
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.stopping.measures import Measures
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import Region


@dataclass
class PaperScales:
    """‖c‖∞ and ‖g_σ‖∞ at the start."""

    c: float | None = None
    g_sigma: float | None = None


class PaperCheck:
    """The test (9.1) of the paper, except that a small ∇φ is no success at an infeasible point."""

    def __init__(self, workspace: Workspace, structure: Structure, tol: float) -> None:
        self.state = PaperScales()
        self._tol, self._comm = tol, workspace.comm
        self._region = Region(workspace, structure, VARIABLES, euclidean=True)

    def measure(self, point: PenaltyPoint) -> Measures:
        vectors = (point.x, point.y, point.c, point.g_sigma)
        x, y, c, g_sigma = maxima(self._comm, *(np.abs(vector.array_r).max(initial=0) for vector in vectors))
        first = self.state
        if first.c is None or first.g_sigma is None:
            first.c, first.g_sigma = c, g_sigma
        optimality = math.inf
        for gradient in (point.g_sigma, point.gradient):
            optimality = min(
                optimality, self._region.dual_norm(self._region.projected(point.x.array_r, gradient.array_r))
            )
        return Measures(point.c_norm, optimality, self._tol * (1 + x + first.c), self._tol * (1 + y + first.g_sigma))
