"""Mehrotra's predictor and corrector, damped where the model is not to be trusted."""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.interior.barrier import Barrier, Sides
from pdeopt_fletcher.optimize.interior.newton import Direction, Indefinite, NewtonSystem
from pdeopt_fletcher.optimize.measures.judge import Measures
from pdeopt_fletcher.optimize.measures.state import GainMeasures
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.penalty.point import PenaltyPoint, noise_level

_PREDICTOR, _CORRECTOR = 0.2, 0.02  # reductions asked of CG
_OVERSHOOT = 1.3  # of the step at which the first side would be reached; the few that pass are stopped one by one
_KEEP = 0.01  # of a slack or a multiplier, at least
_CENTRALITY = 0.1  # the least s λ, over its mean
_FASTEST = 1e-4  # the least factor on the gap
_HOLD = 30.0  # the least gap, over the gain that the damping holds back
_TRUSTED = 0.2  # a predictor that gets so far has a second-order term of some worth
_LANDINGS = 2  # tries, as a landing disturbs an ill-conditioned problem
_ATTEMPTS = 5  # at a step that is not uphill
UPHILL = 0.3  # of the gap: by how much the barrier function may rise
_UP, _DOWN = 2.0, 4.0  # factors on δ
_RELIEF = 1.4  # the factor by which it falls after a poor step, and by which that factor then grows
_MOST_RAISES = 60


class InteriorStep:
    """Proposes x, s and λ. It is its own radius rule: the radius is 1/δ. Its methods are collective.

    Attributes:
        model_change: After `propose`, the change of φ that the model predicts, for fixed λ.
        expected: The a that it predicts.
        barrier_decrease: The decrease of φ with the logarithmic barrier that it predicts, round-off allowed for.
    """

    def __init__(
        self,
        workspace: Workspace,
        sides: Sides,
        tangent: Tangent,
        system: NewtonSystem,
        barriers: dict[PenaltyPoint, Barrier],
    ) -> None:
        self._comm, self._sides, self.system, self._barriers = workspace.comm, sides, system, barriers
        self.scales = tangent.scales
        # "longest" is the fraction of a step that may be taken.
        self.scales |= {"longest": 1.0, "landings": 0.0, "rejected": 0.0, "relief": _DOWN}
        # Even the small move onto a bound would upset an active bound on the state, or a limit.
        self._may_land = not anywhere(self._comm, not sides.on_control.all())
        self.target = workspace.vector(CONSTRAINTS)
        self._move, self._curved = workspace.vectors(VARIABLES, 2)

    def prepare(self, point: PenaltyPoint) -> float:
        return math.inf

    def confirm(self, point: PenaltyPoint, measures: Measures, *, stalling: bool) -> Measures:
        """Solve Newton's equations to the end, where only the bound on the dual residual denies success."""
        assert isinstance(measures, GainMeasures)
        if measures.error <= 1 or not (stalling or measures.after(0.0, 0.0).error <= 1):
            return measures
        try:
            self.system.set_up(point, self._barriers[point], 0.0)
            return measures.sharpened(*self.system.gain(0.5 * measures.goal))
        except Indefinite:
            # The test is of first order, and a bound on the gain means nothing without convexity.
            return replace(measures, flattest=1.0).after(0.0, measures.residual)

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        assert isinstance(measures, GainMeasures)
        before, damping, longest = self.system.products, 1 / radius, self.scales["longest"]
        self._feasible = measures.infeasibility <= 1e-4
        for attempt in range(_ATTEMPTS):
            direction = self._convexified(point, measures, damping, second_order=not attempt)
            decrease = self._take(point, direction, longest, measures, out)
            # A corrector or a projection can turn a direction uphill, which shows without a solve of the PDE.
            if self.barrier_decrease >= -UPHILL * self._barriers[point].gap:
                break
            damping, longest = _DOWN * self._damping, longest / 2 if attempt else longest
        return Proposal(decrease, -2 * decrease, math.sqrt(self._square), self.system.products - before)

    def _take(
        self, point: PenaltyPoint, direction: Direction, longest: float, measures: GainMeasures, out: PETSc.Vec
    ) -> float:
        """Set the trial point's x, s and λ from a direction, and return the decrease of Newton's model."""
        barrier, system, sides = self._barriers[point], self.system, self._sides
        (following,) = (other for other in self._barriers.values() if other is not barrier)
        primal, dual = self._lengths(barrier, direction)
        if self._damping and primal < 1 and not point.loop.closed:
            # Far from a solution of a nonconvex problem, many controls head for their bounds at once.
            direction = system.projected(direction)
            primal, dual = self._lengths(barrier, direction)[0], 1.0
        primal, dual = (min(_OVERSHOOT * length, longest) for length in (primal, dual))
        self._advance(barrier, following, primal * direction.slacks, dual * direction.multipliers, measures.allowance)
        step = primal * (direction.tangent - point.v.array_r)
        out.array[:] = point.x.array_r + step
        following.settle(out.array, _KEEP * barrier.slacks)
        self.target.axpby(1 - primal, 0, point.c)
        change = barrier.change(step)
        self.expected = barrier.distances + change
        normal = self._predict(point, direction, primal)
        self._square, self._energy = primal**2 * system.square(direction), primal**2 * direction.energy
        growth = np.log(
            np.divide(following.planned_slacks, barrier.slacks, out=np.ones(change.size), where=sides.inequality)
        )
        prices = 2 * np.maximum(np.abs(barrier.multipliers), np.abs(barrier.multipliers + direction.multipliers))
        restored = primal * prices * np.abs(barrier.distances - barrier.slacks)
        (sides_share,) = sides.sums(self._mu * sides.weights * growth + restored - barrier.multipliers * change)
        self.barrier_decrease = sides_share - self.model_change + abs(normal) + measures.noise + noise_level(point)
        return direction.energy * primal * (1 - primal / 2) + abs(normal)

    def _convexified(
        self, point: PenaltyPoint, measures: GainMeasures, damping: float, *, second_order: bool
    ) -> Direction:
        """Raise δ until CG meets no negative curvature."""
        barrier = self._barriers[point]
        for _ in range(_MOST_RAISES):
            self._damping = damping
            self.system.set_up(point, barrier, damping)
            try:
                return self._direction(barrier, measures, second_order)
            except Indefinite as failure:
                damping = _UP * (damping + abs(failure.curvature)) or self.system.least_damping(measures.energy)
        raise EvaluationError("no damping makes the model convex")

    def _direction(self, barrier: Barrier, measures: GainMeasures, second_order: bool) -> Direction:
        sides, system, gap = self._sides, self.system, barrier.gap
        self._mu = 0.0
        if not gap:
            return system.solve(np.zeros(barrier.slacks.size), min(_CORRECTOR, math.sqrt(measures.optimality)))
        predictor = system.solve(np.zeros(barrier.slacks.size), _PREDICTOR)
        primal, dual = (min(length, 1.0) for length in self._lengths(barrier, predictor))
        products = (barrier.slacks + primal * predictor.slacks) * (barrier.multipliers + dual * predictor.multipliers)
        factor = max((sides.sums(products)[0] / gap) ** 3, _FASTEST)
        # The gap must not run ahead of the other errors, nor far beyond success.
        held_back = _HOLD * self._damping * system.square(predictor) + measures.unsolved
        self._mu = min(max(factor * gap, held_back, 0.02 * measures.allowance), gap) / sides.total_weight
        trust = second_order * (1 if min(primal, dual) > _TRUSTED else primal * dual)
        return system.solve(self._mu * sides.weights - trust * predictor.slacks * predictor.multipliers, _CORRECTOR)

    def _lengths(self, barrier: Barrier, direction: Direction) -> tuple[float, float]:
        """Return the steps at which the first slack and the first multiplier would vanish."""
        keep = self._sides.inequality
        pairs = (direction.slacks, barrier.slacks), (direction.multipliers, barrier.multipliers)
        primal, dual = maxima(self._comm, *((-change[keep] / old[keep]).max(initial=1e-9) for change, old in pairs))
        return 1 / primal, 1 / dual

    def _advance(
        self, old: Barrier, new: Barrier, slacks: np.ndarray, multipliers: np.ndarray, allowance: float
    ) -> None:
        """Set the trial point's s and λ from their changes, and keep each pair from getting far ahead of the rest."""
        sides = self._sides
        slacks, multipliers = np.maximum(old.slacks + slacks, _KEEP * old.slacks), old.multipliers + multipliers
        least = _KEEP * old.multipliers
        gap = min(sides.sums(slacks * np.maximum(multipliers, least))[0], old.gap)
        least = np.maximum(least, _CENTRALITY * gap / (sides.total_weight or 1.0) * sides.weights / slacks)
        new.planned_slacks = slacks
        new.multipliers = np.where(sides.inequality, np.maximum(multipliers, least), multipliers)
        # At the end, a control whose slack falls much faster than its multiplier goes onto its bound.
        vanishing = (slacks * old.multipliers < 0.3 * old.slacks * new.multipliers) | (old.distances <= 0)
        landing = self._may_land and gap <= allowance and self.scales["landings"] < _LANDINGS
        self.scales["landings"] += landing
        new.landed = vanishing & landing

    def _predict(self, point: PenaltyPoint, direction: Direction, length: float) -> float:
        """Set `model_change`, and return the decrease along v."""
        self._move.array[:] = move = length * direction.tangent
        point.derivatives.hessian(self._move, self._curved)
        slope, curvature = sums(self._comm, point.gradient.array_r @ move, self._curved.array_r @ move)
        normal = 0.0 if point.on_constraints else point.rate_along_v() * length * (1 - length / 2)
        self.model_change = slope + curvature / 2 - normal
        if length < 1 and not (point.on_constraints or point.penalty.structure.linear):
            point.refine()
            point.bend(self._curved)
            self._move.axpy(-length, point.v)
            self.model_change += (1 - length) * self._curved.dot(self._move)
        return normal

    def next(self, radius: float, step: Proposal, actual: float, ratio: float, *, accepted: bool) -> float:
        """Return 1/δ after a step. A poor one raises δ to about the curvature that the model has missed."""
        damping, scales = self._damping, self.scales
        if ratio < 0.25 and self._square:
            missed = min(step.decrease - actual, 2 * self._energy) / self._square
            damping, scales["relief"] = max(_UP * damping, missed), _RELIEF
        elif ratio > 0.75:
            # Falling at the full rate would lead straight to the δ that has just failed.
            damping, scales["relief"] = damping / scales["relief"], min(_RELIEF * scales["relief"], _DOWN)
        # δ does not shorten the way back to the constraints.
        shorter = not accepted and (scales["rejected"] or not self._feasible)
        scales["longest"] = scales["longest"] / 2 if shorter else min(2 * scales["longest"], 1.0)
        scales["rejected"] = float(not accepted)
        return 1 / damping if damping > 1e-300 else math.inf
