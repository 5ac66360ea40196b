"""The barrier parameter μ, in the free and the monotone mode of Nocedal, Wächter and Waltz (2009).

Mehrotra's predictor chooses μ while the error of the optimality conditions keeps falling and the model is convex.
Otherwise μ stays until its barrier problem is solved, and then falls by a factor, as Fiacco and McCormick have it.
Under a damping, which keeps that problem from being solved, μ falls along with what is left of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual
from pdeopt_fletcher.optimize.barrier.newton import Direction, NewtonSystem
from pdeopt_fletcher.optimize.steps.proposal import FORCING
from pdeopt_fletcher.optimize.stopping.state import GainMeasures

_MEMORY = 4  # errors that a free step must get below, as in Ipopt
_DECREASE = 0.2  # of a monotone μ, as in Ipopt
SHORT = 0.1  # a predictor that gets no further tells little of the step
_HELD_BACK = 30.0  # the least gap over what the damping holds back; a lower μ would freeze a nonconvex design early
_LEAST = 0.02  # of the error that f may have: a lower gap would only worsen the conditioning
_FASTEST = 1e-4  # factor on μ; a step to the boundary cannot gain more
# Reductions asked of CG. The corrector's error decides how far the worst side lets the step go.
_PREDICTOR, _CORRECTOR, _MONOTONE = FORCING**2, FORCING**3, 0.01


@dataclass
class ParameterState:
    """μ, its mode, and the latest errors of the free mode."""

    mu: float = 0.0
    free: bool = True
    errors: list[float] = field(default_factory=list)


class BarrierParameter:
    """Chooses μ together with its direction. Its methods are collective, and may raise `Indefinite`."""

    def __init__(self, system: NewtonSystem) -> None:
        self._system, self.state = system, ParameterState()

    def restart(self, mu: float) -> None:
        """Begin in the free mode."""
        self.state.mu, self.state.free, self.state.errors = mu, True, []

    def direction(
        self, variables: PrimalDual, measures: GainMeasures, damping: float, slope: Callable[[Direction], float]
    ) -> Direction:
        """Update μ, and return the direction for it, given δ and the slope of the merit function."""
        state, sides = self.state, variables.sides
        if not sides.total_weight:
            return self._system.solve(sides.weights, min(_CORRECTOR, math.sqrt(measures.optimality)))
        least = _LEAST * measures.allowance / sides.total_weight
        if state.free and not damping and (direction := self._free(variables, measures, least, slope)):
            return direction
        if state.free:
            state.free, state.mu = False, max(variables.gap / sides.total_weight, least)
        direction = self._system.solve(state.mu * sides.weights, _MONOTONE)
        error = direction.energy + measures.offset
        unsolved = max(error - variables.gap, _HELD_BACK * direction.held_back)
        if unsolved > state.mu * sides.total_weight or state.mu <= least:
            return direction
        if not damping and error < max(state.errors, default=math.inf):
            self.restart(state.mu)
            return self.direction(variables, measures, damping, slope)
        state.mu = max(_DECREASE * state.mu, unsolved / sides.total_weight if damping else 0.0, least)
        return self._system.solve(state.mu * sides.weights, _MONOTONE)

    def _free(
        self, variables: PrimalDual, measures: GainMeasures, least: float, slope: Callable[[Direction], float]
    ) -> Direction | None:
        """Return Mehrotra's direction, or None if the free mode has stopped making progress."""
        state, sides, gap = self.state, variables.sides, variables.gap
        predictor = self._system.solve(np.zeros(sides.count), _PREDICTOR)
        error = predictor.energy + measures.offset
        if len(state.errors) == _MEMORY and error >= max(state.errors):
            return None
        state.errors = [*state.errors, error][-_MEMORY:]
        primal, dual = predictor.longest_steps(variables, 1.0)
        reached = (variables.slacks + primal * predictor.slacks) * (
            variables.multipliers + dual * predictor.multipliers
        )
        # The gap must not run far ahead of the residuals, which nonlinear sides renew at each step.
        factor = min(max((sides.sums(reached)[0] / gap) ** 3, SHORT * variables.primal_price / gap, _FASTEST), 1)
        if primal < SHORT:
            # Multipliers that are far too small for a violation jam the steps, and grow only with μ.
            factor = max(factor, min(math.sqrt(SHORT * predictor.energy / gap), 1 / SHORT))
        state.mu = max(factor * gap / sides.total_weight, least)
        trust = 1 if min(primal, dual) > SHORT else primal * dual
        corrected = self._system.solve(
            state.mu * sides.weights - trust * predictor.slacks * predictor.multipliers, _CORRECTOR
        )
        return corrected if slope(corrected) < 0 else self._system.solve(state.mu * sides.weights, _CORRECTOR)
