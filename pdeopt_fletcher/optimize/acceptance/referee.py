"""Evaluating a trial point, and deciding whether to accept it."""

import math
from dataclasses import dataclass, replace

from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, RankDeficientError
from pdeopt_fletcher.optimize.acceptance.correction import Correction
from pdeopt_fletcher.optimize.acceptance.radius import ACCEPT
from pdeopt_fletcher.optimize.measures.judge import Judge, Measures
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.penalty.point import PenaltyPoint, noise_level

_ROUND_OFF = 1e-14  # a change of φ, relative to the magnitude of its terms, that means nothing

_SMALLEST_ETA = 1e-14


@dataclass(frozen=True)
class Verdict:
    """What became of a trial point. By default, φ is undefined or worthless there.

    Attributes:
        actual: The decrease of φ.
        ratio: That over the predicted decrease.
        measures: Those of the point, if it is accepted.
        rank_deficient: Whether it was rejected for its Jacobian.
        idle: Whether the step was lost in noise, and brought the measures nothing.
    """

    actual: float = -math.inf
    ratio: float = -math.inf
    measures: Measures | None = None
    rank_deficient: bool = False
    idle: bool = False

    @property
    def accepted(self) -> bool:
        """Whether the point becomes the iterate."""
        return self.measures is not None


class Referee:
    """Judges trial points. Its methods are collective.

    Args:
        judge: Measures an accepted point.
        correction: Corrects each trial point.
        tightens: Whether η may be lowered.
    """

    def __init__(self, judge: Judge, correction: Correction | None, *, tightens: bool) -> None:
        self._judge, self._correction, self.tightens = judge, correction, tightens

    def decide(
        self,
        current: PenaltyPoint,
        measures: Measures,
        trial: PenaltyPoint,
        proposal: Proposal,
        target: PETSc.Vec,
    ) -> Verdict:
        """Correct and evaluate a trial point, and differentiate it if it is accepted.

        Args:
            current: The iterate. A tighter η may change its value, and then it is differentiated again.
            measures: Its measures.
            trial: Holds the proposed x.
            proposal: What the model predicts.
            target: The c that the model predicts.
        """
        noise = noise_level(current)
        verdict = self._try(current, measures.error, trial, proposal, target)
        if verdict.measures is None:
            return replace(verdict, idle=proposal.decrease <= noise)
        return replace(verdict, idle=not (verdict.actual > noise or verdict.measures.error < 0.9 * measures.error))

    def _try(
        self, current: PenaltyPoint, error: float, trial: PenaltyPoint, proposal: Proposal, target: PETSc.Vec
    ) -> Verdict:
        predicted, noise = proposal.decrease, noise_level(current)
        if predicted < -noise:
            return Verdict(0.0, 0.0)
        try:
            if self._correction:
                self._correction.apply(current, trial, target, proposal)
            trial.linearize(c_known=self._correction is not None)
            trial.guess_multipliers(current)
            trial.solve_least_norm()
            self._tighten(current, trial, max(predicted, noise))
            actual = current.value - trial.value
            sufficient = min(actual, predicted) > noise_level(current, _ROUND_OFF) and actual >= ACCEPT * predicted
            in_noise = predicted <= noise and actual >= -noise
            if not sufficient and not in_noise:
                return Verdict(actual, 0.0)
            trial.differentiate()
            measures = self._judge.measure(trial)
            if measures.error > 1:
                trial.require_hessian()
        except EvaluationError as failure:
            return Verdict(rank_deficient=isinstance(failure, RankDeficientError))
        # Where φ cannot tell a good step from a bad one, the measures can.
        if in_noise and measures.error < error:
            return Verdict(predicted, 1.0, measures)
        return Verdict(actual, actual / predicted, measures) if sufficient else Verdict(0.0, 0.0)

    def _tighten(self, current: PenaltyPoint, trial: PenaltyPoint, decrease: float) -> None:
        """Lower η until the errors in φ cannot decide the step (section 7 of the paper)."""
        penalty, error = current.penalty, current.value_error + trial.value_error
        if not self.tightens or penalty.eta <= _SMALLEST_ETA or error <= 0.1 * decrease:
            return
        stale = current.value_error > 0.05 * decrease
        penalty.eta = max(penalty.eta * 0.03 * decrease / error, _SMALLEST_ETA)
        trial.solve_least_norm()
        if stale:
            current.solve_least_norm()
            current.differentiate()
            self._judge.measure(current)
            current.require_hessian()
