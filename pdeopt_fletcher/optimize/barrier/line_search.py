"""A backtracking search on the merit function, from a fraction of the way to the boundary.

It follows Wächter and Biegler (2006) in its steps for s and λ and its second-order corrections. After a correction,
it backtracks along the parabola through the corrected point, as Mayne and Polak do.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual
from pdeopt_fletcher.optimize.barrier.merit import Merit
from pdeopt_fletcher.optimize.barrier.newton import KEPT, TO_BOUNDARY, Direction, Indefinite, NewtonSystem
from pdeopt_fletcher.optimize.globalization.radius import ACCEPT, GOOD, best_fraction
from pdeopt_fletcher.optimize.globalization.second_order_correction import SecondOrderCorrection
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.stopping.measures import Measures
from pdeopt_fletcher.penalty.point import PenaltyPoint

_MOST_TRIALS = 10  # which cut the step by up to a million
_MOST_CORRECTIONS = 4  # as in Wächter and Biegler
_BLOCKED = 0.3  # a step so short is worth two more trials, which together cost less than an iteration
_WORTH_A_TRIAL = 1.5  # times the straight step


@dataclass(frozen=True)
class SearchResult:
    """How a search ended.

    Attributes:
        length: The step taken; 0 if none was.
        measures: Those of its end.
        ratio: The actual over the predicted decrease of the longest step.
        slope: That of the merit function.
        idle: Whether the step was lost in round-off, and brought the measures nothing.
    """

    length: float
    measures: Measures | None
    ratio: float
    slope: float
    idle: bool


class LineSearch:
    """Leaves its last point in the iterate's trial point. Its methods are collective."""

    def __init__(
        self, workspace: Workspace, iterate: Iterate, variables: dict[PenaltyPoint, PrimalDual], system: NewtonSystem
    ) -> None:
        self._iterate, self._variables, self._system, self._borrow = iterate, variables, system, workspace.borrow
        self._sides = variables[iterate.point].sides
        self._correction, self._target = SecondOrderCorrection(workspace), workspace.vector(CONSTRAINTS)

    def merit(self, mu: float, direction: Direction) -> Merit:
        """Return ψ for a direction, with σ so large that the term between Z ζ and v cannot spoil the descent."""
        point = self._iterate.point
        if not (point.on_constraints or self._iterate.sigma.fixed):
            with self._borrow(VARIABLES) as (curved,):
                point.derivatives.hessian(point.v, curved)
                (cross,) = sums(self._sides.comm, curved.array_r @ direction.tangent)
            point.penalty.sigma = max(point.penalty.sigma, (cross - direction.energy / 2) / point.state_error**2)
        return Merit(point, self._variables[point], mu, direction)

    def search(self, mu: float, direction: Direction) -> SearchResult:
        """Search along a direction."""
        variables, merit = self._variables[self._iterate.point], self.merit(mu, direction)
        longest, dual = direction.longest_steps(variables, TO_BOUNDARY)
        if longest < 1 and (projected := self._system.projected(direction)):
            other, further = self.merit(mu, projected), projected.longest_steps(variables, TO_BOUNDARY)[0]
            if further == 1 and other.slope < longest * merit.slope:
                direction, merit, longest, dual = projected, other, 1.0, 1.0
        longest *= (allowed := self._allowed(direction, longest))
        if longest < _BLOCKED and allowed == 1 and (result := self._search_beyond(merit, direction, longest)):
            return result
        in_noise, length, bent, ratio = abs(merit.slope) <= merit.noise, longest, direction, -math.inf
        for _ in range(_MOST_TRIALS if merit.slope <= merit.noise else 0):
            wanted, part = -ACCEPT * length * merit.slope - merit.noise, length / longest
            decrease = self._try(merit, direction.towards(bent, part), length, part * dual)
            if part == 1:
                # The curvature of the sides is no reason to keep a damping, so a correction may then earn a good ratio.
                predicted = _predicted(merit, direction, length)
                aim = max(wanted, GOOD * predicted - merit.noise) if direction.held_back else wanted
                if -math.inf < decrease < aim:
                    bent, decrease = self._correct(merit, direction, length, dual, decrease, aim)
                ratio = (decrease + merit.noise) / predicted if predicted > 0 else 1.0
            if decrease >= wanted and (measures := self._evaluate()):
                idle = in_noise and not measures.improves_on(self._iterate.measures)
                return SearchResult(length, measures, ratio, merit.slope, idle)
            length *= min(best_fraction(length * merit.slope, decrease), 1 / 2) if bent is direction else 1 / 2
        return SearchResult(0.0, None, -math.inf, merit.slope, in_noise)

    def _allowed(self, direction: Direction, length: float) -> float:
        """Return the fraction of a step that the problem allows."""
        point, limit = self._iterate.point, self._iterate.penalty.structure.longest
        return limit(point.x.array_r, length * direction.tangent) if limit else 1.0

    def _search_beyond(self, merit: Merit, direction: Direction, longest: float) -> SearchResult | None:
        """Try longer steps, with the controls that block them stopped: a projected search, as Moré and Toraldo's.

        One is taken if it gains more than the longest straight step could.
        """
        others = replace(direction, slacks=direction.slacks * ~self._sides.on_control)
        reach = others.longest_steps(self._variables[self._iterate.point], TO_BOUNDARY)[0]
        reach *= self._allowed(direction, reach)
        for length in sorted({reach, min(reach, math.sqrt(longest))}, reverse=True):
            if merit.slope < -merit.noise and length > _WORTH_A_TRIAL * longest:
                decrease = self._try(merit, direction, length, length, clip=True)
                if decrease >= -longest * merit.slope and (measures := self._evaluate()):
                    ratio = max(
                        decrease / _predicted(merit, direction, length), 1 / 2
                    )  # the model is not to blame for the rest
                    return SearchResult(length, measures, ratio, merit.slope, idle=False)
        return None

    def _correct(
        self, merit: Merit, direction: Direction, length: float, dual: float, decrease: float, wanted: float
    ) -> tuple[Direction, float]:
        """Solve again for the curvature of the sides that a trial has shown. Return the best direction and its gain."""
        sides, variables, best = self._sides, self._variables[self._iterate.point], direction
        residuals = self._system.residuals
        for _ in range(_MOST_CORRECTIONS):
            surprise = (merit.residuals - (1 - length) * self._system.residuals) * ~sides.on_control
            if decrease >= wanted or decrease + 2 * sides.sums(merit.prices * np.abs(surprise))[0] < wanted:
                break
            residuals = residuals + surprise / length
            try:
                corrected = self._system.correct(direction, residuals)
            except Indefinite:
                break
            room = min(corrected.longest_steps(variables, TO_BOUNDARY)[0] / length, self._allowed(corrected, length))
            corrected = corrected.shortened(min(room, 1))
            if 2 * room < 1 or not (reached := self._try(merit, corrected, length, dual)) > decrease:
                break
            best, decrease = corrected, reached
        return best, decrease

    def _try(self, merit: Merit, direction: Direction, primal: float, dual: float, *, clip: bool = False) -> float:
        """Set the trial point with its s and λ, and return the decrease of ψ."""
        point, trial, sides = self._iterate.point, self._iterate.trial, self._sides
        variables, following, structure = self._variables[point], self._variables[trial], point.penalty.structure
        planned = variables.slacks + primal * direction.slacks
        stopped = clip & sides.on_control & (planned < (1 - TO_BOUNDARY) * variables.slacks)
        following.slacks = np.where(stopped, KEPT * variables.slacks, planned)
        following.multipliers = np.where(
            sides.inequality,
            np.maximum(variables.multipliers + dual * direction.multipliers, (1 - TO_BOUNDARY) * variables.multipliers),
            variables.multipliers + primal * direction.multipliers,
        )
        trial.x.array[:] = point.x.array_r + primal * (direction.tangent - point.v.array_r)
        if clip:
            trial.x.array[:] += variables.transpose(following.slacks - planned)
        structure.confine(trial.x.array)
        self._target.axpby(1 - primal, 0, point.c)
        harmless = math.inf if structure.linear and point.exact and not clip else 0.0
        try:
            error = self._correction.apply(
                point, trial, self._target, -primal * merit.slope / 2, harmless, settle=direction.held_back > 0
            )
            return merit.decrease(trial, following, primal, error)
        except EvaluationError:
            return -math.inf

    def _evaluate(self) -> Measures | None:
        """Differentiate the trial point, and return its measures unless that fails."""
        trial = self._iterate.trial
        try:
            trial.linearize(c_known=True)
            trial.guess_multipliers(self._iterate.point)
            trial.solve_least_norm()
            trial.differentiate()
            trial.require_hessian()
            return self._iterate.check.measure(trial)
        except EvaluationError:
            return None


def _predicted(merit: Merit, direction: Direction, length: float) -> float:
    """Return the decrease of the parabola whose minimiser is the full step, with the damping's curvature taken out."""
    own = (
        1 - direction.held_back / max(direction.energy, -merit.slope, direction.held_back) if direction.held_back else 1
    )
    return -length * merit.slope * (1 - own * length / 2)
