"""The measures of a point with inequalities, and the verdict on a step."""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import anywhere, maxima, sum_array, sums
from pdeopt_fletcher.optimize.acceptance.correction import Correction
from pdeopt_fletcher.optimize.acceptance.radius import ACCEPT
from pdeopt_fletcher.optimize.acceptance.referee import Referee, Verdict
from pdeopt_fletcher.optimize.interior.barrier import Barrier
from pdeopt_fletcher.optimize.interior.step import UPHILL, InteriorStep
from pdeopt_fletcher.optimize.measures.judge import Measures
from pdeopt_fletcher.optimize.measures.state import GainMeasures, StateJudge
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.penalty.point import PenaltyPoint, noise_level

_ZERO = 1e-22  # of the largest energy: a gap falls more slowly than a Newton error


class InteriorJudge(StateJudge):
    """Adds the duality gap to the gain, and the violation of the inequalities to the infeasibility. Collective."""

    def __init__(self, tangent: Tangent, tol: float, barriers: dict[PenaltyPoint, Barrier]) -> None:
        super().__init__(tangent, tol)
        self._barriers = barriers

    def violations(self, point: PenaltyPoint) -> list[float]:
        """Return the largest violation of each kind of side, over the size of its terms."""
        barrier = self._barriers[point]
        sides, a = barrier.sides, barrier.distances
        terms = np.empty(0)
        if sides.limits:
            terms = sum_array(sides.comm, np.abs(point.state_derivatives.limit_gradients) @ np.abs(point.x.array_r))
        quantities = np.abs(sides.pick(point.x.array_r, terms))
        sizes = np.abs(sides.values) + np.abs(a + sides.signs * sides.values)
        for index, largest in enumerate(maxima(sides.comm, *(quantities[kind].max(initial=0) for kind in sides.kinds))):
            # A quantity that ends at zero has no size of its own.
            ever = self.scales[f"size_{index}"] = max(self.scales.get(f"size_{index}", 0), largest)
            sizes[sides.kinds[index]] += max(largest, 1e-6 * ever)
        excess = np.divide(np.where(sides.inequality, -a, np.abs(a)), sizes, out=np.zeros(a.size), where=sizes > 0)
        return maxima(sides.comm, *(excess[kind].max(initial=0) for kind in sides.kinds))

    def measure(self, point: PenaltyPoint) -> GainMeasures:
        barrier = self._barriers[point]
        spread = barrier.slacks + np.abs(barrier.distances - barrier.slacks)
        (gap,) = barrier.sides.sums(np.abs(barrier.multipliers) * spread)
        plain = self.measures(point, self._tangent.measure(point), gap)
        energy = max(self.scales["largest_energy"], plain.energy)
        return replace(
            plain,
            infeasibility=max(plain.infeasibility, max(self.violations(point)) * plain.feasible_at / plain.tol),
            objective=min(plain.objective, energy),
            zero=_ZERO * energy,
            # Near a bound that barely holds, x converges like the root of the gap.
            position_weight=0.0 if barrier.sides.total_weight else plain.position_weight,
        ).after(0.0, plain.residual)


class InteriorReferee(Referee):
    """Accepts a step unless the error of the model cancels what it should gain. Collective.

    The model of the barrier is exact as it stands, so only the PDE, the objective and the limits can fail it.
    """

    def __init__(
        self,
        judge: InteriorJudge,
        correction: Correction,
        step: InteriorStep,
        barriers: dict[PenaltyPoint, Barrier],
        *,
        tightens: bool,
    ) -> None:
        super().__init__(judge, correction, tightens=tightens)
        self._step, self._barriers = step, barriers

    def decide(
        self, current: PenaltyPoint, measures: Measures, trial: PenaltyPoint, proposal: Proposal, target: PETSc.Vec
    ) -> Verdict:
        assert self._correction is not None
        predicted, noise = proposal.decrease, noise_level(current)
        try:
            self._correction.apply(current, trial, target, proposal)
            landing = anywhere(self._barriers[trial].sides.comm, self._barriers[trial].landed.any())
            self._barriers[trial].settle(trial.x.array)
            trial.linearize(c_known=not landing)
            trial.guess_multipliers(current)
            trial.solve_least_norm()
            self._tighten(current, trial, max(predicted, noise))
            error = self._model_error(current, trial)
            actual = predicted - math.copysign(max(abs(error) - noise, 0), error)
            uphill = self._step.barrier_decrease - error < -UPHILL * self._barriers[current].gap - noise
            if actual < ACCEPT * predicted or (uphill and error > noise):
                return Verdict(min(actual, 0), 0.0, idle=predicted <= noise)
            trial.differentiate()
            reached = self._judge.measure(trial)
            if reached.error > 1:
                trial.require_hessian()
        except EvaluationError:
            return Verdict()
        idle = predicted <= noise and reached.error > 0.9 * measures.error
        return Verdict(actual, actual / predicted if predicted else 1.0, reached, idle=idle)

    def _model_error(self, current: PenaltyPoint, trial: PenaltyPoint) -> float:
        """Return by how much φ, for the old λ, exceeds its model, and the energy that would repair the limits."""
        old, new, step = self._barriers[current], self._barriers[trial], self._step
        sides, structure = old.sides, current.penalty.structure
        if structure.quadratic and (not sides.limits or sides.limits.affine):
            return 0.0
        # φ is affine in λ, and a point's value leaves out −λᵀa.
        terms = old.multipliers * (new.distances - old.distances)
        (tilt,) = sides.sums(terms + (new.multipliers - old.multipliers) * new.change(trial.v.array_r))
        reached, expected = new.distances[sides.rows], step.expected[sides.rows]
        surprise = np.where(
            sides.inequality[sides.rows], np.maximum(np.minimum(expected, 0) - reached, 0), reached - expected
        )
        compliances = step.system.geometry.compliances[sides.owners]
        repair = np.divide(surprise**2, compliances, out=np.zeros(surprise.size), where=compliances > 0)
        # A new Σ changes the gain, and with it the norm of c. That is no fault of a step that brings c to its target.
        missed = trial.c.array_r - step.target.array_r
        on_target = math.sqrt(sums(sides.comm, missed @ missed)[0]) < 0.1 * (current.c_norm - trial.c_norm)
        excess = trial.violation - current.violation * (trial.c_norm / current.c_norm) ** 2 if on_target else 0.0
        change = trial.value - current.value - current.penalty.sigma * max(excess, 0)
        return change - tilt - step.model_change + repair.sum() / 2
