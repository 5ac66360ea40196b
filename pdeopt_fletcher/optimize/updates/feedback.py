"""Whether the loop is closed. The cheaper mode is taken, by a count of what a step costs in solves with J_u.

The matrices suggest the first mode. After that, the products that CG needs for a digit decide.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import warn
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.feedback.loop import Mode
from pdeopt_fletcher.linalg.feedback.softness import softness
from pdeopt_fletcher.linalg.state.failures import JACOBIAN, DivergedError, SingularError
from pdeopt_fletcher.optimize.globalization.pseudo_transient import PseudoTransient
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel
from pdeopt_fletcher.optimize.steps.state_newton import StateNewton
from pdeopt_fletcher.penalty.point import PenaltyPoint

_MATCHED_PRODUCTS = 8  # of a step whose preconditioner matches: two for a digit
_TRIAL = 2.5  # a step that costs so many times the best that the other mode could do earns that mode a trial
_PATIENCE = 4  # times as much ends a step, so that the trial can come
_CUT_AT = round(_PATIENCE * _TRIAL * _MATCHED_PRODUCTS)
_HYSTERESIS = 1.5  # between two rates that have been measured, which scatter
_BARRIER_STEPS = 5  # for each projected step that they replace
_SETBACKS = 3  # rejected steps, after which the mode is blamed for them


@dataclass
class FeedbackState:
    """The mode, and what is known of both.

    Attributes:
        gave_up_multigrid: Whether the state solver has.
        open_rate: The products for a digit, once the open loop has been tried.
        closed_rate: Likewise.
        settled: Whether the other mode is ruled out.
        setbacks: Rejected steps in this mode.
    """

    mode: int = Mode.OPEN
    gave_up_multigrid: bool = False
    open_rate: float | None = None
    closed_rate: float | None = None
    settled: bool = False
    setbacks: int = 0


class FeedbackUpdate:
    """Starts on the PDE, and closes the loop where that pays. Its methods are collective.

    Args:
        workspace: Lends the vectors.
        must_stop: Tells whether this rank has a reason to stop.
        model: Its norm changes with the mode.
        choice: "auto", "on", "off", or "needed" to close the loop for a singular J_u alone.
        projected: Whether steps are projected onto bounds, which feedback would take the controls out of.

    Attributes:
        needs_barrier: Set in place of closing the loop, if steps are projected.
    """

    def __init__(
        self,
        workspace: Workspace,
        must_stop: Callable[[], bool],
        model: ReducedModel,
        choice: str,
        *,
        projected: bool = False,
    ) -> None:
        self.newton, self._continuation = StateNewton(workspace, must_stop), PseudoTransient(workspace, must_stop)
        self._model, self._choice, self._projected = model, choice, projected
        self.state, self.needs_barrier = FeedbackState(), False

    def can_resume(self, saved: dict[str, Any] | None) -> bool:
        """Tell whether a run may go on in the mode of a saved state."""
        return saved is not None and not (saved["mode"] and (self._choice == "off" or self._projected))

    def note_solvers(self, point: PenaltyPoint) -> None:
        """Bring the state up to date with the solvers."""
        self.state.gave_up_multigrid = point.loop.shared.solvers.gave_up_multigrid

    def begin(self, point: PenaltyPoint, *, resumed: bool, open_first: bool = False) -> bool:
        """Linearize the first point, in the first mode. Unless resumed, solve the PDE, and tell whether that worked."""
        if resumed:
            point.loop.shared.switch(Mode(self.state.mode), give_up_multigrid=self.state.gave_up_multigrid)
        point.linearize()
        solved = resumed or self._start(point, open_first=open_first)
        self._limit_products(point)
        return solved

    def _start(self, point: PenaltyPoint, *, open_first: bool) -> bool:
        loop = point.loop
        soft, singular = softness(loop) if self._choice != "off" else (False, False)
        modes = [Mode.OPEN] if self._choice == "off" else [Mode.OPEN, Mode.MATCHED, Mode.LIFTING]
        if soft:
            modes = [Mode.LIFTING, Mode.OPEN]
        elif not open_first and loop.shared.state.constant_regularizer and self._is_promising(point):
            modes = [Mode.MATCHED, Mode.LIFTING, Mode.OPEN]
        if not self._select(point, modes):
            return False
        if loop.closed and (soft or modes[0] is Mode.OPEN):
            self.state.settled = True
            if (singular or not soft) and self._choice != "needed":
                warn(
                    point.penalty.problem.comm,
                    f"{JACOBIAN} is singular at the start. The control makes up for that, "
                    "but check that no boundary condition is missing",
                )
        solved = self.solve_pde(point)
        wanted = self._choice != "off" and (not solved or (self._choice == "on" and not open_first))
        if wanted and not loop.closed and loop.strength(Mode.MATCHED):
            self._select(point, [Mode.MATCHED, Mode.OPEN])
            if loop.closed and not solved:
                solved = self.state.settled = self.solve_pde(point)
        return solved

    def close_under_barrier(self, point: PenaltyPoint, *, wanted: bool) -> None:
        """Close the loop of a linearized point if that is promising, now that the gain can follow the barrier."""
        loop, may = point.loop, self._choice in ("auto", "on") and not point.loop.closed
        if may and (wanted or self._choice == "on" or self._is_promising(point)) and loop.strength(Mode.MATCHED):
            self._select(point, [Mode.MATCHED, Mode.OPEN])
        self._limit_products(point)

    def solve_pde(self, point: PenaltyPoint) -> bool:
        """Solve for the state of a linearized point. If that fails, it stays: φ needs no feasible point."""
        start = point.x.array_r.copy()
        with contextlib.suppress(EvaluationError):
            solved = self.newton.solve(point)
            if not (solved or point.loop.closed):
                point.x.array[:] = start
                point.linearize()
                solved = self._continuation.relax(point) and self.newton.solve(point)
            if solved:
                point.linearize(c_known=True)
                point.state_solver  # noqa: B018  (sets it up)
                return True
        point.x.array[:] = start
        point.linearize()
        return False

    def _select(self, point: PenaltyPoint, modes: list[Mode]) -> bool:
        """Take the first mode whose matrix can be solved with. Return False if that needs the barrier."""
        for mode in modes:
            self.needs_barrier = self._projected and mode is not Mode.OPEN
            if self.needs_barrier:
                break
            self.state.mode = mode
            point.loop.shared.switch(mode)
            with contextlib.suppress(*(() if mode is modes[-1] else (SingularError, DivergedError))):
                point.state_solver  # noqa: B018  (sets it up)
                break
        return not self.needs_barrier

    def _cost(self, point: PenaltyPoint, products: float, *, closed: bool) -> float:
        """Return what a step of so many products costs in a mode, beyond a factorisation of J_u."""
        if not closed:
            return 2 * products
        price = point.loop.price(Mode.MATCHED)
        return (price.set_up + 2 * products * price.solve) * (_BARRIER_STEPS if self._projected else 1)

    def _is_promising(self, point: PenaltyPoint) -> bool:
        """Tell whether to start closed. The gain for a coefficient means little before the PDE is solved."""
        state = point.loop.shared.state
        if self._choice not in ("auto", "on") or not state.constant_control_jacobian:
            return False
        if not point.loop.strength(Mode.MATCHED) or self._choice == "on":
            return point.loop.strength(Mode.MATCHED) > 0
        closed = self._cost(point, _MATCHED_PRODUCTS, closed=True)
        return closed < self._cost(point, _open_products(point), closed=False)

    def _limit_products(self, point: PenaltyPoint) -> None:
        """Cut a slow step short if the open loop has not had its trial, or is having it."""
        state = self.state
        untried = state.open_rate is None and self._choice == "auto" and not state.settled
        trying = untried and (_open_products(point) < _PATIENCE * _CUT_AT if point.loop.closed else state.closed_rate)
        self._model.most = _CUT_AT if trying else None

    def review(self, iterate: Iterate, products: int, *, setback: bool) -> bool:
        """Take note of a step, and tell whether the iterate has been evaluated in another mode."""
        state, point, closed = self.state, iterate.point, iterate.point.loop.closed
        state.setbacks += setback
        on_trial = closed and state.open_rate is not None and not state.settled
        troubled = state.setbacks >= _SETBACKS
        strays = troubled and not (point.loop.shared.state.linear_in_state or iterate.measures.nearly_feasible)
        if strays and state.mode == Mode.MATCHED and not on_trial:
            return self._switch(iterate, Mode.LIFTING)  # a weak gain only moves a fold a little
        if self._choice != "auto" or state.settled:
            return False
        if rate := self._model.rate:
            state.open_rate, state.closed_rate = (state.open_rate, rate) if closed else (rate, state.closed_rate)
        self._limit_products(point)
        # Rejected steps are blamed on a loop that was closed for speed, or on an open one that strays from the PDE.
        blamed = (troubled and on_trial) or (strays and not closed and point.loop.strength(Mode.MATCHED) > 0)
        if not (blamed or self._is_slower(point, products)):
            if rate and state.open_rate and state.closed_rate:  # the trial is won, and the other rate will go stale
                state.open_rate, state.closed_rate = (math.inf, rate) if closed else (rate, math.inf)
            return False
        returning = state.closed_rate is not None and state.open_rate is not None
        switched = self._switch(iterate, Mode.OPEN if closed else Mode.MATCHED)
        state.settled = blamed or returning or point.loop.closed == closed
        self._limit_products(iterate.point)
        return switched

    def _is_slower(self, point: PenaltyPoint, products: int) -> bool:
        """Tell whether the other mode is known to be cheaper, or deserves a trial."""
        closed, rates = point.loop.closed, (self.state.open_rate, self.state.closed_rate)
        own, other = rates[closed], rates[not closed]
        if products < _TRIAL * _MATCHED_PRODUCTS:
            return False
        if other:
            there = self._cost(point, products * other / (own or other), closed=not closed)
            return _HYSTERESIS * there < self._cost(point, products, closed=closed)
        if closed:
            return (own or 0) > _MATCHED_PRODUCTS and _open_products(point) < _PATIENCE * products
        # The gain matches row sums, which say little of the smooth modes of a stiffness matrix.
        hopeful = self._model.region.regularizer.is_local and point.loop.strength(Mode.MATCHED) > 1
        best = self._cost(point, _MATCHED_PRODUCTS, closed=True) if hopeful else math.inf
        return self._cost(point, products, closed=False) >= _TRIAL * best

    def _switch(self, iterate: Iterate, mode: Mode) -> bool:
        point, self.state.setbacks = iterate.point, 0
        if not self._select(point, [mode, point.loop.shared.mode]):
            return False
        self._model.forget()
        point.guess_multipliers(None)
        iterate.balance(anew=True)
        iterate.reevaluate()
        return True


def _open_products(point: PenaltyPoint) -> float:
    """Guess the products of a step in the open loop, from the strength s of the gain.

    R⁻¹ZᵀHZ then has the eigenvalues 1 + s²/k^(4/d). CG removes the largest one by one, and converges on the rest.
    """
    dimension = point.loop.shared.state.dimension
    return _MATCHED_PRODUCTS + 2 * point.loop.strength(Mode.MATCHED) ** (dimension / (dimension + 2))
