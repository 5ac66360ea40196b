"""How far a point is from feasible and from stationary."""

from dataclasses import dataclass
from typing import Protocol

from pdeopt_fletcher.penalty.point import PenaltyPoint


@dataclass(frozen=True)
class Measures:
    """The two measures of a point, with the values at which each is met.

    Attributes:
        tolerable: Whether the point counts as a solution once no step can improve on it.
    """

    infeasibility: float
    optimality: float
    feasible_at: float
    stationary_at: float
    tolerable: bool = False

    @property
    def feasible(self) -> bool:
        """Whether the constraints are met."""
        return self.infeasibility <= self.feasible_at

    @property
    def error(self) -> float:
        """The worse of the two, relative to its tolerance: 1 or less is success."""
        return max(self.infeasibility / self.feasible_at, self.optimality / self.stationary_at)


class Judge(Protocol):
    """Measures points.

    Attributes:
        scales: What it has learnt of the problem's size, which a checkpoint keeps.
    """

    scales: dict[str, float]

    def measure(self, point: PenaltyPoint) -> Measures:
        """Measure a differentiated point. Collective."""
