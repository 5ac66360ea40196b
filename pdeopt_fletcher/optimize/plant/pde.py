"""Opening and closing the loop, and solving the PDE at the start."""

import contextlib
import warnings

import numpy as np

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.linalg.feedback.loop import Mode
from pdeopt_fletcher.linalg.feedback.softness import softness
from pdeopt_fletcher.linalg.state.failures import JACOBIAN, DivergedError, SingularError
from pdeopt_fletcher.optimize.acceptance.referee import Verdict
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.plant.base import Plant
from pdeopt_fletcher.optimize.plant.newton import StateNewton
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.penalty.point import PenaltyPoint

_NEWTON_STEPS = 100  # factorisations to solve the PDE at the start
_WIDE_COST = 3.0  # of a solve with a K of wider stencil, over one with J_u
SLOW = 20  # products of one step, times that cost, from which the other mode gets a trial
_TRIAL_AFTER = 4  # times as many end a step, if the other mode has not had one
_POOR_RATE = 8  # products for a digit: a gain that matches needs two
_SETBACKS = 3  # rejected steps, after which the mode changes


class PdePlant(Plant):
    """Starts on the PDE, and closes the loop where that pays. Its methods are collective.

    The matrices suggest a first mode. After that, the products that CG needs for a digit decide.

    Args:
        newton: Solves the PDE.
        tangent: The model, whose norm changes with the mode.
        feedback: "auto", "on" or "off".
        balanced: As for `Plant`.
    """

    def __init__(self, newton: StateNewton, tangent: Tangent, feedback: str, *, balanced: bool) -> None:
        super().__init__(balanced=balanced)
        self._newton, self._tangent, self._feedback = newton, tangent, feedback
        # A rate is the cost of a digit in that mode: 0 before a trial, and −1 if the mode is ruled out.
        self.scales |= {"loop": 0.0, "direct": 0.0, "open_rate": 0.0, "closed_rate": 0.0, "setbacks": 0.0}

    def _linearize(self, point: PenaltyPoint, *, resumed: bool) -> None:
        loops = point.loop.shared
        if resumed:
            loops.switch(Mode(int(self.scales["loop"])), give_up_multigrid=bool(self.scales["direct"]))
        point.linearize()
        if not resumed:
            self._choose_first_mode(point)
        self._limit_products(point)

    def _choose_first_mode(self, point: PenaltyPoint) -> None:
        loop = point.loop
        if self._feedback == "off":
            point.state_solver  # noqa: B018  (sets it up: a singular start is an error)
            self._solve_pde(point)
            return
        soft, singular = softness(loop)
        modes = [Mode.OPEN, Mode.MATCHED, Mode.LIFTING]
        if soft:
            modes = [Mode.LIFTING, Mode.OPEN]
        elif self._is_promising(point):
            modes = [Mode.MATCHED, Mode.LIFTING, Mode.OPEN]
        self._first_that_works(point, modes)
        if loop.closed and (soft or modes[0] is Mode.OPEN):
            self.scales["open_rate"] = -1
            if (singular or not soft) and point.penalty.problem.comm.rank == 0:
                warnings.warn(
                    f"{JACOBIAN} is singular at the start. The control makes up for that, "
                    "but check that no boundary condition is missing",
                    stacklevel=2,
                )
        solved = self._solve_pde(point)
        if not loop.closed and (self._feedback == "on" or not solved) and loop.strength(Mode.MATCHED):
            self._first_that_works(point, [Mode.MATCHED, Mode.OPEN])
            if loop.closed and not solved and self._solve_pde(point):
                self.scales["open_rate"] = -1

    def _is_promising(self, point: PenaltyPoint) -> bool:
        """Tell whether to start closed. The gain for a coefficient means little before the PDE is solved."""
        loop, state = point.loop, point.loop.shared.state
        if not (state.constant_control_jacobian and (state.constant_regularizer or self._feedback == "on")):
            return False
        cheap = loop.is_nodal(Mode.MATCHED) or not state.linear_in_state or self._feedback == "on"
        return loop.strength(Mode.MATCHED) > (0 if cheap else 1)

    def _first_that_works(self, point: PenaltyPoint, modes: list[Mode]) -> None:
        for mode in modes:
            point.loop.shared.switch(mode)
            with contextlib.suppress(*(() if mode is modes[-1] else (SingularError, DivergedError))):
                point.state_solver  # noqa: B018  (sets it up)
                return

    def _solve_pde(self, point: PenaltyPoint) -> bool:
        """If that fails, the start stays: the penalty needs no feasible point."""
        start = point.x.array_r.copy()
        with contextlib.suppress(EvaluationError):
            if self._newton.solve(point, _NEWTON_STEPS):
                point.linearize(c_known=True)
                point.state_solver  # noqa: B018
                return True
        point.x.array[:] = start
        point.linearize()
        return False

    def _rates(self, point: PenaltyPoint) -> tuple[str, str]:
        """Name the rates of the present mode and of the other."""
        return ("closed_rate", "open_rate") if point.loop.closed else ("open_rate", "closed_rate")

    def _cost(self, point: PenaltyPoint, *, closed: bool) -> float:
        return _WIDE_COST if closed and not point.loop.is_nodal(Mode.MATCHED) else 1.0

    def _limit_products(self, point: PenaltyPoint) -> None:
        """Cut a slow step short if the open loop has not had its trial, or is having it."""
        trying = not self.scales["open_rate"] and (point.loop.closed or self.scales["closed_rate"] > 0)
        self._tangent.most = _TRIAL_AFTER * SLOW if trying and self._feedback == "auto" else None

    def review(self, iterate: Iterate, proposal: Proposal, verdict: Verdict) -> None:
        scales, point = self.scales, iterate.point
        own, other = self._rates(point)
        scales["setbacks"] += not (verdict.accepted or verdict.idle)
        troubled, mode = scales["setbacks"] >= _SETBACKS, point.loop.shared.mode
        if troubled and mode is Mode.MATCHED and scales[other] <= 0 and self._strays(iterate):
            self._switch(iterate, Mode.LIFTING)  # a weak gain only moves a fold a little
            return
        if self._feedback != "auto" or scales[other] < 0:
            return
        scales[own] = self._cost(point, closed=point.loop.closed) * self._tangent.rate or scales[own]
        self._limit_products(point)
        # Rejected steps are blamed on a loop that was closed for speed, or on an open one that strays from the PDE.
        if troubled and (
            scales[other] > 0 if point.loop.closed else self._strays(iterate) and point.loop.strength(Mode.MATCHED)
        ):
            scales[own] = -1
        elif proposal.products < SLOW or not self._is_faster(point, proposal.products):
            return
        if not self._switch(iterate, Mode.OPEN if point.loop.closed else Mode.MATCHED):
            scales[other] = -1

    @staticmethod
    def _strays(iterate: Iterate) -> bool:
        return not (iterate.point.loop.shared.state.linear_in_state or iterate.nearly_feasible)

    def _switch(self, iterate: Iterate, mode: Mode) -> bool:
        """Go on in another mode, and tell whether its matrix can be solved with."""
        point, self.scales["setbacks"] = iterate.point, 0
        self._tangent.forget()
        self._first_that_works(point, [mode, point.loop.shared.mode])
        point.guess_multipliers(None)
        self._balance(point, anew=True)
        iterate.restart()
        self._limit_products(point)
        return point.loop.shared.mode is mode

    def _is_faster(self, point: PenaltyPoint, products: int) -> bool:
        """Tell whether the other mode is known to be faster, or deserves a trial."""
        own, other = (self.scales[name] for name in self._rates(point))
        if other:
            return 1.5 * other < own
        if point.loop.closed:
            return own > _POOR_RATE * self._cost(point, closed=True)
        # The gain matches row sums, which say little of the smooth modes of a stiffness matrix.
        hopeful = self._tangent.region.regularizer.is_local and point.loop.strength(Mode.MATCHED) > 1
        return hopeful and products >= SLOW * self._cost(point, closed=True)

    def remember(self, point: PenaltyPoint) -> None:
        loops = point.loop.shared
        self.scales |= {"loop": loops.mode, "direct": loops.solvers.gave_up_multigrid}

    def resume(self, point: PenaltyPoint, saved: dict[str, float], vectors: list[np.ndarray]) -> bool:
        closed = bool(saved.get("loop"))
        return "loop" in saved and not saved.get("interior") and not (closed and self._feedback == "off")
