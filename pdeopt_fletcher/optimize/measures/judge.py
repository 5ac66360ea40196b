"""How far a point is from feasible and from stationary."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES, Structure
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.penalty.hessian import NullSpace
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import Region

# A solution at zero has no size of its own; it counts as this fraction of the largest iterate.
_VANISHING = 1e-6
_SHARPER = 1e-3
_ROUND_OFF = 1e-14  # a backward error
_NOISY_STATE = 1e-4  # the largest correction that may be put down to it


@dataclass(frozen=True)
class Measures:
    """The two measures of a point, with the values at which each is met."""

    infeasibility: float
    optimality: float
    feasible_at: float
    stationary_at: float

    @property
    def feasible(self) -> bool:
        """Whether the constraints are met."""
        return self.infeasibility <= self.feasible_at

    @property
    def error(self) -> float:
        """The worse of the two, relative to its tolerance: 1 or less is success."""
        return max(self.infeasibility / self.feasible_at, self.optimality / self.stationary_at)


class Judge(Protocol):
    """Measures points.

    Attributes:
        scales: What it has learnt of the problem's size, which a checkpoint keeps.
    """

    scales: dict[str, float]

    def measure(self, point: PenaltyPoint) -> Measures:
        """Measure a differentiated point. Collective."""


def _ratio(value: float, scale: float) -> float:
    return value / scale if value else 0.0


class StateJudge:
    """Relative L² measures that depend neither on the mesh nor on how f and c are scaled.

    The infeasibility is the Newton correction of the state over the state. The optimality is the
    projected reduced gradient over what it would be if x were wrong by its own size, ZᵀH x, so that
    neither a good start nor a wild one changes what success means.
    """

    def __init__(self, workspace: Workspace, structure: Structure, null_space: NullSpace, tol: float) -> None:
        self.scales = {"largest_state": 0.0, "largest_point": 0.0, "sensitivity": 0.0, "measured_at": 0.0}
        self._tol, self._null_space, self._split = tol, null_space, structure.constraints
        self._region = Region(workspace, structure, CONTROLS)
        self._reduced = workspace.vectors(CONTROLS, 2)
        self._owners: list[PenaltyPoint] = []
        self._curved, self._work = workspace.vector(VARIABLES), workspace.vector(CONTROLS)
        self._noise = math.inf

    def reduced_gradient(self, point: PenaltyPoint) -> PETSc.Vec:
        """Return the vector that holds Zᵀ∇φ of a measured point."""
        if point not in self._owners:
            self._owners.append(point)
        return self._reduced[self._owners.index(point)]

    def measure(self, point: PenaltyPoint) -> Measures:
        region, reduced, scales = self._region, self.reduced_gradient(point), self.scales
        if point.on_constraints and not point.refined and not point.state_solver.iterative:
            reduced.array[:] = point.gradient.array_r[self._split :]
        else:
            self._null_space.reduce(point, point.gradient, reduced)
        scales["largest_state"] = max(scales["largest_state"], point.state_size)
        scales["largest_point"] = max(scales["largest_point"], point.size)
        state_size = max(point.state_size, point.state_error, _VANISHING * scales["largest_state"])
        infeasibility = _ratio(point.state_error, state_size)
        feasible_at = self._feasible_at(point, infeasibility)

        remainder = region.projected(point.x.array_r[self._split :], reduced.array_r)
        control_gradient = point.derivatives.gradient.array_r[self._split :]
        projected, *terms = region.dual_norms(remainder, reduced.array_r, control_gradient)
        size = max(point.size, _VANISHING * scales["largest_point"])

        def measures() -> Measures:
            return Measures(
                infeasibility, _ratio(projected, max(*terms, scales["sensitivity"] * size)), feasible_at, self._tol
            )

        # The scale costs a solve: it is renewed when x has changed in size, and it grants success only near
        # where it was taken.
        change = abs(point.size - scales["measured_at"])
        if change > 0.5 * point.size or (measures().error <= 1 and change > 0.05 * point.size):
            point.require_hessian()
            point.derivatives.hessian(point.x, self._curved)
            self._null_space.reduce(point, self._curved, self._work)
            scales["sensitivity"] = _ratio(region.dual_norm(self._work.array_r), point.size)
            scales["measured_at"] = point.size
        return measures()

    def _feasible_at(self, point: PenaltyPoint, infeasibility: float) -> float:
        """Allow for an ill-conditioned J_u, which turns round-off in c into a correction that never shrinks."""
        previous, self._noise = self._noise, math.inf
        if self._tol < infeasibility <= _NOISY_STATE:
            state = point.x.array_r[: self._split]
            if point.state_solver.backward_error(point.c, state) <= _ROUND_OFF:
                self._noise = infeasibility
                if infeasibility >= 0.1 * previous:
                    return infeasibility
        return self._tol


class GeneralJudge:
    """Maximum norms of c and of the Lagrangian's gradient, for a problem with no state."""

    def __init__(self, workspace: Workspace, structure: Structure, tol: float) -> None:
        self.scales: dict[str, float] = {}
        self._tol, self._comm = tol, workspace.comm
        self._region = Region(workspace, structure, VARIABLES)
        self._work, self._curved = workspace.vectors(VARIABLES, 2)
        self._terms, self._y = workspace.vectors(CONSTRAINTS, 2)

    def measure(self, point: PenaltyPoint) -> Measures:
        if "gradient" not in self.scales:
            point.require_hessian()
            self._work.set(1)
            point.derivatives.hessian(self._work, self._curved)
            start = max(v.norm(PETSc.NormType.INFINITY) for v in (self._curved, point.derivatives.gradient))
            self.scales["gradient"] = min(start, 1.0) or 1.0  # a tiny objective must not pass at once
        point.derivatives.jacobian(point.x, self._terms)
        stationarity = self._region.projected(point.x.array_r, point.g_zero.array_r)
        vectors = (point.c, self._terms, point.v, point.x, point.derivatives.gradient)
        arrays = [stationarity, *(vector.array_r for vector in vectors)]
        residual, c, terms, v, x, g = maxima(self._comm, *(np.abs(array).max(initial=0) for array in arrays))
        # The first allows for round-off in huge constraints; the second keeps tiny ones from passing at once.
        infeasibility = max(c / max(1, 1e-6 * terms), (v / max(1, x)) ** 2)
        scale = max(g, self.scales["gradient"])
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


class PaperJudge:
    """The test (9.1) of the paper, except that a small ∇φ is no success at an infeasible point."""

    def __init__(self, workspace: Workspace, structure: Structure, tol: float) -> None:
        self.scales: dict[str, float] = {}
        self._tol, self._comm = tol, workspace.comm
        self._region = Region(workspace, structure, VARIABLES, euclidean=True)

    def measure(self, point: PenaltyPoint) -> Measures:
        vectors = (point.x, point.y, point.c, point.g_sigma)
        x, y, c, g_sigma = maxima(self._comm, *(np.abs(vector.array_r).max(initial=0) for vector in vectors))
        first_c, first_g = self.scales.setdefault("c", c), self.scales.setdefault("g_sigma", g_sigma)
        optimality = math.inf
        for gradient in (point.g_sigma, point.gradient):
            optimality = min(
                optimality, self._region.dual_norm(self._region.projected(point.x.array_r, gradient.array_r))
            )
        return Measures(point.c_norm, optimality, self._tol * (1 + x + first_c), self._tol * (1 + y + first_g))
