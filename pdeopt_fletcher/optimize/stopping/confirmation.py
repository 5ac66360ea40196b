"""Confirming a success by other means: the optimality conditions, once, from the user's plain forms.

Its verdict rests on no solve, no gain and no scale from the run's history. It is a backstop against gross errors, not a
second test at the tolerance. The multipliers are only a certificate, and those of the bounds are not used at all.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Conditions, Duals, Problem, Structure
from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.stopping.state import REACH, VANISHING, StateScales
from pdeopt_fletcher.penalty.point import PenaltyPoint

_SLACK = 10.0  # times what the solver's own test allows, which measures in other norms
_LEAST_TOL = 1e-10  # round-off in a plain assembly, on an ill-conditioned problem
_PROBE = 1e-6  # relative change of x, which shows the size of the terms that cancel in c and g
_NOT_STATIONARY = "There, the gradient of the Lagrangian is not zero."


@dataclass(frozen=True)
class _Terms:
    """The sizes that the conditions are set against: of each entry of c and h, and of f."""

    residual: np.ndarray
    limits: np.ndarray
    energy: float


@dataclass(frozen=True)
class _Candidate:
    """A point with its multipliers, its f, and the size of each entry's physical quantity."""

    x: np.ndarray
    y: np.ndarray
    multipliers: np.ndarray
    objective: float
    sizes: np.ndarray
    alike: Callable[[np.ndarray], np.ndarray]  # puts the equations of all fields on one scale


class Confirmation:
    """Its methods are collective. A problem with no state needs none, as its own test is of this kind."""

    def __init__(self, workspace: Workspace, problem: Problem, structure: Structure, tol: float) -> None:
        self._comm, self._borrow, self._problem, self._structure = workspace.comm, workspace.borrow, problem, structure
        self._tol = max(tol, _LEAST_TOL)
        self._lower = -np.inf if structure.lower is None else structure.lower
        self._upper = np.inf if structure.upper is None else structure.upper

    def fault(self, iterate: Iterate, duals: Duals | None) -> str:
        """Return a sentence on the condition that fails at an iterate, or nothing."""
        point, scales, m = iterate.point, iterate.check.state, self._structure.constraints
        if not isinstance(scales, StateScales):
            return ""
        x, y, multipliers = point.x.array_r, point.y_zero.array_r, duals.limits if duals else np.empty(0)
        candidate = _Candidate(x, y, multipliers, point.objective, self._sizes(x), point.loop.curvature.alike)
        # Most points pass against sizes that take no further assembly.
        rough = _Terms(point.loop.curvature.row_sizes * candidate.sizes[:m], np.zeros(multipliers.size), 0.0)
        fault = self._fault(candidate, rough)
        if fault and not point.exact:
            fault = self._fault(candidate := replace(candidate, y=self._sharper_multipliers(point)), rough)
        if fault and point.state_size <= VANISHING * scales.largest_state:
            # A solution at zero has no size of its own, but zero itself can be tried.
            zero = np.zeros(x.size)
            zeros = (replace(candidate, x=zero, y=k * y, multipliers=k * multipliers, sizes=zero) for k in (0, 1))
            return fault if all(self._fault(each, None) for each in zeros) else ""
        return fault

    def _sharper_multipliers(self, point: PenaltyPoint) -> np.ndarray:
        """Return y after one more solve. Iterative solves leave it rough where a run ends as soon as it has begun."""
        with self._borrow(CONSTRAINTS, CONSTRAINTS) as (residual, correction), suppress(EvaluationError):
            residual.array[:] = point.loop.transform_gradient(point.g_zero.array_r)
            (solver := point.state_solver).tolerance = self._tol
            solver.solve_transpose(residual, correction)
            return point.y_zero.array_r + correction.array_r
        return point.y_zero.array_r

    def _fault(self, candidate: _Candidate, rough: _Terms | None) -> str:
        conditions = self._problem.plain_conditions(candidate.x, candidate.y, candidate.multipliers)
        slopes, room = self._slopes(candidate.x, conditions)
        if self._pulls_from_zero(candidate, slopes * ((room > 0) & (candidate.sizes == 0))):
            return _NOT_STATIONARY
        # What f would gain, to first order, if each entry moved downhill by its size or to its bound.
        (gain,) = sums(self._comm, slopes @ np.minimum(room, candidate.sizes))
        if rough and not self._compare(candidate, conditions, gain, rough):
            return ""
        return self._compare(candidate, conditions, gain, self._terms(candidate.x, candidate.sizes))

    def _slopes(self, x: np.ndarray, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of each entry of the Lagrangian's gradient, and how far downhill its bound lies."""
        structure, gradient = self._structure, conditions.gradient.copy()
        if structure.linear_rows is not None:
            projector = NullSpaceProjector(self._comm, structure.linear_rows, lambda row: row / structure.weights)
            projector.project_gradient(gradient)
        if structure.lower is None:
            return np.abs(gradient, out=gradient), np.broadcast_to(np.inf, x.shape)
        return np.abs(gradient), np.maximum(np.where(gradient > 0, x - self._lower, self._upper - x), 0)

    def _pulls_from_zero(self, candidate: _Candidate, slopes: np.ndarray) -> bool:
        """A quantity that is zero has no size. Set its slopes against what they would be if nothing cancelled."""
        components = self._problem.components()
        pulls = np.array(sums(self._comm, *(slopes[places].sum() for places in components)))
        if not pulls.any():
            return False
        with self._borrow(CONSTRAINTS) as (layout,):
            y = candidate.y * noise(layout)
        scrambled = np.abs(self._problem.plain_conditions(candidate.x, y, candidate.multipliers).gradient)
        terms = np.array(sums(self._comm, *(scrambled[places].sum() for places in components)))
        return bool((pulls > _SLACK * math.sqrt(self._tol) * terms).any())

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """Give each entry the largest size in its physical quantity."""
        components, sizes = self._problem.components(), np.zeros(x.size)
        largest = maxima(self._comm, *(np.abs(x[places]).max(initial=0) for places in components))
        for places, size in zip(components, largest, strict=True):
            sizes[places] = size
        if (metric := self._structure.metric) is not None:
            sizes[self._structure.constraints :][metric > 0] = REACH
        if chart := self._problem.chart:  # Its states are free of units too, and zero if the start is the solution.
            sizes[chart.rows] = np.maximum(sizes[chart.rows], REACH)
        return sizes

    def _terms(self, x: np.ndarray, sizes: np.ndarray) -> _Terms:
        """See what c, h and f would change by if x were wrong by its own size."""
        structure = self._structure
        with self._borrow(VARIABLES) as (layout,):
            moved = x + _PROBE * sizes * (1 + noise(layout)) / 2
        structure.confine(moved)
        nothing = np.zeros(structure.constraints), np.zeros(len(structure.limits.names) if structure.limits else 0)
        here, there = (self._problem.plain_conditions(each, *nothing) for each in (x, moved))
        (energy,) = sums(self._comm, sizes @ (np.abs(here.gradient) + np.abs(there.gradient - here.gradient) / _PROBE))
        return _Terms(
            np.abs(there.residual - here.residual) / _PROBE, np.abs(there.limits - here.limits) / _PROBE, energy
        )

    def _compare(self, candidate: _Candidate, conditions: Conditions, gain: float, terms: _Terms) -> str:
        x, multipliers, allowed = candidate.x, candidate.multipliers, _SLACK * self._tol
        (largest,) = maxima(self._comm, candidate.sizes.max(initial=0))
        outside = np.maximum(self._lower - x, x - self._upper) > allowed * largest
        totals = (candidate.alike(each).sum() for each in (np.abs(conditions.residual), terms.residual))
        residual, size, beyond = sums(self._comm, *totals, outside.sum())
        if not residual <= allowed * size:
            return f"There, {self._problem.constraint_name} is not zero."
        if beyond:
            return "There, a bound is violated."
        if limits := self._structure.limits:
            h = conditions.limits
            for k in np.flatnonzero(
                np.maximum(limits.lower - h, h - limits.upper) > allowed * (np.abs(h) + terms.limits)
            ):
                return f"There, {limits.names[k]} is violated."
            distances = np.where(multipliers > 0, h - limits.lower, np.where(multipliers < 0, limits.upper - h, 0))
            gain += np.abs(multipliers * distances).sum()
        scale = abs(candidate.objective)
        limit = _SLACK * math.sqrt(self._tol * scale * (scale + terms.energy)) + self._tol * terms.energy
        if not gain <= limit:
            return _NOT_STATIONARY
        return ""
