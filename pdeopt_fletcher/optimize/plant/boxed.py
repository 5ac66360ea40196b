"""The loop of a run whose steps are projected onto the bounds of its controls."""

from pdeopt_fletcher.linalg.feedback.loop import Mode
from pdeopt_fletcher.optimize.plant.pde import PdePlant
from pdeopt_fletcher.penalty.point import PenaltyPoint

_STRONG = 300  # a gain from which CG in the open loop would cost more than the steps of a barrier
_SLOWER = 5  # times the products that close the loop without bounds show the same


class LoopNeeded(Exception):
    """Projected steps cannot close the loop, as feedback would take the controls out of their box. A barrier can."""


class BoxedPlant(PdePlant):
    """Keeps the loop open, and raises `LoopNeeded` on all ranks where it should be closed."""

    def _first_that_works(self, point: PenaltyPoint, modes: list[Mode]) -> None:
        if modes[0] is not Mode.OPEN or self._feedback == "on":
            raise LoopNeeded
        super()._first_that_works(point, modes)
        if point.loop.closed:
            raise LoopNeeded

    def _is_promising(self, point: PenaltyPoint) -> bool:
        return super()._is_promising(point) and point.loop.strength(Mode.MATCHED) > _STRONG

    def _is_faster(self, point: PenaltyPoint, products: int) -> bool:
        return super()._is_faster(point, products // _SLOWER)
