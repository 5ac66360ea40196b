"""The damping δ of Newton's equations: the Hessian modification of Curtis, Schenk and Wächter (2010).

It rises until CG has a step to give. After that it acts as in the Levenberg–Marquardt method, where 1/δ stands for a
radius, and makes up for any negative curvature that has cut CG short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.optimize.barrier.line_search import SearchResult
from pdeopt_fletcher.optimize.barrier.newton import Direction, Indefinite
from pdeopt_fletcher.optimize.globalization.radius import GOOD, GROWTH, POOR

_MOST_RAISES = 60  # each at least doubles δ, so these span double precision
_FACTOR = 2.0  # for an accepted step; near negative curvature, a larger one has every other step overshoot
_CAUTIOUS = 4  # falls in a row, after which δ is far from what has last raised it, and falls as a radius grows
_NEGLIGIBLE = 1e-4  # of a step's energy; a δ that adds less is dropped


@dataclass
class DampingState:
    """δ, and how many steps in a row have lowered it."""

    value: float = 0.0
    falls: int = 0


class Damping:
    """Its methods are collective."""

    def __init__(self) -> None:
        self.state = DampingState()

    @property
    def radius(self) -> float:
        """1/δ."""
        return 1 / self.state.value if self.state.value else math.inf

    def convexified(self, direction_for: Callable[[float], Direction]) -> Direction:
        """Return the direction for the first δ that leaves CG a step."""
        for _ in range(_MOST_RAISES):
            try:
                return direction_for(self.state.value)
            except Indefinite as failure:
                self.state.value = 2 * (self.state.value + failure.deficit)
        raise EvaluationError("no damping makes the model convex")

    def update(self, direction: Direction, result: SearchResult) -> None:
        """Follow the quality of a step. While the search alone copes, δ stays 0."""
        state = self.state
        falls, state.falls = state.falls, 0
        if result.measures is None and direction.square:
            state.value = max(GROWTH * state.value, max(direction.energy, -result.slope) / direction.square)
        elif result.ratio < POOR or direction.deficit:
            state.value = max(_FACTOR * state.value * (result.ratio < POOR), state.value + direction.deficit)
        elif result.ratio > GOOD:
            state.value /= GROWTH if falls >= _CAUTIOUS else _FACTOR
            state.falls = falls + 1
            if direction.held_back <= _NEGLIGIBLE * direction.energy:
                state.value = 0.0
