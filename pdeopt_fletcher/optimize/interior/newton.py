"""Newton's equations for the barrier problem, by projected CG on the null space of J.

For a target κ of s λ, and ρ = a − κ/λ, the step p = Z ζ − v minimises

    the model of φ + ½ Σ (A p + ρ)² + ½ δ ‖ζ‖²,      and then      Δλ = −Σ (A p + ρ).

A bound adds its Σ to the diagonal of H, which R and the gain follow. A limit's Σ may be infinite, so it gets an unknown
e = √Σ (A p + ρ) of its own, and CG is projected onto that equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, sum_array, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.optimize.interior.barrier import Barrier, Sides
from pdeopt_fletcher.optimize.steps.tangent import Tangent, stored_directions
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import Geometry
from pdeopt_fletcher.subproblem.steihaug import Exit, Steihaug

_LAYOUT = "controls and limits"  # rank 0 holds the e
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


class NewtonSystem(Geometry):
    """The equations at one point, and the geometry in which CG solves them. Its methods are collective.

    Attributes:
        products: Those with the model, so far.
        rows: The reduced gradient of each limit's side.
        resistance: The diagonal of the norm that δ multiplies.
        compliances: For each limit's side, the square of the change in a that a step of unit energy can make.
    """

    def __init__(self, workspace: Workspace, sides: Sides, tangent: Tangent, must_stop: Callable[[], bool]) -> None:
        self.comm, self.layout, self._sides, self._tangent = workspace.comm, _LAYOUT, sides, tangent
        self._controls, self._count = workspace.sizes(CONTROLS)[0], sides.places[sides.rows].size
        workspace.define(_LAYOUT, self._controls + (self._count if self.comm.rank == 0 else 0))
        self._cg = Steihaug(workspace, self, must_stop, memory=stored_directions(workspace), wary=True)
        self._step, self._gradient, self._start, self._curved = workspace.vectors(_LAYOUT, 4)
        self._in, self._out = workspace.vectors(CONTROLS, 2)
        self._full = workspace.vector(VARIABLES)
        self._projector: NullSpaceProjector | None = None
        self._reduced_for: object = None
        self.products, self.compliances = 0, np.empty(0)

    def _on_controls(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], values: np.ndarray) -> np.ndarray:
        """Apply an operator to ζ, and the identity to e."""
        self._in.array[:] = values[: self._controls]
        apply(self._in, self._out)
        return np.concatenate([self._out.array_r, values[self._controls :]])

    def _invert(self, values: np.ndarray) -> np.ndarray:
        return self._on_controls(self._tangent.region.precondition, values)

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._on_controls(self._tangent.region.multiply, s.array_r)

    def precondition(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._invert(r.array_r)
        if self._projector:
            self._projector.project_step(out.array)

    def project_gradient(self, g: np.ndarray) -> None:
        if self._projector:
            self._projector.project_gradient(g)

    def local_square(self, r: np.ndarray, preconditioned: np.ndarray) -> float:
        return r @ preconditioned

    def reduce(self, point: PenaltyPoint, g: np.ndarray) -> np.ndarray:
        """Return Zᵀg."""
        m = g.size - self._controls
        if not (point.loop.closed or anywhere(self.comm, g[:m].any())):
            return g[m:].copy()
        self._full.array[:] = g
        self._tangent.null_space.reduce(point, self._full, self._out)
        return self._out.array_r.copy()

    def lift(self, point: PenaltyPoint, reduced: np.ndarray) -> np.ndarray:
        """Return Z ζ."""
        self._in.array[:] = reduced
        self._tangent.null_space.lift(point, self._in, self._full)
        return self._full.array_r.copy()

    def set_up(self, point: PenaltyPoint, barrier: Barrier, damping: float) -> None:
        """Prepare for a measured point, with δ."""
        sides, self._point, self._barrier = self._sides, point, barrier
        if self._reduced_for is not point.loop.curvature:
            self._tangent.set_tolerance(point, 1e-6)
            gradients = point.state_derivatives.limit_gradients if self._count else np.empty((0, 0))
            rows = np.reshape([self.reduce(point, row) for row in gradients], (len(gradients), self._controls))
            self.rows = sides.signs[sides.rows, None] * rows[sides.places[sides.rows] - sides.size]
            self._reduced_for, self.resistance = point.loop.curvature, self._resistance()
        self._damping = damping * self.resistance
        self._tangent.follow(point, self._damping if damping else None)
        if not self._count:
            return
        own = np.diag(-np.sqrt(barrier.softness))[:, : self._step.getLocalSize() - self._controls]
        self._projector = NullSpaceProjector(self.comm, np.hstack([self.rows, own]), self._invert)
        self.compliances = self._projector.squares

    def _resistance(self) -> np.ndarray:
        """Return each control's slope over its distance from a bound, and a little of the mass.

        So the damping is local, as in the method of moving asymptotes, and one steep dof does not hold back the rest.
        """
        point, barrier, sides, m = self._point, self._barrier, self._sides, self._sides.size - self._controls
        masses, ranges = point.penalty.structure.weights[m:], (sides.upper - sides.lower)[m:]
        slopes = (
            self._tangent.gradient(point).array_r
            + barrier.duals.bounds[m:]
            + barrier.multipliers[sides.rows] @ self.rows
        )
        z = point.x.array_r[m:]
        near = np.clip(np.minimum(z - sides.lower[m:], sides.upper[m:] - z), _NEAREST * ranges, None)
        local = np.divide(np.abs(slopes), near, out=np.zeros(slopes.size), where=ranges > 0)
        total, volume = sums(self.comm, local.sum(), masses.sum())
        return local + (_FLAT * total / volume or 1.0) * masses

    def solve(self, targets: np.ndarray, reduction: float) -> Direction:
        """Return the step towards s λ = targets. Raises `Indefinite`."""
        point, barrier, sides, n = self._point, self._barrier, self._sides, self._controls
        centres = np.divide(targets, barrier.multipliers, out=np.zeros(targets.size), where=sides.inequality)
        offsets = barrier.distances - centres - barrier.change(point.v.array_r)
        forces = barrier.stiffness * offsets
        forces[sides.rows] = 0
        self._tangent.set_tolerance(point, reduction)
        self._gradient.zeroEntries()
        self._gradient.array[:n] = self._tangent.gradient(point).array_r + self.reduce(point, barrier.transpose(forces))
        self._gradient.copy(self._start)
        self._step.zeroEntries()
        self._reduction = reduction
        if self._projector:
            self._projector.satisfy(self._step.array, -offsets[sides.rows])
            self._product(self._step, self._curved, progress=1.0)
            self._gradient.axpy(1, self._curved)
        self.project_gradient(residual := self._gradient.array_r.copy())
        first = math.sqrt(abs(sums(self.comm, residual @ self._invert(residual))[0]))
        # The forces of a barrier lie mostly in stiff modes, so the gap is the better measure of what is at stake.
        first = min(first, max(math.sqrt(barrier.gap), 1e-3 * first)) if sides.total_weight else first
        ending = self._cg.run(
            self._product,
            self._step,
            self._gradient,
            None,
            radius=_NO_RADIUS,
            target=reduction * first,
            most=self._tangent.most or _MOST_PRODUCTS,
        )
        if ending in (Exit.NEGATIVE_CURVATURE, Exit.BOUNDARY):
            raise Indefinite(self._last_curvature)
        self._tangent.note_rate(self._cg, ending, reduction)
        step = self._step.array_r
        (energy,) = sums(self.comm, step @ (self._gradient.array_r - self._start.array_r))
        self._tangent.set_tolerance(point, reduction / 100)
        tangent = self.lift(point, step[:n])
        change = barrier.change(tangent)
        multipliers = -barrier.stiffness * (change + offsets)
        if self._projector:
            multipliers[sides.rows] = self._projector.multipliers(self._gradient.array_r)
        slacks = (change + offsets + centres - barrier.slacks) * sides.inequality
        return Direction(step[:n].copy(), tangent, slacks, multipliers, abs(energy))

    def square(self, direction: Direction) -> float:
        """Return ‖ζ‖², in the norm of the damping."""
        return sums(self.comm, self.resistance @ direction.reduced**2)[0]

    def least_damping(self, energy: float) -> float:
        """Return a δ that is lost beside any curvature that matters."""
        z = self._point.x.array_r[self._sides.size - self._controls :]
        return 1e-12 * (energy or 1.0) / (sums(self.comm, self.resistance @ z**2)[0] or 1.0)

    def projected(self, direction: Direction) -> Direction:
        """Stop each control short of its bounds, and let the others make up for that in the limits.

        It is for the last direction found, in an open loop, where ζ is the step of the controls.
        """
        point, barrier, sides, m = self._point, self._barrier, self._sides, self._sides.size - self._controls
        assert point.loop.added is not None
        room = [_SHORT * (side - point.x.array_r)[m:] for side in (sides.lower, sides.upper)]
        give, softness = 1 / (self._damping + point.loop.added[m:]), barrier.softness
        shift, reduced = np.zeros(self._count), np.clip(direction.reduced, *room)
        free = reduced == direction.reduced
        for _ in range(_REPAIRS if self._count else 0):
            missing = sum_array(self.comm, self.rows @ (direction.reduced - reduced)) - softness * shift
            gram = sum_array(self.comm, self.rows * (give * free) @ self.rows.T) + np.diag(softness)
            shift += np.linalg.lstsq(gram, missing)[0]
            reduced = np.clip(shifted := direction.reduced + give * (shift @ self.rows), *room)
            free = reduced == shifted
        tangent = self.lift(point, reduced)
        slacks = direction.slacks + barrier.change(tangent - direction.tangent) * sides.inequality
        slacks[sides.rows] = np.maximum(slacks[sides.rows], -_SHORT * barrier.slacks[sides.rows])
        slope = self._start.array_r[: self._controls] - direction.multipliers[sides.rows] @ self.rows
        energy = min(abs(sums(self.comm, slope @ reduced)[0]), direction.energy)
        return Direction(reduced, tangent, slacks, direction.multipliers, energy)

    def _product(self, p: PETSc.Vec, out: PETSc.Vec, progress: float | None = None) -> None:
        def model(reduced: PETSc.Vec, image: PETSc.Vec) -> None:
            self._tangent.product(
                self._point, reduced, image, self._reduction / (progress or min(self._cg.progress, 1))
            )
            image.array[:] += self._damping * reduced.array_r

        self.products += 1
        out.array[:] = self._on_controls(model, p.array_r)
        curvature, square = sums(self.comm, p.array_r @ out.array_r, self.resistance @ p.array_r[: self._controls] ** 2)
        self._last_curvature = curvature / square if square else 0.0
