"""The measures of a problem with no state."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Structure
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.stopping.measures import Measures
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import Region

_SHARPER = 1e-3  # factor on δ, which takes six digits off its bias
_HUGE_TERMS = 1e6  # in a constraint; round-off in larger ones would exceed a hundredth of the default tolerance


@dataclass
class GeneralScales:
    """The size of f's derivatives at the start, or 1 if that is less: a tiny objective must not pass at once."""

    gradient: float | None = None


class GeneralCheck:
    """Maximum norms of c and of the Lagrangian's gradient, for a problem with no state."""

    def __init__(self, workspace: Workspace, structure: Structure, tol: float) -> None:
        self.state = GeneralScales()
        self._tol, self._comm = tol, workspace.comm
        self._region = Region(workspace, structure, VARIABLES)
        self._work, self._curved = workspace.vectors(VARIABLES, 2)
        self._terms, self._y = workspace.vectors(CONSTRAINTS, 2)

    def measure(self, point: PenaltyPoint) -> Measures:
        if self.state.gradient is None:
            point.require_hessian()
            self._work.set(1)
            point.derivatives.hessian(self._work, self._curved)
            start = max(v.norm(PETSc.NormType.INFINITY) for v in (self._curved, point.derivatives.gradient))
            self.state.gradient = min(start, 1.0) or 1.0
        point.derivatives.jacobian(point.x, self._terms)
        stationarity = self._region.projected(point.x.array_r, point.g_zero.array_r)
        vectors = (point.c, self._terms, point.v, point.x, point.derivatives.gradient)
        arrays = [stationarity, *(vector.array_r for vector in vectors)]
        residual, c, terms, v, x, g = maxima(self._comm, *(np.abs(array).max(initial=0) for array in arrays))
        # The first allows for round-off in huge constraints; the second keeps tiny ones from passing at once.
        infeasibility = max(c / max(1, terms / _HUGE_TERMS), (v / max(1, x)) ** 2)
        scale = max(g, self.state.gradient)
        if point.penalty.delta and infeasibility <= self._tol < residual / scale:
            residual = self._without_regularization(point, residual, self._tol * scale)
        return Measures(infeasibility, residual / scale, self._tol, self._tol)

    def _without_regularization(self, point: PenaltyPoint, residual: float, enough: float) -> float:
        """Look for multipliers that prove stationarity, and give them to the point if there are any.

        Where J is nearly rank deficient, δ leaves g − Jᵀy of order δ, and a much smaller δ removes it.
        """
        penalty = point.penalty
        try:
            point.augmented.set_up(_SHARPER * penalty.delta)
            point.augmented.solve(point.g_zero, None, penalty.eta, self._y, self._curved)
        except EvaluationError:
            return residual
        finally:
            point.augmented.set_up(penalty.delta)
        self._work.waxpy(-1, self._curved, point.g_zero)
        remainder = self._region.projected(point.x.array_r, self._work.array_r)
        (left,) = maxima(self._comm, np.abs(remainder).max(initial=0))
        if not left <= enough:
            return residual
        point.y.waxpy(1, self._y, point.y_zero)
        return left
