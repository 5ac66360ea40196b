"""The measures of a point with inequalities."""

import math
from dataclasses import replace

import numpy as np

from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual
from pdeopt_fletcher.optimize.barrier.newton import Indefinite, NewtonSystem
from pdeopt_fletcher.optimize.steps.proposal import MARGIN
from pdeopt_fletcher.optimize.stopping.measures import LEAST_INFEASIBILITY
from pdeopt_fletcher.optimize.stopping.state import VANISHING, GainMeasures, StateCheck
from pdeopt_fletcher.penalty.point import PenaltyPoint

_SLOWER = 1e4  # times what counts as a zero objective without inequalities: a gap falls more slowly than a Newton error


class BarrierCheck(StateCheck):
    """Adds the duality gap to the gain, and the violation of the inequalities to the infeasibility. Collective."""

    def __init__(
        self, system: NewtonSystem, variables: dict[PenaltyPoint, PrimalDual], tol: float, feasible_at: float
    ) -> None:
        super().__init__(system.model, tol, feasible_at)
        self.system, self.variables = system, variables

    def _violation(self, point: PenaltyPoint) -> float:
        variables = self.variables[point]
        least = VANISHING * self.state.largest_state / math.sqrt(variables.sides.state_volume)
        return float(variables.relative_violations(least).max())

    def meets_sides(self, point: PenaltyPoint) -> bool:
        """Tell whether a linearized point violates no side by more than the tolerance, or than round-off."""
        return self._violation(point) <= max(self._feasible_tol, LEAST_INFEASIBILITY)

    def measure(self, point: PenaltyPoint) -> GainMeasures:
        """Return the measures. They prove success only once they have been `sharpen`ed."""
        variables = self.variables[point]
        plain = self.measures(point, self._model.measure(point), variables.gap + variables.primal_price)
        return replace(
            plain,
            infeasibility=max(plain.infeasibility, self._violation(point) * plain.feasible_at / self._feasible_tol),
            objective=min(plain.objective, max(self.state.largest_energy, plain.energy)),
            zero=_SLOWER * plain.zero,
            # Near a bound that barely holds, x converges like the root of the gap.
            position_weight=0.0 if variables.sides.total_weight else plain.position_weight,
        ).after(0.0, plain.residual)

    def sharpen(self, point: PenaltyPoint, measures: GainMeasures, *, stalling: bool) -> GainMeasures:
        """Solve for the dual residual, if that alone may deny success, and see that the multipliers stay positive.

        Only then is the gap a bound on the error: a large Σ hides a force that would pull a side off its bound.
        """
        if not (stalling or measures.after(0.0, 0.0).converged):
            return measures
        variables = self.variables[point]
        sides, energy = variables.sides, measures.residual**2 / measures.flattest
        # A step of that energy changes no λ by more than λ √(energy / s λ).
        doubtful = (variables.slacks * variables.multipliers < energy)[sides.inequality].any()
        if measures.converged and not anywhere(sides.comm, doubtful):
            return measures
        try:
            self.system.set_up(point, variables, 0.0)
            spare = max(1 - measures.offset / measures.allowance, MARGIN**2) if measures.allowance else 1.0
            direction = self.system.solve_dual(math.sqrt(spare) * measures.goal / 2)
        except Indefinite:
            # The test is of first order, and a bound on the gain means nothing without convexity.
            return replace(measures, flattest=1.0).after(0.0, measures.residual)
        pulling = np.maximum(-variables.multipliers - direction.multipliers, 0) * sides.inequality
        (hidden,) = sides.sums(pulling * variables.sizes()[sides.kinds])
        measures = replace(measures, offset=measures.offset + hidden).after(0.0, measures.residual)
        return measures.sharpened(direction.energy / 2, self.system.remainder)
