"""Accepting a trial point by the actual over the predicted decrease of φ."""

from dataclasses import replace

from pdeopt_fletcher.core.errors import EvaluationError, RankDeficientError
from pdeopt_fletcher.core.model import VARIABLES
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.globalization.radius import ACCEPT, GOOD, SHRINK
from pdeopt_fletcher.optimize.globalization.second_order_correction import SecondOrderCorrection
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.steps.proposal import MARGIN, Proposal, Step, TrialResult
from pdeopt_fletcher.penalty.point import ROUND_OFF, noise_level

_VALUE_ERROR = 0.1  # of the predicted decrease: an error in φ that cannot move the ratio across a threshold


class RatioTest:
    """Evaluates trial points. Its methods are collective.

    Args:
        workspace: Lends a vector.
        correction: Corrects each trial point.
        tightens: Whether η may be lowered.

    Attributes:
        products: The model Hessian products of the last look ahead.
    """

    def __init__(self, workspace: Workspace, correction: SecondOrderCorrection | None, *, tightens: bool) -> None:
        self._borrow, self._correction, self.tightens = workspace.borrow, correction, tightens
        self.products = 0

    def apply(self, iterate: Iterate, step: Step, proposal: Proposal, *, look_ahead: bool) -> TrialResult:
        """Correct and evaluate the trial point of a step, and measure it if it is good."""
        noise, measures, self.products = noise_level(iterate.point), iterate.measures, 0
        try:
            uphill = proposal.decrease < -noise
            result = TrialResult(0.0, 0.0) if uphill else self._try(iterate, step, proposal, look_ahead)
        except EvaluationError as failure:
            result = TrialResult(rank_deficient=isinstance(failure, RankDeficientError))
        if result.measures is None:
            return replace(result, idle=proposal.decrease <= noise)
        return replace(result, idle=not (result.actual > noise or result.measures.improves_on(measures)))

    def _try(self, iterate: Iterate, step: Step, proposal: Proposal, look_ahead: bool) -> TrialResult:
        current, trial, predicted, noise = iterate.point, iterate.trial, proposal.decrease, noise_level(iterate.point)
        if self._correction:
            self._correction.apply(current, trial, step.target, predicted, proposal.harmless_excess)
        self._evaluate(iterate, max(predicted, noise))
        if look_ahead and predicted > noise and current.value - trial.value < GOOD * predicted:
            self._look_ahead(iterate, step, proposal)
        actual = current.value - trial.value
        sufficient = min(actual, predicted) > noise_level(current, ROUND_OFF) and actual >= ACCEPT * predicted
        in_noise = predicted <= noise and actual >= -noise
        if not sufficient and not in_noise:
            return TrialResult(actual, 0.0)
        trial.differentiate()
        measures = iterate.check.measure(trial)
        if not measures.converged:
            trial.require_hessian()
        # Where φ cannot tell a good step from a bad one, the measures can.
        if in_noise and measures.error < iterate.measures.error:
            return TrialResult(predicted, 1.0, measures)
        return TrialResult(actual, actual / predicted, measures) if sufficient else TrialResult(0.0, 0.0)

    def _evaluate(self, iterate: Iterate, decrease: float) -> None:
        trial = iterate.trial
        trial.linearize(c_known=self._correction is not None)
        trial.guess_multipliers(iterate.point)
        trial.solve_least_norm()
        self._tighten(iterate, decrease)

    def _look_ahead(self, iterate: Iterate, step: Step, proposal: Proposal) -> None:
        """Move the trial point by a short step of its own, as a watchdog would.

        A step along a narrow, curved valley climbs its side. That is a stiff mode, and a short step comes down again.
        """
        trial = iterate.trial
        trial.differentiate()
        measures = iterate.check.measure(trial)
        trial.require_hessian()
        with self._borrow(VARIABLES) as (x,):
            second = step.propose(trial, measures, SHRINK * proposal.length, x)
            x.copy(trial.x)
        self.products = second.products
        assert self._correction is not None
        self._correction.apply(iterate.point, trial, step.target, proposal.decrease, proposal.harmless_excess)
        self._evaluate(iterate, proposal.decrease)

    def _tighten(self, iterate: Iterate, decrease: float) -> None:
        """Lower η until the errors in φ cannot decide the step (section 7 of the paper)."""
        current, trial, penalty, allowed = iterate.point, iterate.trial, iterate.penalty, _VALUE_ERROR * decrease
        error = current.value_error + trial.value_error
        if not self.tightens or penalty.eta <= ROUND_OFF or error <= allowed:
            return
        stale = current.value_error > allowed / 2
        penalty.eta = max(penalty.eta * MARGIN * allowed / error, ROUND_OFF)
        trial.solve_least_norm()
        if stale:
            current.solve_least_norm()
            current.differentiate()
            iterate.check.measure(current)
            current.require_hessian()
