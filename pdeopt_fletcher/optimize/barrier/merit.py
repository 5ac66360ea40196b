"""The merit function of the barrier problem, which every accepted step lowers:

    ψ = φ − μ Σ ω ln s + Σ ν |a − A v − s|

During a search, φ keeps the multipliers and the factors of the iterate, so a trial point needs none of its own. Each
side has its own weight ν, as in Han's and Powell's method. In restoration, (a − A v − s)²/2ε replaces the last term.
"""

import math

import numpy as np

from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual, quotient
from pdeopt_fletcher.optimize.barrier.newton import Direction
from pdeopt_fletcher.penalty.point import PenaltyPoint, noise_level

_PRICE = 1.5  # ν over |λ|. Above 1 the penalty is exact, and below 2 a convex limit lets Newton's step pass.


class Merit:
    """ψ around an iterate, for one μ and one direction. Its methods are collective.

    Attributes:
        slope: Its derivative along the direction.
        noise: A change of it that round-off may explain.
        prices: ν, and 0 for an elastic side.
        residuals: a − A v − s at the last trial point, before its slacks were reset.
    """

    def __init__(self, point: PenaltyPoint, variables: PrimalDual, mu: float, direction: Direction) -> None:
        self._point, self._variables, self._mu, self.noise = point, variables, mu, noise_level(point)
        sides, multipliers = variables.sides, variables.multipliers
        largest = np.maximum(np.abs(multipliers), np.abs(multipliers + direction.multipliers))
        self.prices = _PRICE * largest * (sides.elasticity == 0)
        self._normal, change = variables.change(point.v.array_r), variables.change(direction.tangent)
        self._state_error = 0.0 if point.on_constraints else point.state_error
        self.residuals = residuals = variables.distances - self._normal - variables.slacks
        self._penalties, growth = self._penalty(residuals), change - direction.slacks
        penalties = self.prices * (np.abs(residuals + growth) - np.abs(residuals))
        penalties += quotient(residuals * growth, sides.elasticity)
        barrier = mu * quotient(sides.weights * direction.slacks, variables.slacks)
        of_lagrangian, self._y_c = sums(
            sides.comm, point.g_zero.array_r @ direction.tangent, point.y_zero.array_r @ point.c.array_r
        )
        (of_sides,) = sides.sums(multipliers * change - barrier + penalties)
        self.slope = of_lagrangian + of_sides - 2 * point.penalty.sigma * self._state_error**2

    def _penalty(self, residuals: np.ndarray) -> np.ndarray:
        return self.prices * np.abs(residuals) + quotient(residuals**2, 2 * self._variables.sides.elasticity)

    def decrease(self, trial: PenaltyPoint, following: PrimalDual, length: float, error: float) -> float:
        """Return how much lower ψ is at a trial point whose c is set. Raises `EvaluationError`.

        Args:
            trial: The end of a step.
            following: Its slacks. They are reset to a − A v where that is larger, which lowers both their terms.
            length: That of the step.
            error: The norm of the correction that would bring its c to (1 − length) times that of the iterate.
        """
        point, variables, sides = self._point, self._variables, self._variables.sides
        trial.evaluate_functions(c_known=True)
        distances = sides.distances(trial) - (1 - length) * self._normal
        self.residuals = distances - following.slacks
        following.slacks = np.maximum(following.slacks, distances) * sides.inequality
        growth = np.log(np.where(sides.inequality, quotient(following.slacks, variables.slacks), 1))
        # The y at hand belong to f − λᵀa, and the second term makes them those of f.
        terms = self._mu * sides.weights * growth - length * variables.multipliers * self._normal
        (of_sides,) = sides.sums(terms + self._penalties - self._penalty(distances - following.slacks))
        left = (1 - length) * self._state_error + error
        of_pde = point.y_zero.dot(trial.c) - self._y_c + point.penalty.sigma * (self._state_error**2 - left * left)
        decrease = point.objective - trial.objective + of_pde + of_sides
        return decrease if math.isfinite(decrease) else -math.inf
