"""The inequalities a(x) ≥ 0 of a problem, and their slacks s and multipliers λ at a point.

A slack is an unknown of its own, so a point may violate a limit or a bound on the state. Controls stay in their box.
"""

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import Duals, Structure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.penalty.point import PenaltyPoint


class Sides:
    """Lists each finite side: this rank's bounds on x, and after them the limits, which all ranks hold.

    Attributes:
        places: Of each side's quantity in (x, h).
        signs: 1 for a lower side or an equality, −1 for an upper one.
        weights: ω, so that s λ = μω on the central path. They add up to 1 for each kind; an equality has 0.
        kinds: Masks of the sides that share a scale: each side of the state, of the controls, and each limit.
        bounds: The slice of the bounds.
        rows: The slice of the limits.
        owners: The limit that each of those sides belongs to.
        fixed: A mask on x of the controls whose bounds are equal; they have no sides.
    """

    def __init__(self, comm: MPI.Intracomm, structure: Structure) -> None:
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
        count = parts[0].size + parts[1].size
        self.bounds, self.rows = slice(0, count), slice(count, None)
        self.limit_count, self.owners = low.size, self.places[count:] - n
        self.on_state, self.on_control = self.places < m, (m <= self.places) & (self.places < n)
        self.inequality = (self.places < n) | (self.ranges > 0)
        self._counted = np.where(self.places < n, 1.0, comm.rank == 0)
        self.kinds = [field & (self.signs == sign) for field in (self.on_state, self.on_control) for sign in (1, -1)]
        self.weights = 1.0 * self.inequality
        masses = structure.weights[self.places[self.bounds]]
        for kind, volume in zip(
            self.kinds, sums(comm, *(masses @ kind[self.bounds] for kind in self.kinds)), strict=True
        ):
            self.weights[kind] = masses[kind[self.bounds]] / (volume or 1.0)
        self.kinds += [np.arange(self.places.size) == row for row in range(count, self.places.size)]
        (self.total_weight,) = self.sums(self.weights)

    def sums(self, *arrays: np.ndarray) -> list[float]:
        """Sum each array over all sides. Collective."""
        return sums(self.comm, *(self._counted @ array for array in arrays))

    def pick(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return each side's entry of (x, h), with its sign."""
        return self.signs * np.concatenate([x, h])[self.places]

    def scatter(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum the sides' values into arrays like x and h."""
        totals = np.bincount(self.places, values, self.size + self.limit_count).astype(float)
        return totals[: self.size], totals[self.size :]

    def name(self, kind: int) -> str:
        """Name an entry of `kinds`."""
        if kind < 4:
            return f"the {('lower', 'upper')[kind % 2]} bound on the {('state', 'control')[kind // 2]}"
        assert self.limits is not None
        return self.limits.names[self.owners[kind - 4]]


class Barrier:
    """The slacks and multipliers of one point. It tilts the point's objective to f − λᵀa. Its methods are collective.

    Attributes:
        distances: a(x), as of the last `tilt`.
        planned_slacks: Those that a step has led to; `tilt` raises them to a.
        landed: The sides whose controls go exactly onto their bounds.
    """

    def __init__(self, sides: Sides, point: PenaltyPoint) -> None:
        self.sides, self._point = sides, point
        self.slacks, self.multipliers = 1.0 * sides.inequality, np.zeros(sides.places.size)
        self.planned_slacks, self.landed = self.slacks, np.zeros(sides.places.size, dtype=bool)
        self.distances = np.zeros(sides.places.size)
        self.pinning = np.zeros(sides.size)  # a curvature that holds the fixed controls

    def settle(self, x: np.ndarray, margins: np.ndarray | None = None) -> None:
        """Keep the controls of a new x so far from their bounds, but for those that have landed."""
        sides = self.sides
        if margins is not None:
            for sign, limit in ((1, np.maximum), (-1, np.minimum)):
                own = sides.on_control & (sides.signs == sign)
                x[sides.places[own]] = limit(x[sides.places[own]], sides.values[own] + sign * margins[own])
            x[sides.fixed] = sides.lower[sides.fixed]
        x[sides.places[self.landed]] = sides.values[self.landed]

    def tilt(self) -> None:
        """Follow a point that has just been linearized."""
        point, sides = self._point, self.sides
        derivatives = point.state_derivatives
        h = point.penalty.problem.limits_at(point.x) if sides.limits else np.empty(0)
        if not np.isfinite(h).all():
            assert sides.limits is not None
            raise EvaluationError(f"{sides.limits.names[np.argmin(np.isfinite(h))]} is not finite")
        self.distances = sides.pick(point.x.array_r, h) - sides.signs * sides.values
        self.slacks = np.maximum(self.planned_slacks, self.distances) * sides.inequality
        derivatives.gradient.array[:] -= self.transpose(self.multipliers)
        if sides.limits:
            derivatives.weigh_limits(self.duals.limits)
        point.loop.added = sides.scatter(self.stiffness)[0] + self.pinning

    @property
    def stiffness(self) -> np.ndarray:
        """Σ = λ/s, and 0 for an equality."""
        return np.divide(self.multipliers, self.slacks, out=np.zeros(self.slacks.size), where=self.sides.inequality)

    @property
    def duals(self) -> Duals:
        """The multipliers of x and h."""
        bounds, limits = self.sides.scatter(self.sides.signs * self.multipliers)
        return Duals(limits, bounds)

    @property
    def gap(self) -> float:
        """sᵀλ."""
        return self.sides.sums(self.slacks * self.multipliers)[0]

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return A p, the linear change of a."""
        sides = self.sides
        rows = self._point.state_derivatives.limit_gradients if sides.limits else np.empty((0, sides.size))
        return sides.pick(step, np.array(sums(sides.comm, *(rows @ step))) if sides.limits else np.empty(0))

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """Return Aᵀ times values of the sides."""
        of_bounds, of_limits = self.sides.scatter(self.sides.signs * values)
        return of_bounds + of_limits @ self._point.state_derivatives.limit_gradients if self.sides.limits else of_bounds
