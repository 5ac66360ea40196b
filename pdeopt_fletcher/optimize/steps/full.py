"""The paper's step, on the whole of B."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Structure
from pdeopt_fletcher.core.workspace import Workspace, dots
from pdeopt_fletcher.optimize.steps.proposal import FORCING, Proposal, Step
from pdeopt_fletcher.optimize.steps.reduced_model import ModelState
from pdeopt_fletcher.optimize.stopping.measures import Measures
from pdeopt_fletcher.penalty.hessian import PenaltyHessian
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import Region
from pdeopt_fletcher.subproblem.steihaug import Steihaug
from pdeopt_fletcher.subproblem.tron import Subproblem

_DIRECTIONS = 120  # that CG keeps: all of them, for a small problem with no state
_PRODUCT_ERROR = 1e-3  # of CG's reduction: B is a difference of terms as large as σ, and has small eigenvalues


class FullStep:
    """TRON on B₁ or B₂ in all variables, with a diagonal norm. The model of a `checker` sharpens the measures."""

    def __init__(
        self,
        workspace: Workspace,
        structure: Structure,
        hessian: PenaltyHessian,
        must_stop: Callable[[], bool],
        *,
        paper: bool,
        euclidean: bool,
        checker: Step | None = None,
    ) -> None:
        self._checker, self.state = checker, checker.state if checker else ModelState()
        self._hessian, self._paper = hessian, paper
        self._region = Region(workspace, structure, VARIABLES, euclidean=euclidean)
        cg = Steihaug(workspace, self._region, must_stop, memory=1 if paper else _DIRECTIONS)
        self._subproblem = Subproblem(workspace, self._region, cg, paper=paper)
        self.target, self._work = workspace.vector(CONSTRAINTS), workspace.vector(VARIABLES)

    def sharpen(self, point: PenaltyPoint, measures: Measures, *, stalling: bool) -> Measures:
        return self._checker.sharpen(point, measures, stalling=stalling) if self._checker else measures

    def first_radius(self, point: PenaltyPoint) -> float:
        region = self._region
        if self._paper:
            return region.dual_norm(region.projected(point.x.array_r, point.gradient.array_r)) or 1.0
        return max(
            region.dual_norm(region.weights * array) for array in (point.x.array_r, np.ones_like(region.weights))
        )

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        penalty, x = point.penalty, point.x.array_r
        reduction, eta = FORCING, penalty.eta
        if not self._paper:
            reduction = min(FORCING**2, math.sqrt(max(measures.optimality, measures.infeasibility)))
            penalty.eta = min(eta, _PRODUCT_ERROR * reduction)
        try:
            step = self._subproblem.solve(partial(self._hessian.multiply, point), x, point.gradient, radius, reduction)
        finally:
            penalty.eta = eta
        out.array[:] = self._subproblem.end_point(x)
        if self._paper:
            return Proposal(step.decrease, step.slope, step.length, step.products)
        point.derivatives.jacobian(self._subproblem.step, self.target)
        self.target.axpy(1, point.c)
        return Proposal(step.decrease, step.slope, step.length, step.products, self._sigma_needed(point))

    def _sigma_needed(self, point: PenaltyPoint) -> float:
        """Return the Rayleigh quotient of H along the part of the step that crosses the constraints."""
        normal, adjoint = self._hessian.split_off_normal(point, self._subproblem.step)
        point.unshifted_hessian(normal, self._work)
        curvature, square = dots(self._region.comm, (normal, self._work), (normal, adjoint))
        return curvature / square if square > 0 else 0.0
