"""First slacks and multipliers, in the problem's own units."""

import math

import numpy as np

from pdeopt_fletcher.core.model import CONTROLS, VARIABLES
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.interior.barrier import Barrier
from pdeopt_fletcher.optimize.interior.newton import NewtonSystem
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.penalty.point import PenaltyPoint

_INSIDE = 0.1  # of its range, or of its likely move: how far a control starts from a bound
_FIRST_GAP = 1.0  # over the likely gain
_PINNING = 1e20


class Centring:
    """Probes how far each side is likely to move and what that is worth, by two steepest-descent steps. Collective."""

    def __init__(self, workspace: Workspace, tangent: Tangent, system: NewtonSystem) -> None:
        self._comm, self._tangent, self._system = workspace.comm, tangent, system
        self._in, self._out = workspace.vectors(CONTROLS, 2)
        self._move, self._curved = workspace.vectors(VARIABLES, 2)

    def _probe(self, point: PenaltyPoint, gradient: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the direction of descent for a reduced gradient, with its slope and its curvature."""
        self._in.array[:] = -gradient
        self._tangent.region.precondition(self._in, self._out)
        slope = self._in.dot(self._out)
        self._tangent.null_space.lift(point, self._out, self._move)
        point.derivatives.hessian(self._move, self._curved)
        return self._move.array_r.copy(), slope, abs(self._move.dot(self._curved))

    def apply(self, point: PenaltyPoint, barrier: Barrier) -> None:
        """Set s and λ, and move the controls inside, for a differentiated point with λ = 0."""
        sides, m, x = barrier.sides, point.penalty.structure.constraints, point.x.array_r
        point.require_hessian()
        self._tangent.measure(point)
        gradient = self._tangent.gradient(point).array_r * ~sides.fixed[m:]
        direction, slope, curvature = self._probe(point, gradient)
        pulled = gradient != 0
        within_box, by_size = sums(
            self._comm,
            np.abs(gradient[pulled]) @ (sides.upper - sides.lower)[m:][pulled],
            np.abs(gradient) @ np.abs(x[m:]),
        )
        gain = min(slope**2 / curvature if curvature else math.inf, within_box)
        gain = gain if gain < math.inf else by_size or abs(point.objective) or 1.0
        moves = np.abs(barrier.change(direction)) * (gain / slope if slope else 0)

        a = barrier.distances
        violations = np.where(sides.inequality, np.minimum(a, 0), a)
        pulls = (
            (sides.weights + ~sides.inequality) * violations / self._typical(barrier, violations, otherwise=1.0) ** 2
        )
        (violation,) = sides.sums(pulls * violations)
        if violation:
            direction, slope, curvature = self._probe(point, self._system.reduce(point, barrier.transpose(pulls)))
            length = violation / slope if slope else 0.0
            (rise,) = sums(self._comm, point.gradient.array_r @ direction)
            gain += length**2 * curvature + length * abs(rise)
            moves += np.abs(violations) + length * np.abs(barrier.change(direction))

        lengths = np.minimum(
            self._typical(barrier, moves, otherwise=self._typical(barrier, a, otherwise=1.0)), sides.ranges
        )
        slacks = np.maximum(np.abs(a), np.where(sides.on_control, _INSIDE, 1.0) * lengths) * sides.inequality
        point.x.array[:] += barrier.transpose((slacks - a) * sides.on_control)
        barrier.planned_slacks = np.where(sides.on_control, np.minimum(slacks, _INSIDE * lengths), slacks)
        mu = _FIRST_GAP * (gain or point.magnitude or 1.0) / (sides.total_weight or 1.0)
        barrier.multipliers = np.divide(mu * sides.weights, slacks, out=np.zeros(a.size), where=sides.inequality)

    @staticmethod
    def _typical(barrier: Barrier, values: np.ndarray, *, otherwise: np.ndarray | float) -> np.ndarray:
        """Give each side the root mean square over its kind."""
        sides = barrier.sides
        squares = sides.sums(*((sides.weights + ~sides.inequality) * kind * values**2 for kind in sides.kinds))
        typical = np.sqrt(sum(square * kind for square, kind in zip(squares, sides.kinds, strict=True)))
        return np.where(typical > 0, typical, otherwise)


def pinning(point: PenaltyPoint, barrier: Barrier) -> np.ndarray:
    """Return a curvature that holds the fixed controls. Collective."""
    sides, curvature = barrier.sides, point.loop.curvature
    values = np.zeros(sides.size)
    if sums(sides.comm, sides.fixed.sum())[0]:
        values[point.penalty.structure.constraints :] = _PINNING * (curvature.controls + curvature.induced)
    return values * sides.fixed
