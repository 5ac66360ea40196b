"""Steihaug's truncated conjugate gradients on one face of the box."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.profiling import CONJUGATION
from pdeopt_fletcher.core.workspace import Workspace, dots
from pdeopt_fletcher.subproblem.region import Geometry

type Product = Callable[[PETSc.Vec, PETSc.Vec], None]
type Enough = Callable[[float], float]  # from the model's decrease so far, a norm of its gradient that will do


class Exit(Enum):
    """Why CG ended."""

    CONVERGED = auto()
    BOUNDARY = auto()
    NEGATIVE_CURVATURE = auto()
    ITERATION_LIMIT = auto()
    INTERRUPTED = auto()


class _Directions:
    """The directions p of a CG run with their products B p, scaled to pᵀB p = 1.

    A product costs two PDE solves, so it pays to keep them: with round-off or inexact products, plain
    CG loses conjugacy and finds the largest eigenvalues again and again.
    """

    def __init__(self, workspace: Workspace, layout: str, most: int) -> None:
        self._workspace, self._layout, self._most = workspace, layout, most
        self._directions: list[PETSc.Vec] = []
        self._products: list[PETSc.Vec] = []
        self.count = 0

    def add(self, direction: PETSc.Vec, product: PETSc.Vec, curvature: float) -> None:
        """Store a direction. Once the store is full, each takes the place of the one before."""
        self.count = min(self.count + 1, self._most)
        for store, vector in ((self._directions, direction), (self._products, product)):
            if len(store) < self.count:
                store.append(self._workspace.vector(self._layout))
            store[self.count - 1].axpby(curvature**-0.5, 0, vector)

    def conjugate(self, direction: PETSc.Vec) -> None:
        """Make a direction conjugate to the stored ones."""
        if self.count:
            with CONJUGATION:
                direction.maxpy(-direction.mDot(self._products[: self.count]), self._directions[: self.count])

    def minimize(self, s: PETSc.Vec, gradient: PETSc.Vec) -> None:
        """Minimise the model over their span, which takes no product."""
        with CONJUGATION:
            steps = -gradient.mDot(self._directions[: self.count])
            s.maxpy(steps, self._directions[: self.count])
            gradient.maxpy(steps, self._products[: self.count])

    def deflate(self, r: PETSc.Vec) -> np.ndarray:
        """Remove from a residual what a step in their span would, and return that step's coefficients."""
        with CONJUGATION:
            steps = r.mDot(self._directions[: self.count])
            r.maxpy(-steps, self._products[: self.count])
        return steps

    def complete(self, direction: PETSc.Vec, steps: np.ndarray) -> None:
        """Make a direction conjugate to them, and add a step in their span."""
        with CONJUGATION:
            direction.maxpy(steps - direction.mDot(self._products[: self.count]), self._directions[: self.count])


class Steihaug:
    """Lowers the model gᵀs + ½ sᵀB s within a radius, from a given s. Collective.

    Args:
        workspace: Owns the vectors.
        region: Gives the norm and the preconditioner.
        must_stop: Tells whether this rank has a reason to stop.
        memory: How many directions to keep conjugate; 1 is plain CG.
        wary: Whether negative curvature is followed only some way towards the radius, and products may be inexact.

    Attributes:
        progress: The residual norm now over that at the start of the run.
        products: Those of the run.
    """

    def __init__(
        self, workspace: Workspace, region: Geometry, must_stop: Callable[[], bool], *, memory: int, wary: bool = False
    ) -> None:
        self._region, self._must_stop, self._wary = region, must_stop, wary
        self._directions = _Directions(workspace, region.layout, memory)
        self._workspace, self._memory, self._earlier = workspace, memory, list[_Directions]()
        self._spare: list[_Directions] = []
        self._residual, self._direction, self._product, self._normed = workspace.vectors(region.layout, 4)
        self.progress, self.products = 1.0, 0

    def learn(self) -> None:
        """Let the directions of the last run precondition later ones, as Morales and Nocedal (2000) do by L-BFGS."""
        if self._directions.count:
            self._earlier.append(self._directions)
            while sum(each.count for each in self._earlier) > self._memory:
                self._spare.append(self._earlier.pop(0))
            self._directions = (
                self._spare.pop() if self._spare else _Directions(self._workspace, self._region.layout, self._memory)
            )
            self._directions.count = 0

    def forget(self) -> None:
        """Undo all that."""
        self._spare, self._earlier = self._spare + self._earlier, []

    def _inform(self, square: float) -> float:
        """Precondition the residual anew with what was learnt, and return its square in that norm."""
        if not self._earlier:
            return square
        self._residual.copy(self._product)
        steps = [each.deflate(self._product) for each in reversed(self._earlier)]
        self._region.precondition(self._product, self._direction)
        for each in self._earlier:
            each.complete(self._direction, steps.pop())
        return self._residual.dot(self._direction)

    def run(
        self,
        product: Product,
        s: PETSc.Vec,
        gradient: PETSc.Vec,
        free: np.ndarray | None,
        *,
        radius: float,
        target: float,
        most: int,
        enough: Enough | None = None,
        recycle: bool = False,
        truncate: bool = False,
    ) -> Exit:
        """Update s and the model's gradient at s in place.

        Args:
            product: Applies B.
            s: The step so far.
            gradient: g + B s.
            free: The variables that may move; None for all.
            radius: The bound on the norm of s.
            target: The dual norm of the free gradient at which to stop.
            most: The most products to take.
            enough: Gives a second target, which follows the run.
            recycle: Whether B is that of the last run, whose directions then serve again. It needs an idle radius.
            truncate: Whether s stays where it is, instead of following a direction to the radius.
        """
        region, r, p = self._region, self._residual, self._direction
        self._directions.count *= recycle
        if self._directions.count:
            self._directions.minimize(s, gradient)
        region.multiply(s, self._normed)
        length_squared = s.dot(self._normed)
        first, decrease, hidden = 0.0, 0.0, 0
        for iteration in range(most + 1):
            if hidden > 1:  # the products are too far off for the stored directions to be conjugate
                self._directions.count = hidden = 0
            elif hidden:
                self._directions.minimize(s, gradient)
                region.multiply(s, self._normed)
                length_squared = s.dot(self._normed)
            norm, stop = self._measure(gradient, free)
            self.products = iteration
            first = first or norm
            if norm <= target or (enough and norm <= enough(decrease)):
                return Exit.CONVERGED
            if iteration == most or (stop and iteration):
                return Exit.INTERRUPTED if stop else Exit.ITERATION_LIMIT
            self.progress = norm / first
            expected = self._inform(norm * norm)
            self._directions.conjugate(p)
            product(p, self._product)
            region.multiply(p, self._normed)
            curvature, descent, p_p, s_p = dots(
                region.comm, (p, self._product), (p, r), (p, self._normed), (s, self._normed)
            )
            if not math.isfinite(curvature + p_p):
                raise EvaluationError("a Hessian product is not finite")
            if descent == 0 or p_p <= 0:
                return Exit.CONVERGED  # round-off has used up the Krylov space
            # Errors in the products leave a residual along stored directions, which no conjugate one can remove.
            hidden = hidden + 1 if self._wary and abs(descent - expected) > 0.2 * expected else 0
            sign = math.copysign(1, descent)
            reach = _distance_to_boundary(length_squared, sign * s_p, p_p, radius)
            inside = abs(descent) < reach * curvature
            if curvature < 0 and self._wary:
                # The radius may never have been tried. Go as far as the curvature's own scale, or double s.
                doubling = _distance_to_boundary(length_squared, sign * s_p, p_p, 2 * math.sqrt(length_squared))
                reach = min(reach, max(abs(descent / curvature), doubling))
            step = descent / curvature if inside else sign * reach
            if inside or not truncate:
                s.axpy(step, p)
                gradient.axpy(step, self._product)
            if not inside:
                return Exit.BOUNDARY if curvature > 0 else Exit.NEGATIVE_CURVATURE
            decrease += step * descent / 2
            length_squared += step * (2 * s_p + step * p_p)
            self._directions.add(p, self._product, curvature)
        raise AssertionError("unreachable")

    def _measure(self, gradient: PETSc.Vec, free: np.ndarray | None) -> tuple[float, bool]:
        """Set the residual and precondition it; return its norm and, from the same reduction, whether to stop."""
        self._residual.axpby(-1, 0, gradient)
        residual = self._residual.array
        if free is not None:
            residual[~free] = 0
        self._region.project_gradient(residual)
        self._region.precondition(self._residual, self._direction)
        if free is not None:
            self._direction.array[~free] = 0
        share = self._region.local_square(residual, self._direction.array_r)
        square, stop = sums(self._region.comm, share, self._must_stop())
        return math.sqrt(abs(square)), stop > 0


def _distance_to_boundary(s_s: float, s_p: float, p_p: float, radius: float) -> float:
    """Return the t ≥ 0 with ‖s + t p‖ = radius."""
    room = max(radius * radius - s_s, 0)
    root = math.sqrt(s_p * s_p + p_p * room)
    return room / (s_p + root) if s_p > 0 else (root - s_p) / p_p
