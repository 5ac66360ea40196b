"""The trust-region driver: one iteration at a time, for either step."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import VARIABLES, Counts, Problem, Structure
from pdeopt_fletcher.core.profiling import stage
from pdeopt_fletcher.core.status import Status
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.acceptance.radius import next_radius, tron_radius
from pdeopt_fletcher.optimize.acceptance.referee import Referee, Verdict, noise_level
from pdeopt_fletcher.optimize.measures.judge import GeneralJudge, Judge, PaperJudge, StateJudge
from pdeopt_fletcher.optimize.newton import StateNewton
from pdeopt_fletcher.optimize.safeguards.delta import DeltaControl
from pdeopt_fletcher.optimize.safeguards.restoration import Restoration
from pdeopt_fletcher.optimize.safeguards.sigma import SigmaControl
from pdeopt_fletcher.optimize.safeguards.watchdog import Trend, Watchdog
from pdeopt_fletcher.optimize.steps.full import FullStep
from pdeopt_fletcher.optimize.steps.proposal import Proposal, Step
from pdeopt_fletcher.optimize.steps.split import SplitStep
from pdeopt_fletcher.penalty.hessian import NullSpace, PenaltyHessian
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import balance_metric, create_points
from pdeopt_fletcher.subproblem.region import Region

_MOST_REJECTIONS = 30  # in a row
_MOST_IDLE = 5  # rejected steps in a row whose effect is lost in noise; an accepted one counts a fifth
_MOST_RECOVERIES = 12
_MOST_FAILED_RESTORATIONS = 3
_NEARLY_FEASIBLE, _ROUND_OFF = 1e-4, 1e-12  # infeasibilities
_NEWTON_STEPS = 100  # factorisations to solve the PDE at an iterate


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
        self._newton = StateNewton(workspace, must_stop)
        self._restoration = Restoration(workspace, must_stop)
        self._sigma = SigmaControl(workspace)
        self._delta = DeltaControl(
            options, Region(workspace, structure, VARIABLES, euclidean=options.metric == "euclidean")
        )
        self._null_space = NullSpace(workspace) if structure.state else None
        self._judge: Judge
        if options.paper and options.step == "full":
            self._judge = PaperJudge(workspace, structure, options.tol)
        elif self._null_space:
            self._judge = StateJudge(workspace, structure, self._null_space, options.tol)
        else:
            self._judge = GeneralJudge(workspace, structure, options.tol)
        self._referee = Referee(workspace, options, self._judge, self._newton)
        self._solves_pde = structure.state is not None and not options.paper
        self.radius, self._balance, self._idle, self._since_rejection = 0.0, 1.0, 0.0, math.inf
        self.products = self._rejections = self._recoveries = self._failed_restorations = 0
        self._stepped = self._careful = False
        self._restored_to = math.inf  # the least ‖c‖ that a restoration has reached since the last feasible iterate
        self.ended: Status | None = None

    def start(self, x: np.ndarray, saved: dict[str, float] | None = None) -> None:
        """Evaluate the first iterate, or one from a checkpoint. Raises `EvaluationError`."""
        point, penalty, options = self.current, self.penalty, self._options
        point.x.array[:] = x
        if saved:
            self._load(saved)
        if self._solves_pde and not saved:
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
        self._watchdog = Watchdog(self._workspace.vector(VARIABLES), point)
        self._watchdog.restart(point, self.radius, feasible=self._nearly_feasible)
        self._adapt()

    def _correct_start(self) -> None:
        """Solve the PDE at the start. If that fails, the start stays: the penalty needs no feasible point."""
        point = self.current
        start = point.x.array_r.copy()
        point.evaluate_functions()
        point.state_derivatives.move_state_jacobian(point.x)
        point.state_solver  # noqa: B018  (sets it up: a singular start is an error)
        with contextlib.suppress(EvaluationError):
            if self._newton.solve(point, _NEWTON_STEPS):
                point.linearize(c_known=True)
                point.state_solver  # noqa: B018
                return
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
        hessian = PenaltyHessian(workspace, options.hessian)
        euclidean = options.metric == "euclidean"
        return FullStep(workspace, self.current, hessian, self._must_stop, paper=options.paper, euclidean=euclidean)

    def saved(self) -> dict[str, float]:
        """Return what a checkpoint must keep beside x."""
        penalty = self.penalty
        return {
            "sigma": penalty.sigma,
            "delta": penalty.delta,
            "eta": penalty.eta,
            "radius": self.radius,
            "caution": self._sigma.caution,
            "balance": self._balance,
            "stepped": float(self._stepped),
            "careful": float(self._careful),
            "since_rejection": min(self._since_rejection, 99),
        } | {f"scale_{name}": value for name, value in self._judge.scales.items()}

    def _load(self, saved: dict[str, float]) -> None:
        penalty, options = self.penalty, self._options
        if options.sigma is None or not options.fixed_sigma:
            penalty.sigma = saved["sigma"]
        penalty.delta = saved["delta"]
        if not options.paper:
            penalty.eta = min(penalty.eta, saved["eta"])
        self.radius, self._balance, self._stepped = saved["radius"], saved["balance"], bool(saved["stepped"])
        self._sigma.caution, self._careful = saved["caution"], bool(saved["careful"])
        self._since_rejection = saved["since_rejection"]
        prefix = "scale_"
        self._judge.scales |= {name.removeprefix(prefix): v for name, v in saved.items() if name.startswith(prefix)}

    def iterate(self) -> str:
        """Try one step, and return "accepted", "rejected" or "recovered"."""
        with stage("Step"):
            proposal = self._propose()
        self.products = proposal.products
        with stage("Trial point"):
            return self._decide(proposal)

    def _propose(self) -> Proposal:
        proposal = self._step.propose(self.current, self.measures, self.radius, self._trial.x)
        if proposal.sigma_needed > self.penalty.sigma and not self._options.fixed_sigma:
            self._set_sigma(2 * proposal.sigma_needed)
            proposal = self._step.propose(self.current, self.measures, self.radius, self._trial.x)
        return proposal

    def _decide(self, proposal: Proposal) -> str:
        careful, noise = self._careful and self._nearly_feasible, noise_level(self.current)
        verdict = self._referee.decide(
            self.current, self.measures.error, self._trial, proposal, self._step.target, solve_state=careful
        )
        if self._options.paper:
            radius = self.radius if self._stepped else min(self.radius, proposal.length)
            self.radius = tron_radius(radius, proposal, verdict.actual, verdict.ratio)
        else:
            recently_cut = self._since_rejection < 3
            self.radius = next_radius(self.radius, proposal, verdict.actual, verdict.ratio, recently_cut=recently_cut)
        if verdict.measures is None:
            self._idle += proposal.decrease <= noise
            return self._after_rejection(verdict)
        gained = verdict.actual > noise or verdict.measures.error < 0.9 * self.measures.error
        self._idle = 0 if gained else self._idle + 0.2
        self.current, self._trial, self.measures = self._trial, self.current, verdict.measures
        self._rejections, self._since_rejection, self._stepped = 0, self._since_rejection + 1, True
        return "accepted" if self.measures.error <= 1 else self._after_acceptance()

    def _after_rejection(self, verdict: Verdict) -> str:
        self._rejections, self._since_rejection = self._rejections + 1, 0
        if verdict.rank_deficient and self._rejections > 1 and self._delta.switch_on(self.current):
            self._refresh(solve=True)
        stuck = self._rejections >= _MOST_REJECTIONS or self._idle >= _MOST_IDLE or self.radius == 0
        return "recovered" if self._turn_careful() or (stuck and self._get_unstuck(crawling=False)) else "rejected"

    def _after_acceptance(self) -> str:
        self._adapt()
        trend = self._watchdog.observe(self.current, self.radius, feasible=self._nearly_feasible)
        recovered = False
        if self._nearly_feasible:
            self._restored_to = math.inf
        if trend is Trend.DIVERGED and (self._nearly_feasible or self._options.fixed_sigma):
            self.ended = Status.UNBOUNDED
        elif self._idle >= _MOST_IDLE:
            recovered = self._get_unstuck(crawling=False)
        elif self._options.fixed_sigma or trend is Trend.PROGRESS:
            pass
        elif trend in (Trend.SLOW, Trend.STAGNANT):
            recovered = self._turn_careful() or (trend is Trend.STAGNANT and self._get_unstuck(crawling=True))
        elif trend is Trend.OVERTAKEN or self._raise_sigma(otherwise=Status.UNBOUNDED):
            self._watchdog.anchor.copy(self.current.x)
            self._restart(self._watchdog.radius / 4)
            recovered = True
        return "recovered" if recovered else "accepted"

    @property
    def _nearly_feasible(self) -> bool:
        return self.measures.infeasibility <= max(_NEARLY_FEASIBLE, self.measures.feasible_at)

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

    def _turn_careful(self) -> bool:
        """At the first trouble far from the PDE, return to it and solve it at every later trial point.

        Leaving the state unconverged saves factorisations, but only while the model stays good.
        """
        if self._careful or self._nearly_feasible or not self._solves_pde:
            return False
        self._careful, point = True, self.current
        solved = self._newton.solve(point, _NEWTON_STEPS)
        if not (solved and self.penalty.problem.objective_at(point.x) <= self._watchdog.anchor_value):
            self._watchdog.anchor.copy(point.x)
        self._restart(None)
        return True

    def _get_unstuck(self, *, crawling: bool) -> bool:
        """Lower δ or restore feasibility, and tell whether that was tried; otherwise end the run."""
        point, measures = self.current, self.measures
        if not self._delta.relax(point):
            close = measures.infeasibility <= max(1e3 * measures.feasible_at, _ROUND_OFF)
            if measures.feasible or (close and self._failed_restorations):
                self.ended = Status.STALLED
            elif self._options.paper or self._failed_restorations >= _MOST_FAILED_RESTORATIONS:
                self.ended = Status.INFEASIBLE
            if self.ended or not (
                crawling or self._raise_sigma(otherwise=Status.STALLED if close else Status.INFEASIBLE)
            ):
                return False
            before = point.c_norm
            self._restoration.apply(point)
            if point.c_norm > 0.5 * min(before, self._restored_to):
                self._failed_restorations += 1
            if point.c_norm <= 0.5 * before and not (crawling or close):
                self._referee.funnel = min(self._referee.funnel, 0.5 * before)  # bars the way back
            self._restored_to = min(point.c_norm, self._restored_to)
        self._restart(None)
        return True

    def _raise_sigma(self, *, otherwise: Status) -> bool:
        """Raise σ for another attempt, or end the run if there have been too many."""
        self._recoveries += 1
        if self._recoveries > _MOST_RECOVERIES:
            self.ended = otherwise
            return False
        if not self._options.fixed_sigma:
            self.penalty.sigma *= 10
            self._sigma.caution *= 10
        return True

    def _restart(self, radius: float | None) -> None:
        """Go on from an x that was put in place of the current one; None asks for a fresh radius."""
        point = self.current
        point.linearize()
        point.guess_multipliers(None)
        self._refresh(solve=True)
        fresh = self._step.prepare(point)
        self.radius = fresh if radius is None else radius
        self._rejections = self._idle = 0
        self._adapt()
        self._watchdog.restart(point, self.radius, feasible=self._nearly_feasible)
