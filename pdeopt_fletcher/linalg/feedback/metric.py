"""The inverse metric of a closed loop."""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import VARIABLES
from pdeopt_fletcher.linalg.feedback.loop import Loop
from pdeopt_fletcher.linalg.metric import Metric


class LoopMetric:
    """T D Tᵀ, which is D in the variables (u, ζ). So N = K D_u Kᵀ + J_z D_z J_zᵀ. Its methods are collective."""

    def __init__(self, metric: Metric, loop: Loop) -> None:
        self._metric, self._loop = metric, loop
        self.diagonal = metric.diagonal

    @property
    def definite(self) -> bool:
        """Whether `diagonal` is the whole of it, and has no zeros."""
        return self._metric.definite and not self._loop.closed

    def _pulled_back(self, a: PETSc.Vec, out: PETSc.Vec) -> PETSc.Vec:
        if not self._loop.closed:
            return a
        a.copy(out)
        states = self._loop.transform_gradient(a.array_r)
        out.array[: states.size] = states
        return out

    def apply(self, a: PETSc.Vec, out: PETSc.Vec) -> None:
        self._metric.apply(self._pulled_back(a, out), out)
        self._loop.transform(out)

    def root(self, a: PETSc.Vec) -> np.ndarray:
        with self._loop.shared.workspace.borrow(VARIABLES) as (pulled,):
            return self._metric.root(self._pulled_back(a, pulled))

    def root_transpose(self, p: np.ndarray, out: PETSc.Vec) -> None:
        self._metric.root_transpose(p, out)
        self._loop.transform(out)
