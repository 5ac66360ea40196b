"""The measures of a PDE problem: how far the state is off, and what a Newton step would still gain."""

import math
import sys
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel
from pdeopt_fletcher.optimize.stopping.measures import NEARLY_FEASIBLE, Measures
from pdeopt_fletcher.penalty.point import PenaltyPoint

VANISHING = 1e-6  # a solution at zero has no size of its own; it counts as this fraction of the largest iterate
_ZERO = 1e-26  # of the energy: an objective that an error of 1e-13 in x would explain
_POSITION = 0.1  # the weight of the error in x, which is overestimated, beside that in f
REACH = 0.1  # in a metric of the controls: success means that no step so long gains more than the tolerance
_UNRESOLVED = 0.03  # of the share of f that a guard acts on; what is gained below it comes from spoiling the mesh
_KEEPS_FALLING = 0.1  # Newton's method gains a digit a step, unless round-off is all that is left
_NEAR = 1e3  # times tol
_ACCEPTABLE = 100  # times a tolerance, as Ipopt's acceptable level


def _ratio(value: float, scale: float) -> float:
    return value / scale if value else 0.0


@dataclass(frozen=True, kw_only=True)
class GainMeasures(Measures):
    """Measures that rest on the gain f − f*.

    Attributes:
        tol: The tolerance.
        objective: |f|.
        energy: What f would change by if x were wrong by its own size.
        zero: An objective that counts as 0.
        noise: The energy of the round-off in x, if that is known.
        offset: The error in f that no tangential step removes.
        residual: The R⁻¹ norm of the reduced gradient.
        flattest: A θ with ZᵀHZ ⪰ θR.
        position_weight: That of the error in x, beside the error in f.
    """

    tol: float
    objective: float
    energy: float
    zero: float
    noise: float
    offset: float
    residual: float
    flattest: float
    position_weight: float = _POSITION

    @property
    def position(self) -> float:
        """A bound on the relative error of x in the energy norm, where θ = 1."""
        return math.sqrt(_ratio(self.residual**2, self.energy + self.residual**2))

    @property
    def is_near(self) -> bool:
        """Whether the next step's model should be solved at once, as it may prove the point a solution."""
        return self.position <= _NEAR * self.tol if self.position_weight else self.residual**2 <= 2 * self.allowance

    @property
    def allowance(self) -> float:
        """The error that f may have."""
        return max(self.tol * self.objective, self.zero)

    @property
    def acceptable_gain(self) -> float:
        """The error in f that may be left where nothing can remove it."""
        return max(_ACCEPTABLE * self.tol * self.objective, self.zero)

    @property
    def goal(self) -> float:
        """The residual at which success is certain."""
        position = self.tol * math.sqrt(self.energy) / self.position_weight if self.position_weight else math.inf
        return min(position, math.sqrt(2 * self.flattest * self.allowance))

    def goal_after(self, objective: float, decrease: float) -> float:
        """Return the `goal` at the end of a step that lowers an exact model from some objective."""
        energy = (math.sqrt(2 * decrease) - math.sqrt(self.energy)) ** 2  # at least, by the triangle inequality
        return replace(self, objective=abs(objective - decrease), energy=energy).goal

    def sharpened(self, decrease: float, residual: float) -> Self:
        """Return the better of these measures and those `after` a step."""
        return min(self, self.after(decrease, residual), key=lambda measures: (measures.error, not measures.acceptable))

    def after(self, decrease: float, residual: float) -> Self:
        """Return the measures known from a step that lowers the model by `decrease`, and leaves a residual.

        The likely gain is reported, and its bound decides.
        """
        tol, scale = self.tol, self.allowance / self.tol
        likely, at_most = (abs(decrease) + residual**2 / (2 * theta) for theta in (1, self.flattest))
        position = max(self.position_weight * math.sqrt(_ratio(2 * likely, self.energy + 2 * likely)), math.ulp(1))
        optimality = max(position, min(_ratio(likely + self.offset, scale or likely + self.offset), 1.0))
        bound = at_most + self.offset
        strict = max(position, bound / scale if scale else math.inf if bound else 0.0)
        near = bound <= _ACCEPTABLE * tol * scale / 2 or self.objective + likely <= _ACCEPTABLE * (
            self.noise + self.zero
        )
        return replace(
            self,
            optimality=optimality,
            stationary_at=max(tol * optimality / strict, sys.float_info.min) if strict else tol,
            acceptable=self.feasible and near and _POSITION * position <= _ACCEPTABLE * tol,
        )


def _within_reach(measures: GainMeasures, model: ReducedModel, guarded: float) -> GainMeasures:
    """Return measures for controls with a metric: of what a step of some length in it could gain.

    They have flat modes, such as the rotation of a disc, so their position counts for nothing.
    """
    scale, objective = model.scale, min(measures.objective, model.scale)
    own = replace(
        measures,
        objective=objective,
        energy=scale,
        zero=max(measures.tol * VANISHING * scale, _UNRESOLVED * guarded * objective),
        position_weight=0.0,
    )
    return replace(own, flattest=own.allowance / (REACH**2 * scale)) if model.has_metric_alone else own


@dataclass
class StateScales:
    """The largest state and energy so far, which only a solution at zero is measured against."""

    largest_state: float = 0.0
    largest_energy: float = 0.0


class StateCheck:
    """Measures that depend neither on the mesh, nor on the start, nor on units. Collective."""

    def __init__(self, model: ReducedModel, tol: float, feasible_at: float) -> None:
        self.state = StateScales()
        self._model, self._tol, self._feasible_tol = model, tol, feasible_at
        self._noise = math.inf

    def measure(self, point: PenaltyPoint) -> GainMeasures:
        return self.measures(point, self._model.measure(point), 0.0)

    def measures(self, point: PenaltyPoint, residual: float, gap: float) -> GainMeasures:
        """Return the measures for a reduced gradient's norm, and a further error in f."""
        scales, m, objective = self.state, point.penalty.structure.constraints, abs(point.objective)
        x, newton, curvature = point.x.array_r, point.newton.array_r, point.loop.curvature
        fed = point.loop.feed(newton) if point.loop.closed else np.zeros(x.size - m)
        energy, correction = sums(
            point.penalty.problem.comm,
            curvature.states @ x[:m] ** 2 + curvature.controls @ x[m:] ** 2,
            curvature.states @ newton**2 + curvature.controls @ fed**2,
        )
        energy += point.magnitude - objective + point.state_derivatives.dense_energy
        # A point that runs away owes its place to c, and beside its size any error in f would count as none.
        if abs(point.objective - point.intercept) <= objective / 2:
            scales.largest_energy = max(scales.largest_energy, energy)
            scales.largest_state = max(scales.largest_state, point.state_size)
        at_round_off = point.at_round_off()
        infeasibility = self._infeasibility(point, at_round_off)
        measures = GainMeasures(
            infeasibility,
            math.inf,
            self._feasible_at(infeasibility, at_round_off),
            self._tol,
            tol=self._tol,
            objective=objective,
            energy=max(energy, VANISHING**2 * max(scales.largest_energy, objective)),
            zero=_ZERO * max(energy, VANISHING * scales.largest_energy),
            noise=correction if at_round_off else 0.0,
            offset=abs(point.objective - point.intercept) + abs(point.v_curvature) / 2 + gap,
            residual=residual,
            flattest=self._model.flattest(point),
        )
        guarded = chart.guarded_share(x) if (chart := point.penalty.problem.chart) else 0.0
        return (_within_reach(measures, self._model, guarded) if self._model.scale else measures).after(0.0, residual)

    def _infeasibility(self, point: PenaltyPoint, at_round_off: bool) -> float:
        """Return the Newton correction over x: of the state and, in a closed loop, of the controls."""
        state_size = max(point.state_size, point.state_error, VANISHING * self.state.largest_state)
        of_state = _ratio(point.state_error, state_size)
        of_controls = _ratio(point.control_error, max(point.control_size, point.control_error))
        # Controls that end at zero have no size of their own either.
        return of_state if at_round_off else max(of_state, min(of_controls, of_state / VANISHING))

    def _feasible_at(self, infeasibility: float, at_round_off: bool) -> float:
        """Allow for an ill-conditioned K, which turns round-off in c into a correction that never shrinks."""
        previous, self._noise = self._noise, math.inf
        if self._feasible_tol < infeasibility <= NEARLY_FEASIBLE and at_round_off:
            self._noise = infeasibility
            if infeasibility >= _KEEPS_FALLING * previous:
                return infeasibility
        return self._feasible_tol
