"""The primal–dual barrier method on φ, for inequalities of all kinds. docs/method.md has its steps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pdeopt_fletcher.core.model import Duals
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.profiling import stage
from pdeopt_fletcher.core.status import Ending, Status
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.barrier.crossover import cross_over
from pdeopt_fletcher.optimize.barrier.damping import Damping, DampingState
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual
from pdeopt_fletcher.optimize.barrier.line_search import LineSearch, SearchResult
from pdeopt_fletcher.optimize.barrier.newton import Direction, Indefinite
from pdeopt_fletcher.optimize.barrier.parameter import SHORT, BarrierParameter
from pdeopt_fletcher.optimize.barrier.restoration import FACTOR, ElasticRestoration, Progress
from pdeopt_fletcher.optimize.barrier.start import StartingPoint
from pdeopt_fletcher.optimize.barrier.stopping import BarrierCheck
from pdeopt_fletcher.optimize.globalization.radius import POOR
from pdeopt_fletcher.optimize.globalization.restoration import Restoration, ending_of_restoration
from pdeopt_fletcher.optimize.globalization.stall import Stall
from pdeopt_fletcher.optimize.globalization.watchdog import DIVERGED
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.method import Method, Outcome, Snapshot
from pdeopt_fletcher.optimize.stopping.measures import NEARLY_FEASIBLE
from pdeopt_fletcher.optimize.stopping.state import GainMeasures
from pdeopt_fletcher.optimize.updates.feedback import FeedbackUpdate

_JAMMED = 1e-5  # the product of a run of short steps, at which restoration takes over
_MOST_PHASES = 8  # of restoration; four of them take a violation to the default tolerance


@dataclass
class BarrierState:
    """The product of the latest short steps, and the size of f at the start."""

    progress: float = 1.0
    scale: float = 1.0


class BarrierMethod(Method):
    """Takes Newton steps towards the central path, with a line search.

    Args:
        workspace: Owns the vectors.
        iterate: The iterate, measured by `check`.
        check: Holds the slacks and multipliers of both points, and Newton's equations.
        feedback: Solves the PDE, and opens and closes the loop.
        must_stop: Tells whether this rank has a reason to stop.
        wants_loop: Whether the barrier is used for the sake of the closed loop.
    """

    def __init__(
        self,
        workspace: Workspace,
        iterate: Iterate,
        check: BarrierCheck,
        feedback: FeedbackUpdate,
        must_stop: Callable[[], bool],
        *,
        wants_loop: bool,
    ) -> None:
        super().__init__(iterate, feedback, tightens=False)
        self._check, self._system, self._loop, self._wants_loop = check, check.system, feedback, wants_loop
        self._start = StartingPoint(workspace, check.system)
        self._parameter, self._damping = BarrierParameter(check.system), Damping()
        self._line_search = LineSearch(workspace, iterate, check.variables, check.system)
        self._of_sides, self._of_pde = ElasticRestoration(workspace, check.system), Restoration(workspace, must_stop)
        self.state, self._stall = BarrierState(), Stall()
        self._concluded: GainMeasures | None = None

    @property
    def _variables(self) -> PrimalDual:
        return self._check.variables[self.iterate.point]

    @property
    def _measures(self) -> GainMeasures:
        return cast(GainMeasures, self.iterate.measures)

    def start(self, x: np.ndarray, snapshot: Snapshot | None = None) -> None:
        iterate, point, variables = self.iterate, self.iterate.point, self._variables
        point.x.array[:] = x
        point.penalty.metric.hold_controls()  # so that v is the Newton correction, which the merit function measures
        fits = snapshot and snapshot.of_barrier and variables.fits(snapshot.vectors, **snapshot.parts["limits"])
        resumed = bool(fits) and self._resume(snapshot)
        solved = self._loop.begin(point, resumed=resumed, open_first=True)
        variables.pin_fixed_controls()
        if snapshot and resumed:
            variables.load(snapshot.vectors, **snapshot.parts["limits"])
            self._of_sides.apply_weight(variables)
            point.linearize()
        else:
            if not solved:
                self._restore_pde()
            self._centre()
            self._loop.close_under_barrier(point, wanted=self._wants_loop)
            self.state.scale = point.magnitude + variables.gap or 1.0
        iterate.begin(resumed=resumed)
        point.require_hessian()
        iterate.adapt()
        self._conclude(stalling=False)

    def step(self) -> Outcome:
        iterate, before = self.iterate, self._system.products
        with stage("Step"):
            direction = self._damping.convexified(self._direction)
        with stage("Trial point"):
            mu, convex = self._parameter.state.mu, not self._damping.state.value
            result = self._line_search.search(mu, direction)
            self.products, self.held_back = self._system.products - before, not convex
            self._damping.update(direction, result)
            if result.measures:
                iterate.accept(result.measures)
                iterate.adapt()
            recovered = self._safeguard(direction, result, convex=convex)
            strays = iterate.point.state_error > NEARLY_FEASIBLE * iterate.point.state_size
            setback = result.ratio < POOR and strays and not result.idle
            if self._loop.review(iterate, self._system.first_products, setback=setback):
                iterate.adapt()
        with stage("Step"):
            self._conclude(stalling=result.idle and not recovered)
        return "recovered" if recovered else "accepted" if result.measures else "rejected"

    def _direction(self, damping: float) -> Direction:
        def slope(direction: Direction) -> float:
            return self._line_search.merit(self._parameter.state.mu, direction).slope

        def solve(*, gauss_newton: bool) -> Direction:
            self._system.set_up(point, self._variables, damping, gauss_newton=gauss_newton)
            return self._parameter.direction(self._variables, self._measures, damping, slope)

        # Where f is curved in the state, Gauss–Newton's model is convex without the damping that shortens the step.
        point = self.iterate.point
        tracks = point.loop.shared.state.separable and anywhere(
            self._variables.sides.comm, point.loop.curvature.states.any()
        )
        if tracks and not point.penalty.structure.linear:
            with suppress(Indefinite):
                return solve(gauss_newton=False)
            return solve(gauss_newton=True)
        return solve(gauss_newton=False)

    def _conclude(self, *, stalling: bool) -> None:
        iterate = self.iterate
        iterate.state.radius = self._damping.radius
        if not self._of_sides.active and not (iterate.measures is self._concluded and iterate.measures.converged):
            measures = self._check.sharpen(iterate.point, self._measures, stalling=stalling)
            iterate.measures = self._concluded = measures.at_stall() if stalling else measures
            if iterate.measures.converged:
                self.ending = None
                cross_over(iterate.point, iterate.trial, self._check.variables, self._loop.newton, self._measures)

    def _safeguard(self, direction: Direction, result: SearchResult, *, convex: bool) -> bool:
        """Begin, steer or end restoration, or end the run. Tell whether the iterate has been put elsewhere."""
        point, state = self.iterate.point, self.state
        stalled = self._stall.observe(accepted=result.measures is not None, idle=result.idle)
        moved = result.length * (not result.idle)
        state.progress = 1.0 if moved >= SHORT else state.progress * (moved or SHORT**2)
        if self._of_sides.active:
            if stalled or (state.progress < _JAMMED and self._of_sides.state.phases >= _MOST_PHASES):
                return self._restore()
            if state.progress < _JAMMED:
                self._go_on(self._of_sides.recentre(self._variables))
                return True
            return self._steer(direction.energy + self._measures.offset, convex=convex)
        if point.objective < -DIVERGED * state.scale:
            self.ending = Ending(Status.UNBOUNDED)
        elif state.progress < _JAMMED and not (result.idle and self._measures.as_feasible_as_can_be):
            self._conclude(stalling=True)
            return not self._measures.converged and self._restore()
        elif stalled:
            self.ending = Ending(Status.STALLED)
        return False

    def _steer(self, error: float, *, convex: bool) -> bool:
        """Follow a step of restoration, after which f + ρΘ may still gain `error`."""
        point, variables, restoration = self.iterate.point, self._variables, self._of_sides
        progress = restoration.progress(
            variables, point.objective, error, convex=convex, linear=point.penalty.structure.linear
        )
        if progress is Progress.RESTORED or self._check.meets_sides(point):
            restoration.end(variables)
            self._go_on(self._parameter.state.mu)
            return True
        if progress is Progress.NEEDS_WEIGHT:
            restoration.raise_weight(variables)
            self._damping.state.value *= FACTOR
            self._go_on(FACTOR * self._parameter.state.mu)
        elif progress is Progress.STATIONARY:
            if restoration.leave_flat_limit(point, variables):
                return self._restore()
            worst = int(restoration.violations(variables, variables.distances).argmax())
            name, violation = variables.sides.names[worst], variables.relative_violations()[worst]
            cause = f"It is {name} that cannot be met, by a relative {violation:.2g}."
            self.ending = ending_of_restoration(self.iterate, stationary=True, violated=cause)
        return False

    def _restore(self) -> bool:
        """Solve the PDE, start s and λ afresh, and make the sides elastic if some are violated."""
        point, variables, restoration = self.iterate.point, self._variables, self._of_sides
        restoration.state.phases += 1
        if restoration.state.phases > _MOST_PHASES:
            self.ending = ending_of_restoration(self.iterate, stationary=False)
        restoration.end(variables)
        variables.clear()
        point.linearize()
        if not self._loop.solve_pde(point) and point.state_error > NEARLY_FEASIBLE * point.state_size:
            self._restore_pde()
        jammed, violated = variables.distances, not self._check.meets_sides(point)
        if not self.ending:
            self._centre()
        if violated and not self.ending:
            restoration.begin(variables, self._parameter.state.mu, jammed)
        self._go_on(self._parameter.state.mu)
        return True

    def _restore_pde(self) -> None:
        """Let the controls help where no state solves the PDE for them."""
        stationary = self._of_pde.apply(self.iterate.point)
        if not self._loop.solve_pde(self.iterate.point) and stationary:
            self.ending = ending_of_restoration(self.iterate, stationary=True)

    def _centre(self) -> None:
        """Give a point that is linearized with λ = 0 its first s, λ and μ, and linearize it again."""
        point = self.iterate.point
        mu, pushed = self._start.apply(point, self._variables)
        self._parameter.restart(mu)
        vars(self._damping.state).update(vars(DampingState()))
        point.linearize()
        if pushed and (point.loop.closed or not point.penalty.structure.linear):
            self._loop.solve_pde(point)

    def _go_on(self, mu: float) -> None:
        """Evaluate the iterate anew, and forget what belongs to the multipliers before."""
        self._parameter.restart(mu)
        self.state.progress, self._stall.idle, self._check.state.largest_energy = 1.0, 0, 0.0
        self.iterate.reevaluate()
        self.iterate.adapt()

    def duals(self) -> Duals:
        variables = self._variables
        multipliers = variables.multipliers + variables.absorbed(self.iterate.point.g_zero.array_r)
        bounds, limits = variables.sides.scatter(variables.sides.signs * multipliers)
        # A fixed control has no side, and its multiplier is all of its slope.
        on_x, on_limits = variables.sides.scatter(variables.stiffness)
        bounds = np.where(variables.sides.fixed, self.iterate.point.g_zero.array_r, bounds)
        return Duals(limits, bounds, (on_x + variables.sides.pinning, on_limits))

    def _states(self) -> dict[str, Any]:
        return super()._states() | {
            "model": self._system.model.state,
            "barrier": self.state,
            "parameter": self._parameter.state,
            "damping": self._damping.state,
            "restoration": self._of_sides.state,
            "stall": self._stall,
        }

    def snapshot(self) -> Snapshot:
        vectors, limits = self._variables.saved()
        return Snapshot(super().snapshot().parts | {"limits": limits}, vectors)
