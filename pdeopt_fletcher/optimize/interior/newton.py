"""Newton's equations for the barrier problem, by projected CG on the null space of J.

For a target κ of s λ, and ρ = a − κ/λ, the step p = Z ζ − v minimises

    the model of φ + ½ Σ (A p + ρ)² + ½ δ ‖ζ‖²,      and then      Δλ = −Σ (A p + ρ).

A bound adds its Σ to the diagonal of H, which R and the gain follow. A limit's Σ may be infinite, so it gets an unknown
e = √Σ (A p + ρ) of its own, for both its sides together, and CG is projected onto that equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sum_array, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.interior.barrier import Barrier, Sides
from pdeopt_fletcher.optimize.interior.geometry import LAYOUT, LimitGeometry
from pdeopt_fletcher.optimize.steps.tangent import Tangent, stored_directions
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.steihaug import Exit, Steihaug

_NO_RADIUS = 1e100
_MOST_PRODUCTS = 500
_NEAREST = 0.1  # of its range: the least distance over which a control's slope is taken to reverse
_FLAT = 0.1  # of the mean resistance, which every control has
_SHORT = 0.9  # of the way to a bound, which a projected step may go
_REPAIRS = 8


@dataclass(frozen=True)
class Direction:
    """A solution of Newton's equations.

    Attributes:
        reduced: ζ.
        tangent: Z ζ.
        slacks: Δs.
        multipliers: Δλ.
        energy: Twice what the model of the barrier problem gains by it.
    """

    reduced: np.ndarray
    tangent: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray
    energy: float


class Indefinite(Exception):
    """The model has negative curvature: `curvature`, in the norm of the damping."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature


class NewtonSystem:
    """The equations at one point. Its methods are collective.

    Attributes:
        products: Those with the model, so far.
    """

    def __init__(self, workspace: Workspace, sides: Sides, tangent: Tangent, must_stop: Callable[[], bool]) -> None:
        self._comm, self._sides, self._tangent = workspace.comm, sides, tangent
        self._controls = workspace.sizes(CONTROLS)[0]
        self._split = sides.size - self._controls
        self.geometry = LimitGeometry(workspace, tangent, sides.limit_count)
        self._cg = Steihaug(workspace, self.geometry, must_stop, memory=stored_directions(workspace), wary=True)
        self._step, self._gradient, self._start, self._curved = workspace.vectors(LAYOUT, 4)
        self._control, self._full = workspace.vector(CONTROLS), workspace.vector(VARIABLES)
        self._reduced_for: object = None
        self.products = 0

    def reduce(self, point: PenaltyPoint, g: np.ndarray) -> np.ndarray:
        """Return Zᵀg."""
        if not anywhere(self._comm, (g if point.loop.closed else g[: self._split]).any()):
            return g[self._split :].copy()
        self._full.array[:] = g
        self._tangent.null_space.reduce(point, self._full, self._control)
        return self._control.array_r.copy()

    def lift(self, point: PenaltyPoint, reduced: np.ndarray) -> np.ndarray:
        """Return Z ζ."""
        self._control.array[:] = reduced
        self._tangent.null_space.lift(point, self._control, self._full)
        return self._full.array_r.copy()

    def set_up(self, point: PenaltyPoint, barrier: Barrier, damping: float) -> None:
        """Prepare for a measured point, with δ."""
        sides, self._point, self._barrier = self._sides, point, barrier
        if self._reduced_for is not point.loop.curvature:
            self._tangent.set_tolerance(point, 1e-6)
            gradients = point.state_derivatives.limit_gradients if sides.limits else np.empty((0, 0))
            self._rows = np.reshape([self.reduce(point, row) for row in gradients], (len(gradients), self._controls))
            self._reduced_for, self._resistance = point.loop.curvature, self._find_resistance()
        self._damping = damping * self._resistance
        self._tangent.follow(point, self._damping if damping else None)
        stiffness = sides.scatter(barrier.stiffness)[1]
        self._softness = np.divide(1, stiffness, out=np.zeros(stiffness.size), where=stiffness > 0)
        # Each side's part in its limit's Σ.
        self._shares = np.where(
            sides.inequality[sides.rows], barrier.stiffness[sides.rows] * self._softness[sides.owners], 1
        )
        self.geometry.set_rows(self._rows, self._softness)

    def _find_resistance(self) -> np.ndarray:
        """Return the norm of the damping: each control's slope over its distance from a bound, and a little mass.

        So the damping is local, as in the method of moving asymptotes, and one steep dof does not hold back the rest.
        """
        point, sides, m, duals = self._point, self._sides, self._split, self._barrier.duals
        masses, ranges = point.penalty.structure.weights[m:], (sides.upper - sides.lower)[m:]
        slopes = self._tangent.gradient(point).array_r + duals.bounds[m:] + duals.limits @ self._rows
        z = point.x.array_r[m:]
        distances = np.maximum(np.minimum(z - sides.lower[m:], sides.upper[m:] - z), _NEAREST * ranges)
        local = np.divide(np.abs(slopes), distances, out=np.zeros(slopes.size), where=ranges > 0)
        total, volume = sums(self._comm, local.sum(), masses.sum())
        return local + (_FLAT * total / volume or 1.0) * masses

    def square(self, direction: Direction) -> float:
        """Return ‖ζ‖², in the norm of the damping."""
        return sums(self._comm, self._resistance @ direction.reduced**2)[0]

    def least_damping(self, energy: float) -> float:
        """Return a δ that is lost beside any curvature that matters."""
        z = self._point.x.array_r[self._split :]
        return 1e-12 * (energy or 1.0) / (sums(self._comm, self._resistance @ z**2)[0] or 1.0)

    def solve(self, targets: np.ndarray, reduction: float) -> Direction:
        """Return the step towards s λ = targets. Raises `Indefinite`."""
        point, barrier, sides = self._point, self._barrier, self._sides
        centres = np.divide(targets, barrier.multipliers, out=np.zeros(targets.size), where=sides.inequality)
        offsets = barrier.distances - centres - barrier.change(point.v.array_r)
        first = self._pose(offsets, reduction)
        # The forces of a barrier lie mostly in stiff modes, so the gap is the better measure of what is at stake.
        first = min(first, max(math.sqrt(barrier.gap), 1e-3 * first)) if sides.total_weight else first
        energy = self._run(reduction * first)
        reduced = self._step.array_r[: self._controls].copy()
        self._tangent.set_tolerance(point, reduction / 100)
        tangent = self.lift(point, reduced)
        change = barrier.change(tangent) + offsets
        multipliers = -barrier.stiffness * change
        # Σ would magnify the error in the step, so the stiffer side takes what the projection says.
        self._limit_changes = self.geometry.multipliers(self._gradient)
        missing = self._limit_changes - sides.scatter(sides.signs * multipliers)[1]
        multipliers[sides.rows] += sides.signs[sides.rows] * self._shares * missing[sides.owners]
        return Direction(reduced, tangent, (change + centres - barrier.slacks) * sides.inequality, multipliers, energy)

    def gain(self, goal: float) -> tuple[float, float]:
        """Return what removing the dual residual would gain, and the residual that is left. Raises `Indefinite`."""
        first = self._pose(np.zeros(self._barrier.slacks.size), 1e-6)
        energy = self._run(max(goal, 1e-15 * first))
        return energy / 2, self.geometry.dual_norm(self._gradient)

    def _pose(self, offsets: np.ndarray, reduction: float) -> float:
        """Set the model's gradient for ρ − A v, at a first step that meets the limits' equations; return its norm."""
        point, sides, self._reduction = self._point, self._sides, reduction
        forces = self._barrier.stiffness * offsets
        forces[sides.rows] = 0
        self._tangent.set_tolerance(point, reduction)
        pull = self.reduce(point, self._barrier.transpose(forces))
        self._gradient.zeroEntries()
        self._gradient.array[: self._controls] = self._tangent.gradient(point).array_r + pull
        self._gradient.copy(self._start)
        self._step.zeroEntries()
        wanted = np.bincount(sides.owners, -self._shares * (sides.signs * offsets)[sides.rows], sides.limit_count)
        if wanted.any():
            self.geometry.satisfy(self._step, wanted)
            self._cg.progress = 1.0
            self._product(self._step, self._curved)
            self._gradient.axpy(1, self._curved)
        return self.geometry.dual_norm(self._gradient)

    def _run(self, target: float) -> float:
        """Run CG, and return the energy of the step."""
        most = self._tangent.most or _MOST_PRODUCTS
        ending = self._cg.run(
            self._product, self._step, self._gradient, None, radius=_NO_RADIUS, target=target, most=most
        )
        if ending in (Exit.NEGATIVE_CURVATURE, Exit.BOUNDARY):
            raise Indefinite(self._last_curvature)
        self._tangent.note_rate(self._cg, ending, self._reduction)
        return abs(sums(self._comm, self._step.array_r @ (self._gradient.array_r - self._start.array_r))[0])

    def _product(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        def model(reduced: PETSc.Vec, image: PETSc.Vec) -> None:
            self._tangent.product(self._point, reduced, image, self._reduction / min(self._cg.progress, 1))
            image.array[:] += self._damping * reduced.array_r

        self.products += 1
        out.array[:] = self.geometry.on_controls(model, p.array_r)
        curvature, square = sums(
            self._comm, p.array_r @ out.array_r, self._resistance @ p.array_r[: self._controls] ** 2
        )
        self._last_curvature = curvature / square if square else 0.0

    def projected(self, direction: Direction) -> Direction:
        """Stop each control short of its bounds, and let the others make up for that in the limits.

        It is for the last direction found, in an open loop, where ζ is the step of the controls.
        """
        point, barrier, sides, m, rows = self._point, self._barrier, self._sides, self._split, self._rows
        assert point.loop.added is not None
        room = [_SHORT * (side - point.x.array_r)[m:] for side in (sides.lower, sides.upper)]
        give = 1 / (self._damping + point.loop.added[m:])
        shift, reduced = np.zeros(len(rows)), np.clip(direction.reduced, *room)
        free = reduced == direction.reduced
        for _ in range(_REPAIRS if sides.limits else 0):
            missing = sum_array(self._comm, rows @ (direction.reduced - reduced)) - self._softness * shift
            gram = sum_array(self._comm, rows * (give * free) @ rows.T) + np.diag(self._softness)
            shift += np.linalg.lstsq(gram, missing)[0]
            reduced = np.clip(shifted := direction.reduced + give * (shift @ rows), *room)
            free = reduced == shifted
        tangent = self.lift(point, reduced)
        slacks = direction.slacks + barrier.change(tangent - direction.tangent) * sides.inequality
        slacks[sides.rows] = np.maximum(slacks[sides.rows], -_SHORT * barrier.slacks[sides.rows])
        slope = self._start.array_r[: self._controls] - self._limit_changes @ rows
        energy = min(abs(sums(self._comm, slope @ reduced)[0]), direction.energy)
        # The multiplier of a control that was stopped would answer a step that is not taken.
        forces = np.abs(np.r_[np.zeros(m), self._tangent.gradient(point).array_r])[sides.places[sides.bounds]]
        stopped = (direction.multipliers - barrier.stiffness * (slacks - direction.slacks))[sides.bounds]
        multipliers = direction.multipliers.copy()
        multipliers[sides.bounds] = np.clip(multipliers[sides.bounds], stopped - forces, stopped + forces)
        return Direction(reduced, tangent, slacks, multipliers, energy)
