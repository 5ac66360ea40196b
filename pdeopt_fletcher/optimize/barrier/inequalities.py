"""The inequalities a(x) ≥ 0 of a problem, and their slacks s and multipliers λ at a point.

A slack is an unknown of its own, so a point may violate a limit or a bound on the state. Controls stay in their box.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import Duals, Problem, Structure
from pdeopt_fletcher.core.parallel import anywhere, maxima, sum_array, sums
from pdeopt_fletcher.penalty.point import PenaltyPoint

_PINNING = 1e20  # times its curvature: a fixed control then moves by less than round-off


class Sides:
    """Lists each finite side: this rank's bounds on x, and after them the limits, which all ranks hold.

    Attributes:
        places: Of each side's quantity in (x, h).
        signs: 1 for a lower side or an equality, −1 for an upper one.
        kinds: The index of each side's kind, whose sides share a unit: one side of a physical quantity, or of a limit.
        names: Those of the kinds.
        shares: Each side's part in its kind, by mass. They add up to 1 for each.
        weights: ω, so that s λ = μω on the central path. It is the share, and 0 for an equality.
        bounds: The slice of the bounds.
        rows: The slice of the limits.
        owners: The limit that each of those sides belongs to.
        fixed: A mask on x of the controls whose bounds are equal; they have no sides.
        pinning: A curvature on x that holds those.
        elasticity: The ε of a − s + ελ = 0. It is zero outside restoration.
    """

    def __init__(self, comm: MPI.Intracomm, structure: Structure, components: Sequence[np.ndarray]) -> None:
        self.comm, self.size, self.limits = comm, structure.start.size, structure.limits
        n, m = self.size, structure.constraints
        self.lower = np.full(n, -np.inf) if structure.lower is None else structure.lower
        self.upper = np.full(n, np.inf) if structure.upper is None else structure.upper
        self.fixed = (self.lower == self.upper) & (np.arange(n) >= m)
        low, high = (self.limits.lower, self.limits.upper) if self.limits else (np.empty(0), np.empty(0))
        masks = [np.isfinite(self.lower) & ~self.fixed, np.isfinite(self.upper) & ~self.fixed]
        masks += [np.isfinite(low), np.isfinite(high) & (low < high)]
        parts = [offset + np.flatnonzero(mask) for offset, mask in zip((0, 0, n, n), masks, strict=True)]
        self.places = np.concatenate(parts)
        self.signs = np.repeat([1.0, -1.0, 1.0, -1.0], [part.size for part in parts])
        lower, upper = np.concatenate([self.lower, low])[self.places], np.concatenate([self.upper, high])[self.places]
        self.values, self.ranges = np.where(self.signs > 0, lower, upper), upper - lower
        self.count, first_limit = self.places.size, parts[0].size + parts[1].size
        self.bounds, self.rows = slice(0, first_limit), slice(first_limit, None)
        self.limit_count, self.owners = low.size, self.places[self.rows] - n
        self.on_state, self.on_control = self.places < m, (m <= self.places) & (self.places < n)
        self.inequality = (self.places < n) | (self.ranges > 0)
        self._counted = np.where(self.places < n, 1.0, comm.rank == 0)
        quantities, self.names = np.zeros(n, dtype=int), []
        on_states = sums(comm, *((places < m).sum() for places in components))
        for index, (places, on_state) in enumerate(zip(components, on_states, strict=True)):
            quantities[places] = index
            self.names += [
                f"the {side} bound on the {'state' if on_state else 'control'}" for side in ("lower", "upper")
            ]
        self.kinds = np.append(
            2 * quantities[self.places[self.bounds]] + (self.signs[self.bounds] < 0),
            len(self.names) + np.arange(self.owners.size),
        )
        self.names += [self.limits.names[owner] for owner in self.owners] if self.limits else []
        masses = np.append(structure.weights[self.places[self.bounds]], np.ones(self.owners.size))
        self.shares = masses / self.sums_by_kind(masses)[self.kinds]
        self.weights = self.shares * self.inequality
        (self.total_weight,) = self.sums(self.weights)
        (self.state_volume,) = sums(comm, structure.weights[:m].sum())
        self.pinning, self.elasticity = np.zeros(n), np.zeros(self.count)

    def sums(self, *arrays: np.ndarray) -> list[float]:
        """Sum each array over all sides. Collective."""
        return sums(self.comm, *(self._counted @ array for array in arrays))

    def sums_by_kind(self, values: np.ndarray) -> np.ndarray:
        """Sum values over the sides of each kind. Collective."""
        return sum_array(self.comm, np.bincount(self.kinds, self._counted * values, len(self.names)))

    def maxima_by_kind(self, values: np.ndarray) -> np.ndarray:
        """Take the largest of values over the sides of each kind, or 0. Collective."""
        largest = np.zeros(len(self.names))
        np.maximum.at(largest, self.kinds, values)
        return np.array(maxima(self.comm, *largest))

    def pick(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return each side's entry of (x, h), with its sign."""
        return self.signs * np.concatenate([x, h])[self.places]

    def scatter(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum the sides' values into arrays like x and h."""
        totals = np.bincount(self.places, values, self.size + self.limit_count).astype(float)
        return totals[: self.size], totals[self.size :]

    def distances_at(self, problem: Problem, x: PETSc.Vec) -> np.ndarray:
        """Return a(x), which need not be finite. Collective."""
        return self.pick(x.array_r, problem.limits_at(x) if self.limits else np.empty(0)) - self.signs * self.values

    def distances(self, point: PenaltyPoint) -> np.ndarray:
        """Return a at a point, or raise `EvaluationError`. Collective."""
        distances = self.distances_at(point.penalty.problem, point.x)
        for kind in self.kinds[self.rows][~np.isfinite(distances[self.rows])]:
            raise EvaluationError(f"{self.names[kind]} is not finite")
        return distances

    def violations(self, distances: np.ndarray) -> np.ndarray:
        """Return by how much each side is missed."""
        return np.where(self.inequality, np.maximum(-distances, 0), np.abs(distances))


def quotient(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """Divide, with 0 where the denominator is 0."""
    return np.divide(above, below, out=np.zeros(below.size), where=below != 0)


class PrimalDual:
    """The slacks and multipliers of one point, whose derivatives become those of f − λᵀa. Its methods are collective.

    Attributes:
        distances: a(x), as of the point's last linearization.
    """

    def __init__(self, sides: Sides, point: PenaltyPoint) -> None:
        self.sides, self._point = sides, point
        self.slacks, self.multipliers = 1.0 * sides.inequality, np.zeros(sides.count)
        self.distances = np.zeros(sides.count)
        point.add_inequalities = self._follow

    def clear(self) -> None:
        """Set λ = 0, so that the point's next linearization is that of f alone."""
        self.slacks, self.multipliers = 1.0 * self.sides.inequality, np.zeros(self.sides.count)

    def pin_fixed_controls(self) -> None:
        """Set the curvature that holds the controls whose bounds are equal, from the linearized point."""
        sides, m, curvature = self.sides, self._point.penalty.structure.constraints, self._point.loop.curvature
        if anywhere(sides.comm, sides.fixed.any()):
            sides.pinning[m:] = _PINNING * (curvature.controls + curvature.induced) * sides.fixed[m:]

    def saved(self) -> tuple[list[np.ndarray], dict[str, list[float]]]:
        """Return s and then λ of the lower and the upper bounds, laid out like x, and those of the limits by name."""
        sides, named = self.sides, {"slacks": self.slacks, "multipliers": self.multipliers}
        vectors = [sides.scatter(values * (sides.signs == sign))[0] for values in named.values() for sign in (1, -1)]
        return vectors, {name: values[sides.rows].tolist() for name, values in named.items()}

    def fits(self, vectors: Sequence[np.ndarray], slacks: list[float], **_: list[float]) -> bool:
        """Tell whether what was `saved` has a slack for each side. The bounds that count may have changed since."""
        places, lower = self.sides.places[self.sides.bounds], self.sides.signs[self.sides.bounds] > 0
        missing = not vectors or (np.where(lower, vectors[0][places], vectors[1][places]) <= 0).any()
        return len(slacks) == self.sides.owners.size and not anywhere(self.sides.comm, missing)

    def load(self, vectors: Sequence[np.ndarray], slacks: list[float], multipliers: list[float]) -> None:
        """Invert `saved`."""
        places, lower = self.sides.places[self.sides.bounds], self.sides.signs[self.sides.bounds] > 0
        self.slacks, self.multipliers = (
            np.append(np.where(lower, low[places], high[places]), of_limits)
            for low, high, of_limits in zip(vectors[::2], vectors[1::2], (slacks, multipliers), strict=True)
        )

    def _follow(self) -> None:
        point, sides = self._point, self.sides
        self.distances = sides.distances(point)
        point.derivatives.gradient.array[:] -= self.transpose(self.multipliers)
        if sides.limits:
            point.state_derivatives.weigh_limits(self.duals.limits)
        point.loop.added = sides.scatter(self.stiffness)[0] + sides.pinning

    @property
    def stiffness(self) -> np.ndarray:
        """Σ = 1 / (s/λ + ε), and 0 for a rigid equality, where it would be infinite."""
        sides = self.sides
        rigid = quotient(self.multipliers, self.slacks + sides.elasticity * self.multipliers)
        return np.where(sides.inequality, rigid, quotient(1.0, sides.elasticity))

    @property
    def duals(self) -> Duals:
        """The multipliers of x and h."""
        bounds, limits = self.sides.scatter(self.sides.signs * self.multipliers)
        return Duals(limits, bounds)

    @property
    def gap(self) -> float:
        """sᵀλ."""
        return self.sides.sums(self.slacks * self.multipliers)[0]

    @property
    def residuals(self) -> np.ndarray:
        """a − s + ελ."""
        return self.distances - self.slacks + self.sides.elasticity * self.multipliers

    @property
    def primal_price(self) -> float:
        """What removing the residuals would change f by, at most, to first order."""
        return self.sides.sums(np.abs(self.multipliers * self.residuals))[0]

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return A p, the linear change of a."""
        if not self.sides.limits:
            return self.sides.pick(step, np.empty(0))
        return self.sides.pick(step, sum_array(self.sides.comm, self._point.state_derivatives.limit_gradients @ step))

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """Return Aᵀ times values of the sides."""
        of_bounds, of_limits = self.sides.scatter(self.sides.signs * values)
        return of_bounds + of_limits @ self._point.state_derivatives.limit_gradients if self.sides.limits else of_bounds

    def absorbed(self, residual: np.ndarray) -> np.ndarray:
        """Return the Δλ that takes up a dual residual at stiff bounds, where the norms hardly see it."""
        sides, loop = self.sides, self._point.loop
        assert loop.added is not None
        curvature = loop.added + np.concatenate([loop.curvature.states, loop.curvature.controls])
        return self.stiffness * sides.pick(quotient(residual, curvature), np.zeros(sides.limit_count))

    def terms(self) -> np.ndarray:
        """Return |∇h|ᵀ|x| for each side of a limit."""
        if not self.sides.limits:
            return np.empty(0)
        gradients, x = self._point.state_derivatives.limit_gradients, self._point.x.array_r
        return sum_array(self.sides.comm, np.abs(gradients) @ np.abs(x))[self.sides.owners]

    def sizes(self) -> np.ndarray:
        """Return for each kind the size of its quantity at this point: the largest entry, or the sum of the terms."""
        sides = self.sides
        quantities = np.abs(np.append(self._point.x.array_r[sides.places[sides.bounds]], self.terms()))
        quantities[sides.rows] += np.abs(self.distances + sides.signs * sides.values)[sides.rows]
        return sides.maxima_by_kind(quantities)

    def relative_violations(self, least_state: float = 0.0) -> np.ndarray:
        """Return for each kind its largest violation, over that and its size, which is at least so much for a state."""
        violations, sizes = self.sides.maxima_by_kind(self.sides.violations(self.distances)), self.sizes()
        sizes = np.maximum(sizes, self.sides.maxima_by_kind(least_state * self.sides.on_state))
        return quotient(violations, violations + sizes)
