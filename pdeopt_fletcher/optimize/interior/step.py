"""Mehrotra's predictor and corrector, damped where the model is not to be trusted."""

import math

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.interior.barrier import Barrier, Sides
from pdeopt_fletcher.optimize.interior.newton import Direction, Indefinite, NewtonSystem
from pdeopt_fletcher.optimize.measures.judge import Measures
from pdeopt_fletcher.optimize.measures.state import GainMeasures
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.penalty.point import PenaltyPoint

_PREDICTOR, _CORRECTOR = 0.2, 0.02  # reductions asked of CG
_OVERSHOOT = 1.3  # of the step at which the first side would be reached; the few that pass are stopped one by one
_KEEP = 0.01  # of a slack or a multiplier, at least
_CENTRALITY = 0.1  # the least s λ, over its mean
_FASTEST = 1e-4  # the least factor on the gap
_HOLD = 0.1  # the least gap, over the gain that the damping holds back
_TRUSTED = 0.2  # a predictor of a damped model that gets so far has a second-order term of some worth
_UP, _DOWN = 2.0, 4.0  # factors on δ


class InteriorStep:
    """Proposes x, s and λ. It is its own radius rule: the radius is 1/δ. Its methods are collective.

    Attributes:
        model_change: After `propose`, the change of φ that the model predicts, for fixed λ.
        expected: And the a that it predicts.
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
        self.scales["longest"] = 1.0  # the fraction of a step that may be taken
        self.target = workspace.vector(CONSTRAINTS)
        self._move, self._curved = workspace.vectors(VARIABLES, 2)

    def prepare(self, point: PenaltyPoint) -> float:
        return math.inf

    def confirm(self, point: PenaltyPoint, measures: Measures, *, stalling: bool) -> Measures:
        return measures

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        assert isinstance(measures, GainMeasures)
        barrier, system, before = self._barriers[point], self.system, self.system.products
        (following,) = (other for other in self._barriers.values() if other is not barrier)
        direction = self._convexified(point, barrier, measures, 1 / radius)
        primal, dual = self._lengths(barrier, direction)
        if self._damping and primal < 1 and not point.loop.closed:
            # Far from a solution of a nonconvex problem, many controls head for their bounds at once.
            direction = system.projected(direction)
            primal, dual = self._lengths(barrier, direction)[0], 1.0
        primal, dual = (min(_OVERSHOOT * length, self.scales["longest"]) for length in (primal, dual))
        self._advance(barrier, following, primal * direction.slacks, dual * direction.multipliers, measures.allowance)
        step = primal * (direction.tangent - point.v.array_r)
        out.array[:] = point.x.array_r + step
        following.settle(out.array, _KEEP * barrier.slacks)
        self.target.axpby(1 - primal, 0, point.c)
        self.expected = barrier.distances + barrier.change(step)
        normal = self._predict(point, direction, primal)
        self._square, self._energy = primal**2 * system.square(direction), primal**2 * direction.energy
        decrease = direction.energy * primal * (1 - primal / 2) + abs(normal)
        return Proposal(decrease, -2 * decrease, math.sqrt(self._square), system.products - before)

    def _convexified(self, point: PenaltyPoint, barrier: Barrier, measures: GainMeasures, damping: float) -> Direction:
        """Raise δ until CG meets no negative curvature."""
        while True:
            self._damping = damping
            self.system.set_up(point, barrier, damping)
            try:
                return self._direction(barrier, measures)
            except Indefinite as failure:
                damping = _UP * (damping - failure.curvature) or self.system.least_damping(measures.energy)

    def _direction(self, barrier: Barrier, measures: GainMeasures) -> Direction:
        sides, system, gap = self._sides, self.system, barrier.gap
        if not gap:
            return system.solve(np.zeros(barrier.slacks.size), min(_CORRECTOR, math.sqrt(measures.optimality)))
        predictor = system.solve(np.zeros(barrier.slacks.size), _PREDICTOR)
        primal, dual = (min(length, 1.0) for length in self._lengths(barrier, predictor))
        products = (barrier.slacks + primal * predictor.slacks) * (barrier.multipliers + dual * predictor.multipliers)
        factor = max((sides.sums(products)[0] / gap) ** 3, _FASTEST)
        held_back = _HOLD * self._damping * system.square(predictor)
        mu = min(max(factor * gap, held_back, 0.02 * measures.allowance), gap) / sides.total_weight
        trust = 1 if min(primal, dual) > _TRUSTED or not self._damping else primal * dual
        return system.solve(mu * sides.weights - trust * predictor.slacks * predictor.multipliers, _CORRECTOR)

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
        (gap,) = sides.sums(slacks * np.maximum(multipliers, least))
        least = np.maximum(least, _CENTRALITY * gap / (sides.total_weight or 1.0) * sides.weights / slacks)
        new.planned_slacks, new.multipliers = (
            slacks,
            np.where(sides.inequality, np.maximum(multipliers, least), multipliers),
        )
        # At the end, a control whose slack falls much faster than its multiplier goes onto its bound.
        vanishing = (slacks * old.multipliers < 0.3 * old.slacks * new.multipliers) | (old.distances <= 0)
        new.landed = sides.on_control & vanishing & (gap <= allowance)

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
            damping = max((_UP if accepted else _DOWN) * damping, missed)
        elif ratio > 0.75:
            damping /= _DOWN
        # δ does not shorten the way back to the constraints.
        scales["longest"] = min(2 * scales["longest"], 1.0) if accepted else scales["longest"] / 2
        return 1 / damping if damping > 1e-300 else math.inf
