"""The primal–dual Newton equations of the barrier problem, by projected CG on the null space of J.

For a target κ of s λ, the residual r = a − A v − s + ελ and ρ = r + s − κ/λ, the step p = Z ζ − v minimises

    the model of φ + ½ Σ (A Z ζ + ρ)² + ½ δ ‖ζ‖²,      and then      Δλ = −Σ (A Z ζ + ρ),   Δs = A Z ζ + εΔλ + r.

A bound adds its Σ to the diagonal of H, which R and the gain follow. A limit's Σ may be infinite, so it gets an unknown
e = √Σ (A Z ζ + ρ) of its own, for both its sides together, and CG is projected onto that equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS, VARIABLES
from pdeopt_fletcher.core.parallel import anywhere, maxima, sum_array, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.barrier.geometry import LAYOUT, LimitGeometry
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual, Sides, quotient
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel, stored_directions
from pdeopt_fletcher.penalty.point import ROUND_OFF, PenaltyPoint
from pdeopt_fletcher.subproblem.steihaug import Exit, Steihaug
from pdeopt_fletcher.subproblem.tron import MOST_PRODUCTS

TO_BOUNDARY = 0.99  # the fraction of the way that a slack or a multiplier may go, as in Ipopt
_NO_RADIUS = 1e100  # whose square is finite
_REUSED = 1e-6  # reduction for a solve that many others build on
KEPT = 0.1  # of its slack, by a control that is stopped short of its bound
_LEAST_SHARE = 0.1  # of a range for a distance, and of the mean for a resistance
_RELATIVE_ERROR = 0.5  # of the damping's own force, which a residual need not undercut (Solodov and Svaiter, 1999)
_REPAIRS = 8  # Newton steps on the limits' multipliers after a projection, which is piecewise linear in them


@dataclass(frozen=True)
class Direction:
    """A solution of Newton's equations.

    Attributes:
        reduced: ζ.
        tangent: Z ζ.
        slacks: Δs.
        multipliers: Δλ.
        energy: Twice what the model gains by it, which is the square of Newton's decrement.
        square: ‖ζ‖², in the norm of the damping.
        held_back: δ‖ζ‖², the damping's part in the energy.
        deficit: By how much δ was too low, if CG has stopped at a direction without positive curvature.
        is_projected: Whether the controls have been stopped short of their bounds.
    """

    reduced: np.ndarray
    tangent: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray
    energy: float
    square: float
    held_back: float
    deficit: float
    is_projected: bool = False

    def longest_steps(self, variables: PrimalDual, fraction: float) -> tuple[float, float]:
        """Return the primal and the dual step, up to 1, that go a fraction of the way to the boundary. Collective."""
        sides, pairs = variables.sides, ((self.slacks, variables.slacks), (self.multipliers, variables.multipliers))
        rates = maxima(
            sides.comm, *(quotient(-step, old)[sides.inequality].max(initial=fraction) for step, old in pairs)
        )
        return fraction / rates[0], fraction / rates[1]

    def towards(self, other: Self, part: float) -> Self:
        """Return the direction whose steps lie a part of the way to those of another."""
        names = ("tangent", "slacks", "multipliers") if other is not self else ()
        return replace(self, **{name: (1 - part) * getattr(self, name) + part * getattr(other, name) for name in names})

    def shortened(self, factor: float) -> Self:
        """Return it with a shorter primal step."""
        return replace(self, tangent=factor * self.tangent, slacks=factor * self.slacks)


class Indefinite(Exception):
    """CG has met a direction without positive curvature. The damping δ is too low by `deficit`."""

    def __init__(self, deficit: float) -> None:
        self.deficit = deficit


class NewtonSystem:
    """The equations at one point. Further right-hand sides reuse CG's directions. Its methods are collective.

    Attributes:
        products: Those with the model, so far.
        first_products: Those of the last solve that had no directions to reuse.
        residuals: r.
        remainder: The norm of the residual that the last solve has left.
    """

    def __init__(self, workspace: Workspace, sides: Sides, model: ReducedModel, must_stop: Callable[[], bool]) -> None:
        self._comm, self._sides, self.model, self._borrow = workspace.comm, sides, model, workspace.borrow
        self._controls = workspace.sizes(CONTROLS)[0]
        self._split = sides.size - self._controls
        self._geometry = LimitGeometry(workspace, model, sides.limit_count)
        self._cg = Steihaug(workspace, self._geometry, must_stop, memory=stored_directions(workspace), wary=True)
        self._step, self._gradient, self._start, self._curved = workspace.vectors(LAYOUT, 4)
        self._point: PenaltyPoint
        self._variables: PrimalDual
        self._reduced_for: object = None
        self._rows = self._resistance = self._damping = self._softness = self._shares = self.residuals = np.empty(0)
        self._targets = np.empty(0)
        self._delta, self._gauss_newton = 0.0, False
        self._recycle, self._reduction, self._last_curvature = False, 1.0, 0.0
        self.products, self.first_products, self.remainder = 0, 0, math.inf

    def reduce(self, point: PenaltyPoint, g: np.ndarray) -> np.ndarray:
        """Return Zᵀg."""
        if not anywhere(self._comm, (g if point.loop.closed else g[: self._split]).any()):
            return g[self._split :].copy()
        with self._borrow(VARIABLES, CONTROLS) as (full, reduced):
            full.array[:] = g
            self.model.null_space.reduce(point, full, reduced)
            return reduced.array_r.copy()

    def lift(self, point: PenaltyPoint, values: np.ndarray) -> np.ndarray:
        """Return Z ζ."""
        with self._borrow(VARIABLES, CONTROLS) as (full, reduced):
            reduced.array[:] = values
            self.model.null_space.lift(point, reduced, full)
            return full.array_r.copy()

    def set_up(self, point: PenaltyPoint, variables: PrimalDual, damping: float, *, gauss_newton: bool = False) -> None:
        """Prepare for a measured point, with δ, and perhaps without the PDE's curvature."""
        self._delta, self._gauss_newton = damping, gauss_newton
        sides, self._point, self._variables, self._recycle = self._sides, point, variables, False
        if self._reduced_for is not point.loop.curvature:
            self.model.set_tolerance(point, _REUSED)
            gradients = point.state_derivatives.limit_gradients if sides.limits else np.empty((0, 0))
            self._rows = np.reshape([self.reduce(point, row) for row in gradients], (len(gradients), self._controls))
            self._reduced_for, self._resistance = point.loop.curvature, self._find_resistance()
        self.residuals = variables.residuals - variables.change(point.v.array_r)
        self._damping, stiffness = damping * self._resistance, variables.stiffness
        self.model.follow(point, self._damping if damping else None)
        self._softness = quotient(1.0, sides.scatter(stiffness)[1])
        # Each side's part in its limit's Σ.
        self._shares = np.where(sides.inequality[sides.rows], stiffness[sides.rows] * self._softness[sides.owners], 1)
        self._geometry.set_rows(self._rows, self._softness)

    def _find_resistance(self) -> np.ndarray:
        """Return the norm of the damping: each control's slope over its distance from a bound, and a little mass.

        So the damping is local, as in the method of moving asymptotes, and one steep dof does not hold back the rest.
        """
        point, sides, m, duals = self._point, self._sides, self._split, self._variables.duals
        masses, ranges = point.penalty.structure.weights[m:], (sides.upper - sides.lower)[m:]
        slopes = self.model.gradient(point).array_r + duals.bounds[m:] + duals.limits @ self._rows
        z = point.x.array_r[m:]
        distances = np.maximum(np.minimum(z - sides.lower[m:], sides.upper[m:] - z), _LEAST_SHARE * ranges)
        local = quotient(np.abs(slopes), distances)
        total, volume = sums(self._comm, local.sum(), masses.sum())
        return local + (_LEAST_SHARE * total / volume or 1.0) * masses

    def solve(self, targets: np.ndarray, reduction: float) -> Direction:
        """Return the step towards s λ = targets. Raises `Indefinite`."""
        self._targets = targets
        return self._solve(self.residuals, reduction)

    def correct(self, direction: Direction, residuals: np.ndarray) -> Direction:
        """Return the last direction again, for other residuals. Raises `Indefinite`."""
        corrected = self._solve(residuals, self._reduction)
        return (direction.is_projected and self.projected(corrected)) or corrected

    def _solve(self, residuals: np.ndarray, reduction: float) -> Direction:
        variables = self._variables
        offsets = residuals + variables.slacks - quotient(self._targets, variables.multipliers)
        first = self._pose(offsets, reduction)
        # The forces of a barrier lie mostly in stiff modes, so the gap is the better measure of what is at stake.
        at_stake = min(first, math.sqrt(variables.gap)) if self._sides.total_weight else first
        return self._direction(
            max(reduction * at_stake, ROUND_OFF * first), self.model.most or MOST_PRODUCTS, offsets, residuals
        )

    def solve_dual(self, target: float) -> Direction:
        """Return the step that removes the dual residual alone, down to a target. Raises `Indefinite`."""
        nothing = np.zeros(self._sides.count)
        first = self._pose(nothing, _REUSED)
        direction = self._direction(max(target, ROUND_OFF * first), MOST_PRODUCTS, nothing, nothing)
        self._geometry.project_gradient(self._gradient.array)
        left = np.append(np.zeros(self._split), self._gradient.array_r[: self._controls])
        left[: self._split] = -self._point.loop.transform_gradient(left)
        return replace(direction, multipliers=direction.multipliers + self._variables.absorbed(left))

    def _pose(self, offsets: np.ndarray, reduction: float) -> float:
        """Set the model's gradient for ρ, at a first step that meets the limits' equations; return its norm."""
        point, sides, self._reduction = self._point, self._sides, reduction
        forces = self._variables.stiffness * offsets
        forces[sides.rows] = 0
        self.model.set_tolerance(point, reduction)
        pull = self.reduce(point, self._variables.transpose(forces))
        self._gradient.zeroEntries()
        self._gradient.array[: self._controls] = self.model.gradient(point).array_r + pull
        self._gradient.copy(self._start)
        self._step.zeroEntries()
        wanted = -self._shares * (sides.signs * offsets)[sides.rows]
        # R may know nothing of what a move of ζ costs, so e takes what it can for an energy of the order of the gap.
        within = (np.abs(self.residuals) < self._variables.slacks)[sides.rows]
        if self._comm.rank == 0:
            of_e = quotient(np.bincount(sides.owners, -wanted * within, sides.limit_count), np.sqrt(self._softness))
            self._step.array[self._controls :] = self._gradient.array[self._controls :] = of_e
        if (wanted * ~within).any():
            self._geometry.satisfy(self._step, np.bincount(sides.owners, wanted, sides.limit_count))
            self._cg.progress = 1.0
            self._product(self._step, self._curved)
            self._gradient.waxpy(1, self._curved, self._start)
        return self._geometry.dual_norm(self._gradient)

    def _direction(self, target: float, most: int, offsets: np.ndarray, residuals: np.ndarray) -> Direction:
        sides, variables, step, gradient = self._sides, self._variables, self._step, self._gradient
        deficit = self._minimize(target, most)
        reduced = step.array_r[: self._controls].copy()
        energy, square = sums(
            self._comm, step.array_r @ (gradient.array_r - self._start.array_r), self._resistance @ reduced**2
        )
        self.model.set_tolerance(self._point, self._reduction**2)
        tangent = self.lift(self._point, reduced)
        change = variables.change(tangent)
        multipliers = -variables.stiffness * (change + offsets)
        # Σ would magnify the error in the step, so the stiffer side takes what the projection says.
        missing = self._geometry.multipliers(gradient) - sides.scatter(sides.signs * multipliers)[1]
        multipliers[sides.rows] += sides.signs[sides.rows] * self._shares * missing[sides.owners]
        slacks = (change + sides.elasticity * multipliers + residuals) * sides.inequality
        return Direction(reduced, tangent, slacks, multipliers, abs(energy), square, self._delta * square, deficit)

    def _minimize(self, target: float, most: int) -> float:
        """Run CG, and return the deficit that has stopped it, or 0. Raises `Indefinite` if that leaves no step.

        A damping changes the equations by its own force, so CG gains nothing from a residual far below that.
        """
        step, gradient, cg, deficit = self._step, self._gradient, self._cg, 0.0

        def enough(_: float) -> float:
            (held_back,) = sums(self._comm, self._damping @ step.array_r[: self._controls] ** 2)
            return _RELATIVE_ERROR * math.sqrt(held_back)

        # A curved limit's multiplier weighs its Hessian in the next model, and a rough step would spoil it.
        rough = self._delta > 0 and (self._sides.limits is None or self._sides.limits.affine)
        recycle, self._recycle = self._recycle, False
        ending = cg.run(
            self._product,
            step,
            gradient,
            None,
            radius=_NO_RADIUS,
            target=target,
            most=most,
            enough=enough if rough else None,
            recycle=recycle,
            truncate=True,
        )
        if ending in (Exit.NEGATIVE_CURVATURE, Exit.BOUNDARY):
            deficit = abs(self._last_curvature) or ROUND_OFF
            if not (rough and (cg.products or recycle)):
                raise Indefinite(deficit)
        if not recycle:
            self.model.note_rate(cg, ending, self._reduction)
            self.first_products = cg.products
        self._recycle, self.remainder = True, self._geometry.dual_norm(gradient)
        return deficit

    def _product(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        def model(reduced: PETSc.Vec, image: PETSc.Vec) -> None:
            self.model.product(
                self._point,
                reduced,
                image,
                self._reduction / min(self._cg.progress, 1),
                gauss_newton=self._gauss_newton,
            )
            image.array[:] += self._damping * reduced.array_r

        self.products += 1
        out.array[:] = self._geometry.on_controls(model, p.array_r)
        curvature, square = sums(
            self._comm, p.array_r @ out.array_r, self._resistance @ p.array_r[: self._controls] ** 2
        )
        self._last_curvature = curvature / square if square else 0.0

    def projected(self, direction: Direction) -> Direction | None:
        """Stop each control of the last direction short of its bounds, and let the others make up in the limits.

        Far from the solution of a nonconvex problem, many controls head for their bounds at once, and the first
        would stop all. It needs a damping, and an open loop, where ζ is the step of the controls.
        """
        point, variables, sides, m, rows = self._point, self._variables, self._sides, self._split, self._rows
        if point.loop.closed or point.loop.added is None or not self._delta:
            return None
        room = [(1 - KEPT) * (side - point.x.array_r)[m:] for side in (sides.lower, sides.upper)]
        give = quotient(1.0, self._damping + point.loop.added[m:])
        shift, reduced = np.zeros(len(rows)), np.clip(direction.reduced, *room)
        free = reduced == direction.reduced
        for _ in range(_REPAIRS if sides.limits else 0):
            missing = sum_array(self._comm, rows @ (direction.reduced - reduced)) - self._softness * shift
            gram = sum_array(self._comm, rows * (give * free) @ rows.T) + np.diag(self._softness)
            shift += np.linalg.lstsq(gram, missing)[0]
            reduced = np.clip(shifted := direction.reduced + give * (shift @ rows), *room)
            free = reduced == shifted
        tangent = self.lift(point, reduced)
        slacks = direction.slacks + variables.change(tangent - direction.tangent) * sides.inequality
        slacks[sides.rows] = np.maximum(slacks, (_LEAST_SHARE - 1) * variables.slacks)[sides.rows]
        # The multiplier of a control that was stopped would answer a step that is not taken.
        forces = np.abs(np.r_[np.zeros(m), self.model.gradient(point).array_r])[sides.places[sides.bounds]]
        stopped = (direction.multipliers - variables.stiffness * (slacks - direction.slacks))[sides.bounds]
        multipliers = direction.multipliers.copy()
        multipliers[sides.bounds] = np.clip(multipliers[sides.bounds], stopped - forces, stopped + forces)
        return replace(
            direction, reduced=reduced, tangent=tangent, slacks=slacks, multipliers=multipliers, is_projected=True
        )
