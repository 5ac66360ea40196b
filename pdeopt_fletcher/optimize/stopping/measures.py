"""How far a point is from feasible and from stationary."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

from pdeopt_fletcher.penalty.point import PenaltyPoint

LEAST_INFEASIBILITY = 1e-12  # that a solve or a sum over the mesh can be relied on to reach
NEARLY_FEASIBLE = 1e-4  # one Newton step from the default tolerance
_PROGRESS = 0.9  # a step that φ cannot resolve must shrink the error by this


@dataclass(frozen=True)
class Measures:
    """The two measures of a point, with the values at which each is met.

    Attributes:
        acceptable: Whether the point counts as a solution once no step can improve on it, as in Ipopt.
    """

    infeasibility: float
    optimality: float
    feasible_at: float
    stationary_at: float
    acceptable: bool = False

    @staticmethod
    def unknown() -> "Measures":
        """Return those of a point that has not been measured."""
        return Measures(math.inf, math.inf, 1.0, 1.0)

    @property
    def feasible(self) -> bool:
        """Whether the constraints are met."""
        return self.infeasibility <= self.feasible_at

    @property
    def as_feasible_as_can_be(self) -> bool:
        """Whether they are met, or what is left is round-off."""
        return self.infeasibility <= max(LEAST_INFEASIBILITY, self.feasible_at)

    @property
    def nearly_feasible(self) -> bool:
        """Whether they are of little concern."""
        return self.infeasibility <= max(NEARLY_FEASIBLE, self.feasible_at)

    @property
    def error(self) -> float:
        """The worse of the two, relative to its tolerance."""
        return max(self.infeasibility / self.feasible_at, self.optimality / self.stationary_at)

    @property
    def converged(self) -> bool:
        """Whether both are met."""
        return self.error <= 1

    def improves_on(self, earlier: "Measures") -> bool:
        """Tell whether the error has fallen by more than a trifle."""
        return self.error < _PROGRESS * earlier.error

    def at_stall(self) -> Self:
        """Return the measures of a point that no step improves on: an acceptable one has converged."""
        return replace(self, stationary_at=max(self.optimality, self.stationary_at)) if self.acceptable else self


class ConvergenceCheck(Protocol):
    """Measures points."""

    @property
    def state(self) -> object:
        """A dataclass of what it has learnt of the problem's size."""

    def measure(self, point: PenaltyPoint) -> Measures:
        """Measure a differentiated point. Collective."""
