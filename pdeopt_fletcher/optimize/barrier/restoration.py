"""The restoration phase, for the PDE and the inequalities together.

The limits and the bounds on the state become elastic, and the barrier's own steps minimise f + ρΘ on the PDE and in
the box, for the violation Θ = ½ Σ share × (violation / length)². Whenever that is nearly done, ρ rises. The phase
ends when Θ has fallen enough, or when it is stationary under a ρ beside which f no longer counts.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from pdeopt_fletcher.core.model import VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, maxima
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual, quotient
from pdeopt_fletcher.optimize.barrier.newton import NewtonSystem
from pdeopt_fletcher.optimize.steps.proposal import MARGIN
from pdeopt_fletcher.optimize.stopping.state import VANISHING
from pdeopt_fletcher.penalty.point import PenaltyPoint

FACTOR = 100.0  # on ρ. The violation must fall by as much, and is stationary when known to its inverse square.
_DOMINANT = 1e8  # ρΘ over the size of f, at which f is below the default tolerance
_DECADES = 12  # of lengths, on either side of 1, that are tried from a flat limit


class Progress(Enum):
    """Where restoration stands after a step."""

    GOING = auto()
    RESTORED = auto()
    NEEDS_WEIGHT = auto()
    STATIONARY = auto()


@dataclass
class RestorationState:
    """The phase, if one is under way.

    Attributes:
        lengths: The unit of the violation for each kind of side; empty outside restoration.
        weight: ρ.
        first_weight: The first ρ, which is a size of f.
        target: The Θ at which the phase ends.
        phases: How many have begun.
    """

    lengths: list[float] = field(default_factory=list)
    weight: float = 0.0
    first_weight: float = 0.0
    target: float = 0.0
    phases: int = 0


class ElasticRestoration:
    """Sets the elasticity of the sides. Its methods are collective, and take the variables of the iterate."""

    def __init__(self, workspace: Workspace, system: NewtonSystem) -> None:
        self._borrow, self._system, self.state = workspace.borrow, system, RestorationState()

    @property
    def active(self) -> bool:
        """Whether a phase is under way."""
        return bool(self.state.lengths)

    def apply_weight(self, variables: PrimalDual) -> None:
        """Set ε for the present state."""
        sides, state = variables.sides, self.state
        lengths = np.array(state.lengths)[sides.kinds] * ~sides.on_control if self.active else np.zeros(sides.count)
        sides.elasticity = quotient(lengths**2, state.weight * sides.shares)

    def violations(self, variables: PrimalDual, distances: np.ndarray) -> np.ndarray:
        """Return each kind's part of Θ for some a."""
        sides = variables.sides
        scaled = quotient(sides.violations(distances), np.array(self.state.lengths)[sides.kinds])
        return sides.sums_by_kind(sides.shares * scaled**2 * ~sides.on_control) / 2

    def begin(self, variables: PrimalDual, mu: float, jammed: np.ndarray) -> None:
        """Put s and λ on the elastic central path for μ. `jammed` is the a at which the regular steps gave up."""
        sides, state, a = variables.sides, self.state, variables.distances
        sizes = variables.sizes() + sides.maxima_by_kind(sides.violations(a))
        sizes = np.where(sizes > 0, sizes, sides.maxima_by_kind(variables.slacks))
        state.lengths = sizes.tolist()
        relative = math.sqrt(2 * max(self.violations(variables, each).sum() for each in (a, jammed)))
        state.lengths = (relative * sizes).tolist()
        state.target = float(self.violations(variables, jammed).sum()) / FACTOR**2
        state.weight = state.first_weight = mu
        self._centre(variables, mu)

    def _centre(self, variables: PrimalDual, mu: float) -> None:
        """Put λ, and the elastic sides' s, on the central path for μ. There s (s − a) = ε μ ω."""
        self.apply_weight(variables)
        sides, a = variables.sides, variables.distances
        square = sides.elasticity * mu * sides.weights
        larger = (np.abs(a) + np.sqrt(a**2 + 4 * square)) / 2
        elastic = np.where(a > 0, larger, quotient(square, larger))
        variables.slacks = np.where(sides.on_control, variables.slacks, elastic) * sides.inequality
        central = quotient(mu * sides.weights, variables.slacks)
        variables.multipliers = np.where(sides.inequality, central, quotient(-a, sides.elasticity))

    def recentre(self, variables: PrimalDual) -> float:
        """Go back to where the gap is ρΘ, from steps that have jammed at a lower one, and return that μ."""
        self.state.phases += 1
        mu = (
            self.state.weight
            * self.violations(variables, variables.distances).sum()
            / (variables.sides.total_weight or 1.0)
        )
        self._centre(variables, mu)
        return mu

    def end(self, variables: PrimalDual) -> None:
        """Make the sides rigid again. s and λ stay, as a start for the regular steps."""
        self.state.lengths = []
        self.apply_weight(variables)

    def raise_weight(self, variables: PrimalDual) -> None:
        """Raise ρ, and λ with it, so that the point stays as central as it is for a μ that rises alike."""
        self.state.weight *= FACTOR
        variables.multipliers = FACTOR * variables.multipliers
        self.apply_weight(variables)

    def progress(
        self, variables: PrimalDual, objective: float, error: float, *, convex: bool, linear: bool
    ) -> Progress:
        """Tell where the phase stands, given f, a bound on what f + ρΘ may still gain, and if δ was 0 for it."""
        state, violation = self.state, self.violations(variables, variables.distances).sum()
        cost = state.weight * violation
        if violation <= state.target:
            return Progress.RESTORED
        if cost < _DOMINANT * (state.first_weight + abs(objective)):
            return Progress.NEEDS_WEIGHT if error <= MARGIN * cost else Progress.GOING
        # Under a linear PDE the error is a duality gap, which shows that Θ cannot vanish long before it has settled.
        share = MARGIN if linear else FACTOR**-2
        return Progress.STATIONARY if convex and error <= share * cost else Progress.GOING

    def leave_flat_limit(self, point: PenaltyPoint, variables: PrimalDual) -> bool:
        """Move x to a lower Θ along one smooth direction, if a violated limit is flat. Tell whether it has moved.

        Derivatives cannot tell the least violation from the largest at a point such as u = 0 for ∫u⁴ ≥ 1.
        """
        sides, structure = variables.sides, point.penalty.structure
        flat = variables.terms() < VANISHING * sides.violations(variables.distances)[sides.rows]
        if not flat.any():
            return False
        start, m = point.x.array_r.copy(), structure.constraints
        with self._borrow(VARIABLES) as (layout,):
            direction = self._system.lift(point, ((2 + noise(layout)) * ~sides.fixed)[m:])
        direction /= maxima(sides.comm, np.abs(direction[m:]).max(initial=0))[0] or 1.0
        least, best = (1 - 1 / FACTOR) * self.violations(variables, variables.distances).sum(), 0.0
        for length in np.outer(np.logspace(-_DECADES, _DECADES, 8 * _DECADES), [1, -1]).flat:
            point.x.array[:] = x = start + length * direction
            if not anywhere(sides.comm, ((x < sides.lower) | (x > sides.upper))[m:].any()):
                violation = self.violations(variables, sides.distances_at(point.penalty.problem, point.x)).sum()
                least, best = (violation, length) if violation < least else (least, best)
        point.x.array[:] = start + best * direction
        return bool(best)
