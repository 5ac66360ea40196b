"""The starting point: first slacks and multipliers, on the central path and in the problem's own units."""

import math

import numpy as np

from pdeopt_fletcher.core.model import CONTROLS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual, Sides, quotient
from pdeopt_fletcher.optimize.barrier.newton import NewtonSystem
from pdeopt_fletcher.penalty.point import PenaltyPoint

_INSIDE = 0.1  # of its range, or of its likely move: how far a control starts from a bound
_LEAST_GAIN = 1e-4  # of |g|ᵀ|x|: one probe may see stiff modes only, and too small a μ keeps the first active set
_UNEVEN = 1e-3  # of λ; or round-off would choose the way down from a symmetric saddle, and runs would not repeat


class StartingPoint:
    """Probes how far each side is likely to move and what that is worth, by two steepest-descent steps. Collective."""

    def __init__(self, workspace: Workspace, system: NewtonSystem) -> None:
        self._comm, self._borrow, self._model, self._system = workspace.comm, workspace.borrow, system.model, system

    def apply(self, point: PenaltyPoint, variables: PrimalDual) -> tuple[float, bool]:
        """Set s and λ, and move the controls inside. Return μ, and whether they have moved.

        The point must be linearized with λ = 0, and needs linearizing after.
        """
        sides, a, m = variables.sides, variables.distances, point.penalty.structure.constraints
        point.guess_multipliers(None)
        point.solve_least_norm()
        point.differentiate()
        point.require_hessian()
        self._model.forget()
        self._model.measure(point)
        (gain, moves), (cost, repairs) = self._descend(point, variables), self._repair(point, variables)
        self._model.forget()
        lengths = _typical(sides, moves + repairs, otherwise=_typical(sides, a, otherwise=1.0))
        lengths = np.minimum(lengths, sides.ranges) * np.where(sides.on_control, _INSIDE, 1.0)
        # Equal bounds on a state have no range, and no interior either.
        lengths = np.where(lengths > 0, lengths, _typical(sides, moves + repairs, otherwise=1.0))
        push = variables.transpose(np.maximum(lengths - a, 0) * sides.on_control)
        slacks = np.where(sides.on_control, a + variables.change(push), np.maximum(np.abs(a), lengths))
        if pushed := anywhere(self._comm, push.any()):
            point.x.array[:] += push if point.loop.closed else self._system.lift(point, push[m:])
        mu = (gain + cost or point.magnitude or 1.0) / (sides.total_weight or 1.0)
        variables.slacks = slacks * sides.inequality
        with self._borrow(VARIABLES) as (layout,):
            unevenness = _UNEVEN * sides.pick(noise(layout), np.zeros(sides.limit_count))
        variables.multipliers = quotient(mu * sides.weights * (1 + unevenness), variables.slacks)
        return mu, pushed

    def _steepest(self, point: PenaltyPoint, gradient: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the direction of descent for a reduced gradient, with its slope and its curvature."""
        with self._borrow(CONTROLS, CONTROLS, VARIABLES, VARIABLES) as (right, reduced, move, curved):
            right.array[:] = -gradient
            self._model.region.precondition(right, reduced)
            self._model.null_space.lift(point, reduced, move)
            point.derivatives.hessian(move, curved)
            return move.array_r.copy(), right.dot(reduced), abs(move.dot(curved))

    def _repair(self, point: PenaltyPoint, variables: PrimalDual) -> tuple[float, np.ndarray]:
        """Return what a step that removes the violation would cost f, and how far it would move each side."""
        sides, a = variables.sides, variables.distances
        violations = np.copysign(sides.violations(a), a)
        pulls = sides.shares * violations / _typical(sides, violations, otherwise=1.0) ** 2
        if not (violation := sides.sums(pulls * violations)[0]):
            return 0.0, np.zeros(sides.count)
        direction, slope, curvature = self._steepest(point, self._system.reduce(point, variables.transpose(pulls)))
        length = violation / slope if slope else 0.0
        # From where a limit is nearly flat, its linearization asks for far too long a step.
        with self._borrow(VARIABLES) as (x,):
            while sides.limits and not sides.limits.affine and 0 < length < math.inf:
                x.array[:] = point.x.array_r + length / 2 * direction
                if abs(sides.sums(pulls * (sides.distances_at(point.penalty.problem, x) - a))[0]) < violation:
                    break
                length /= 2
        (rise,) = sums(self._comm, point.gradient.array_r @ direction)
        cost = length * length * curvature + length * abs(rise)
        return cost, np.abs(violations) + length * np.abs(variables.change(direction))

    def _descend(self, point: PenaltyPoint, variables: PrimalDual) -> tuple[float, np.ndarray]:
        """Return what a step down f would gain, and how far it would move each side."""
        sides, m = variables.sides, point.penalty.structure.constraints
        gradient = self._model.gradient(point).array_r * ~sides.fixed[m:]
        direction, slope, curvature = self._steepest(point, gradient)
        pulled = gradient != 0
        within_box, by_size = sums(
            self._comm,
            np.abs(gradient[pulled]) @ (sides.upper - sides.lower)[m:][pulled],
            np.abs(gradient) @ np.abs(point.x.array_r[m:]),
        )
        gain = min(slope**2 / curvature if curvature else math.inf, within_box)
        gain = gain if gain < math.inf else by_size or abs(point.objective) or 1.0
        gain = max(gain, _LEAST_GAIN * (point.magnitude - abs(point.objective)))
        length = min(gain / slope, math.sqrt(gain / curvature) if curvature else math.inf) if slope else 0.0
        return gain, length * np.abs(variables.change(direction))


def _typical(sides: Sides, values: np.ndarray, *, otherwise: np.ndarray | float) -> np.ndarray:
    """Give each side the root mean square over its kind."""
    typical = np.sqrt(sides.sums_by_kind(sides.shares * values**2))[sides.kinds]
    return np.where(typical > 0, typical, otherwise)
