"""The start and the loop of a run with inequalities."""

import numpy as np

from pdeopt_fletcher.core.model import Duals
from pdeopt_fletcher.linalg.feedback.loop import Mode
from pdeopt_fletcher.optimize.interior.barrier import Barrier
from pdeopt_fletcher.optimize.interior.start import Centring, pinning
from pdeopt_fletcher.optimize.plant.newton import StateNewton
from pdeopt_fletcher.optimize.plant.pde import PdePlant
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.penalty.point import PenaltyPoint


class InteriorPlant(PdePlant):
    """Solves the PDE in an open loop, which leaves the controls in their box, and then adds the barrier. Collective."""

    def __init__(
        self,
        newton: StateNewton,
        tangent: Tangent,
        feedback: str,
        centring: Centring,
        barriers: dict[PenaltyPoint, Barrier],
        *,
        balanced: bool,
    ) -> None:
        super().__init__(newton, tangent, feedback, balanced=balanced)
        self._centring, self._barriers = centring, barriers
        self.wants_loop = False

    def _is_promising(self, point: PenaltyPoint) -> bool:
        return False

    def _linearize(self, point: PenaltyPoint, *, resumed: bool) -> None:
        super()._linearize(point, resumed=resumed)
        barrier, loop = self._barriers[point], point.loop
        held = pinning(point, barrier)
        for each in self._barriers.values():
            each.pinning = held
        if not resumed:
            point.guess_multipliers(None)
            point.solve_least_norm()
            point.differentiate()
            self._centring.apply(point, barrier)
            self._tangent.forget()
        point.linearize()
        may_close = not (resumed or loop.closed or self._feedback == "off")
        if (
            may_close
            and (self.wants_loop or loop.shared.state.constant_control_jacobian)
            and loop.strength(Mode.MATCHED)
        ):
            self._first_that_works(point, [Mode.MATCHED, Mode.OPEN])
            if loop.closed and loop.shared.state.constant_control_jacobian:
                self.scales["open_rate"] = -1  # a barrier's curvature is diagonal, which the gain matches best
            self._limit_products(point)

    def vectors(self, point: PenaltyPoint) -> list[np.ndarray]:
        barrier = self._barriers[point]
        sides = barrier.sides
        pairs = [(values, sign) for values in (barrier.slacks, barrier.multipliers) for sign in (1, -1)]
        return [sides.scatter(values * (sides.signs == sign))[0] for values, sign in pairs]

    def remember(self, point: PenaltyPoint) -> None:
        super().remember(point)
        barrier = self._barriers[point]
        rows = barrier.sides.rows
        self.scales["interior"] = 1.0
        for name, values in (("slack", barrier.slacks), ("multiplier", barrier.multipliers)):
            self.scales |= {f"{name}_{row}": value for row, value in enumerate(values[rows])}

    def resume(self, point: PenaltyPoint, saved: dict[str, float], vectors: list[np.ndarray]) -> bool:
        if not (saved.get("interior") and vectors and super().resume(point, saved | {"interior": 0.0}, vectors)):
            return False
        barrier = self._barriers[point]
        sides = barrier.sides
        places, lower = sides.places[sides.bounds], sides.signs[sides.bounds] > 0
        barrier.planned_slacks, barrier.multipliers = (
            np.r_[
                np.where(lower, low[places], high[places]),
                [saved[f"{name}_{row}"] for row in range(sides.places[sides.rows].size)],
            ]
            for name, low, high in zip(("slack", "multiplier"), vectors[::2], vectors[1::2], strict=True)
        )
        return True

    def duals(self, point: PenaltyPoint) -> Duals:
        """Where the barrier is stiff, a step would put the dual residual into λ, and the measures hardly see it."""
        duals, curvature, stiffness = self._barriers[point].duals, point.loop.curvature, point.loop.added
        assert stiffness is not None
        total = stiffness + np.concatenate([curvature.states, curvature.controls])
        shares = np.divide(stiffness, total, out=np.zeros(total.size), where=total > 0)
        return Duals(duals.limits, duals.bounds + shares * point.g_zero.array_r)
