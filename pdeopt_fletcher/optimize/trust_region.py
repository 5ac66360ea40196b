"""The trust-region driver: one iteration at a time, for either step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeopt_fletcher.errors import EvaluationError, RankDeficientError
from pdeopt_fletcher.model import VARIABLES, Counts, Problem, Structure
from pdeopt_fletcher.optimize.correction import Correction
from pdeopt_fletcher.optimize.delta import DeltaControl
from pdeopt_fletcher.optimize.measures import GeneralJudge, Judge, Measures, PaperJudge, StateJudge
from pdeopt_fletcher.optimize.newton import StateNewton
from pdeopt_fletcher.optimize.options import Options
from pdeopt_fletcher.optimize.radius import ACCEPT, next_radius, tron_radius
from pdeopt_fletcher.optimize.region import Region
from pdeopt_fletcher.optimize.restoration import Restoration
from pdeopt_fletcher.optimize.result import Status
from pdeopt_fletcher.optimize.setup import balance_metric, create_points
from pdeopt_fletcher.optimize.sigma import SigmaControl
from pdeopt_fletcher.optimize.steps import FullStep, Proposal, SplitStep, Step
from pdeopt_fletcher.penalty.hessian import NullSpace, PenaltyHessian
from pdeopt_fletcher.profiling import stage
from pdeopt_fletcher.workspace import Workspace

_ROUND_OFF = 1e-15  # relative to the magnitude of φ: a smaller change means nothing
_NOISE = 1e-10  # a smaller change may be round-off in a long sum
_SMALLEST_ETA = 1e-14
_MOST_REJECTIONS = 30  # in a row
_MOST_IDLE = 5  # steps in a row whose effect is lost in noise
_MOST_RECOVERIES = 12
_RUNAWAY = 1e3  # growth of the violation
_PATIENCE = 15  # accepted steps that do not halve the violation
_DIVERGED = 1e20
_NEARLY_FEASIBLE = 1e-4
_NEWTON_STEPS, _CAREFUL_STEPS = 60, 8  # factorisations to solve the PDE at an iterate, and at a trial point


@dataclass
class _Anchor:
    """An earlier iterate to go back to. φ there is known for any σ."""

    intercept: float
    v_squared: float
    c_norm: float
    size: float
    radius: float
    first_excursion: float = 0.0  # ‖c‖ one step later


class TrustRegion:
    """Minimises φ. Its methods are collective, and every branch depends on reduced values only.

    Attributes:
        current: The last accepted iterate.
        measures: Its measures.
        products: The model Hessian products of the last iteration.
        ended: A status, once there is no way on.
    """

    def __init__(
        self,
        workspace: Workspace,
        problem: Problem,
        structure: Structure,
        options: Options,
        counts: Counts,
        must_stop: Callable[[], bool],
    ) -> None:
        self._workspace, self._options, self._must_stop = workspace, options, must_stop
        self.current, self._trial = create_points(workspace, problem, structure, options, counts, copies=2)
        self.penalty = self.current.penalty
        self._correction = None if options.paper else Correction(workspace)
        self._newton = StateNewton(workspace, must_stop)
        self._restoration = Restoration(workspace, must_stop)
        self._sigma = SigmaControl(workspace)
        self._delta = DeltaControl(
            options, Region(workspace, structure, VARIABLES, euclidean=options.metric == "euclidean")
        )
        self._anchor_x = workspace.vector(VARIABLES)
        self._null_space = NullSpace(workspace) if structure.state else None
        self._judge: Judge
        if options.paper and options.step == "full":
            self._judge = PaperJudge(workspace, structure, options.tol)
        elif self._null_space:
            self._judge = StateJudge(workspace, structure, self._null_space, options.tol)
        else:
            self._judge = GeneralJudge(workspace, structure, options.tol)
        self.radius, self._balance, self._funnel = 0.0, 1.0, math.inf
        self.products = self._rejections = self._idle = self._recoveries = self._stagnant = 0
        self._stepped = self._careful = False
        self._since_rejection = math.inf
        self.ended: Status | None = None

    def start(self, x: np.ndarray, saved: dict[str, float] | None = None) -> None:
        """Evaluate the first iterate, or one from a checkpoint. Raises `EvaluationError`."""
        point, penalty, options = self.current, self.penalty, self._options
        point.x.array[:] = x
        if saved:
            self._load(saved)
        if penalty.structure.state and self._correction and not saved:
            self._correct_start()
        else:
            point.linearize()
        point.guess_multipliers(None)
        if options.step == "split" and options.metric == "l2":
            self._balance = self._balance if saved else balance_metric(point)
            penalty.metric.scale_controls(self._balance)
        self._delta.solve_least_norm(point)
        point.differentiate()
        if options.sigma is None and not saved:
            penalty.sigma = self._sigma.first(point)
            point.differentiate()
        self.measures = self._judge.measure(point)
        if self.measures.error <= 1:
            return
        point.require_hessian()
        self._step = self._create_step()
        first_radius = self._step.prepare(point)
        self.radius = self.radius or first_radius
        self._scale = max(abs(point.value), point.magnitude, penalty.sigma * point.v_squared)
        self._drop_anchor()
        self._adapt()

    def _correct_start(self) -> None:
        point = self.current
        start = point.x.array_r.copy()
        point.evaluate_functions()
        point.state_derivatives.move_state_jacobian(point.x)
        point.state_solver  # noqa: B018  (sets it up: a singular start is an error)
        try:
            self._newton.solve(point, most=_NEWTON_STEPS)
            point.linearize(c_known=True)
            point.state_solver  # noqa: B018
        except EvaluationError:
            point.x.array[:] = start
            point.linearize()

    def _create_step(self) -> Step:
        options, workspace = self._options, self._workspace
        if isinstance(self._judge, StateJudge) and self._null_space and options.step == "split":
            return SplitStep(
                workspace,
                self.current,
                self._null_space,
                self._judge.reduced_gradient,
                self._must_stop,
                corrected=not options.paper,
            )
        hessian = PenaltyHessian(workspace, str(options.hessian))
        euclidean = options.metric == "euclidean"
        return FullStep(workspace, self.current, hessian, self._must_stop, paper=options.paper, euclidean=euclidean)

    def saved(self) -> dict[str, float]:
        """Return what a checkpoint must keep beside x."""
        penalty = self.penalty
        values = {"sigma": penalty.sigma, "delta": penalty.delta, "eta": penalty.eta, "radius": self.radius}
        values |= {
            "caution": self._sigma.caution,
            "balance": self._balance,
            "stepped": float(self._stepped),
        }
        return values | {f"scale_{name}": value for name, value in self._judge.scales.items()}

    def _load(self, saved: dict[str, float]) -> None:
        penalty, options = self.penalty, self._options
        if options.sigma is None or not options.fixed_sigma:
            penalty.sigma = saved["sigma"]
        penalty.delta = saved["delta"]
        if not options.paper:
            penalty.eta = min(penalty.eta, saved["eta"])
        self.radius, self._balance, self._stepped = saved["radius"], saved["balance"], bool(saved["stepped"])
        self._sigma.caution = saved["caution"]
        prefix = "scale_"
        self._judge.scales |= {name.removeprefix(prefix): v for name, v in saved.items() if name.startswith(prefix)}

    def iterate(self) -> str:
        """Try one step, and return "accepted", "rejected" or "recovered"."""
        with stage("Step"):
            proposal = self._propose()
        self.products = proposal.products
        with stage("Trial point"):
            return self._decide(proposal)

    def _decide(self, proposal: Proposal) -> str:
        actual, ratio, measures = self._try(proposal)
        if self._options.paper:
            radius = self.radius if self._stepped else min(self.radius, proposal.length)
            self.radius = tron_radius(radius, proposal, actual, ratio)
        else:
            self.radius = next_radius(self.radius, proposal, actual, ratio, recently_cut=self._since_rejection < 3)
        self._since_rejection = 0 if measures is None else self._since_rejection + 1
        if measures is None:
            self._rejections += 1
            if self._turn_careful():
                return "recovered"
            self._idle += proposal.decrease <= _NOISE * self._magnitude()
            if self._rejections < _MOST_REJECTIONS and self._idle < _MOST_IDLE and self.radius > 0:
                return "rejected"
            return self._get_unstuck()
        gained = actual > _NOISE * self._magnitude() or measures.error < 0.9 * self.measures.error
        self._idle = 0 if gained else self._idle + 0.2
        self.current, self._trial, self.measures = self._trial, self.current, measures
        self._rejections, self._stepped = 0, True
        if measures.error <= 1:
            return "accepted"
        self._adapt()
        return self._watch()

    def _magnitude(self) -> float:
        return self.current.magnitude + abs(self.current.value - self.current.objective)

    def _propose(self) -> Proposal:
        proposal = self._step.propose(self.current, self.measures, self.radius, self._trial.x)
        if proposal.sigma_needed > self.penalty.sigma and not self._options.fixed_sigma:
            self._set_sigma(2 * proposal.sigma_needed)
            proposal = self._step.propose(self.current, self.measures, self.radius, self._trial.x)
        return proposal

    def _try(self, proposal: Proposal) -> tuple[float, float, Measures | None]:
        """Return the actual decrease, its ratio to the predicted one, and the measures if accepted."""
        current, trial = self.current, self._trial
        noise = _NOISE * self._magnitude()
        if proposal.decrease < -noise:
            return 0.0, 0.0, None
        try:
            if self._correction:
                self._correction.apply(current, trial, self._step.target, proposal.harmless_excess)
            if self._careful and self._correction and self._nearly_feasible:
                if not self._newton.solve(trial, most=_CAREFUL_STEPS):
                    return -math.inf, -math.inf, None
            trial.linearize(c_known=self._correction is not None)
            if trial.c_norm > self._funnel:
                return -math.inf, -math.inf, None
            trial.guess_multipliers(current)
            trial.solve_least_norm()
            self._tighten(max(proposal.decrease, noise))
            actual = current.value - trial.value
            if self._too_good(actual, proposal):
                return -math.inf, -math.inf, None
            measurable = min(actual, proposal.decrease) > 10 * _ROUND_OFF * self._magnitude()
            sufficient = measurable and actual >= ACCEPT * proposal.decrease
            in_noise = proposal.decrease <= noise and actual >= -noise
            if not sufficient and not in_noise:
                return actual, min(actual / max(proposal.decrease, noise, 1e-300), 0), None
            trial.differentiate()
            measures = self._judge.measure(trial)
            if measures.error > 1:
                trial.require_hessian()
        except EvaluationError as error:
            if isinstance(error, RankDeficientError) and self._rejections and self._delta.switch_on(current):
                self._refresh(solve=True)
            return -math.inf, -math.inf, None
        # Where φ cannot tell a good step from a bad one, the measures can.
        if in_noise and measures.error < self.measures.error:
            return proposal.decrease, 1.0, measures
        return (actual, actual / proposal.decrease, measures) if sufficient else (0.0, 0.0, None)

    def _too_good(self, actual: float, proposal: Proposal) -> bool:
        """Tell whether φ fell far more than predicted while f shot up: then −cᵀy has got out of hand."""
        current = self.current
        expected = proposal.decrease + abs(current.value - current.objective) + _NOISE * self._magnitude()
        return not self._options.paper and min(actual, self._trial.objective - current.objective) > 3 * expected

    def _tighten(self, decrease: float) -> None:
        """Lower η until the errors in φ cannot decide the step (section 7 of the paper)."""
        penalty = self.penalty
        error = self.current.value_error + self._trial.value_error
        if self._options.paper or self._options.augmented == "direct" or error <= 0.1 * decrease:
            return
        if penalty.eta > _SMALLEST_ETA:
            stale = self.current.value_error > 0.05 * decrease
            penalty.eta = max(penalty.eta * 0.03 * decrease / error, _SMALLEST_ETA)
            self._trial.solve_least_norm()
            if stale:
                self._refresh(solve=True)

    def _refresh(self, *, solve: bool = False) -> None:
        """Bring the current iterate up to date with the penalty's parameters."""
        if solve:
            self._delta.solve_least_norm(self.current)
        self.current.differentiate()
        self.measures = self._judge.measure(self.current)
        self.current.require_hessian()

    def _set_sigma(self, sigma: float) -> None:
        if sigma != self.penalty.sigma:
            self.penalty.sigma = sigma
            if not self.current.on_constraints:
                self._refresh()

    def _adapt(self) -> None:
        if self._delta.update(self.current):
            self._refresh(solve=True)
        if not self._options.fixed_sigma:
            self._set_sigma(self._sigma.adapted(self.current))

    def _drop_anchor(self) -> None:
        point = self.current
        point.x.copy(self._anchor_x)
        self._least_violation = math.inf if self._nearly_feasible else point.c_norm
        self._anchor = _Anchor(point.intercept, point.v_squared, point.c_norm, point.size, self.radius)

    @property
    def _nearly_feasible(self) -> bool:
        return self.measures.infeasibility <= max(_NEARLY_FEASIBLE, self.measures.feasible_at)

    def _watch(self) -> str:
        """After an accepted step, look for a penalty that runs away or leads nowhere."""
        point, anchor, feasible = self.current, self._anchor, self._nearly_feasible
        diverged = point.value < -_DIVERGED * (self._scale or 1)
        if diverged and (feasible or self._options.fixed_sigma):
            self.ended = Status.UNBOUNDED
            return "accepted"
        if self._idle >= _MOST_IDLE:
            return self._get_unstuck()
        if self._options.fixed_sigma:
            return "accepted"
        least, progressing = self._least_violation, feasible or point.c_norm < 0.5 * self._least_violation
        if feasible or point.c_norm <= anchor.c_norm:
            self._drop_anchor()
        else:
            anchor.first_excursion = anchor.first_excursion or point.c_norm
            # Under a σ that has risen since, the anchor may be the better point.
            overtaken = (
                point.value > anchor.intercept + self.penalty.sigma * anchor.v_squared and not self.penalty.delta
            )
            far = point.v_squared > anchor.size**2 and point.c_norm > _RUNAWAY * anchor.first_excursion
            if diverged or overtaken or far:
                return self._go_back(raise_sigma=not overtaken)
        if progressing:
            self._least_violation, self._stagnant = math.inf if feasible else point.c_norm, 0
            return "accepted"
        self._least_violation = least
        self._stagnant += 1
        if self._stagnant > 1 and self._turn_careful():
            return "recovered"
        return self._get_unstuck() if self._stagnant >= _PATIENCE else "accepted"

    def _turn_careful(self) -> bool:
        """At the first trouble far from the PDE, return to it and solve it at every later trial point.

        Leaving the state unconverged saves factorisations, but only while the model stays good.
        """
        point, anchor, penalty = self.current, self._anchor, self.penalty
        if self._careful or not (penalty.structure.state and self._correction):
            return False
        if self._nearly_feasible:
            return False
        self._careful = True
        solved = self._newton.solve(point, most=_NEWTON_STEPS)
        limit = anchor.intercept + penalty.sigma * anchor.v_squared
        if not (solved and penalty.problem.objective_at(point.x) <= limit):
            self._anchor_x.copy(point.x)
        self._resume_from_here(None)
        return True

    def _go_back(self, *, raise_sigma: bool) -> str:
        if raise_sigma:
            if not self._may_recover(Status.UNBOUNDED):
                return "accepted"
        self._anchor_x.copy(self.current.x)
        self._resume_from_here(self._anchor.radius / 4)
        return "recovered"

    def _get_unstuck(self) -> str:
        """Change the penalty, or restore feasibility, when minimising φ has stopped helping."""
        point, hopeless = self.current, self._stagnant < _PATIENCE
        if self._delta.relax(point):
            self._resume_from_here(None)
            return "recovered"
        if self.measures.feasible or (
            self.measures.infeasibility < 1e3 * self.measures.feasible_at and self._recoveries > 2
        ):
            self.ended = Status.STALLED
        elif self._options.paper:
            self.ended = Status.INFEASIBLE
        elif hopeless and not self._may_recover(Status.INFEASIBLE):
            pass
        else:
            before = point.c_norm
            if self._restoration.apply(point):
                self._funnel = min(self._funnel, 0.5 * before) if hopeless else self._funnel
            elif hopeless and self._recoveries > 2:
                self.ended = Status.INFEASIBLE
            self._resume_from_here(None)
            return "recovered"
        return "rejected" if self._rejections else "accepted"

    def _may_recover(self, otherwise: Status) -> bool:
        """Raise σ for another attempt, unless there have been too many."""
        self._recoveries += 1
        if self._recoveries > _MOST_RECOVERIES:
            self.ended = otherwise
            return False
        if not self._options.fixed_sigma:
            self.penalty.sigma *= 10
            self._sigma.caution *= 10
        return True

    def _resume_from_here(self, radius: float | None) -> None:
        point = self.current
        point.linearize()
        point.guess_multipliers(None)
        self._refresh(solve=True)
        fresh = self._step.prepare(point)
        self.radius = fresh if radius is None else radius
        self._rejections = self._idle = self._stagnant = 0
        self._drop_anchor()
        self._adapt()
