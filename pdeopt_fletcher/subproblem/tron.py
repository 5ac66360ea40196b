"""TRON's trust-region subproblem: a projected Cauchy step, CG on faces, and projected searches.

The method is that of Lin and Moré, SIAM J. Optim. 9 (1999).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.parallel import anywhere, maxima
from pdeopt_fletcher.core.workspace import Workspace, dots, noise
from pdeopt_fletcher.subproblem.region import Region, unblocked
from pdeopt_fletcher.subproblem.steihaug import Enough, Exit, Product, Steihaug

MOST_PRODUCTS = 500  # of one CG run
_SUFFICIENT_DECREASE = 0.01
_CAUCHY_FACTOR = 10.0
_MOST_TRIALS = 60  # of a search
_MOST_FACES = 30  # after one Cauchy step
_MOST_ROUNDS = 12  # of Cauchy steps on one model
_FACE_REDUCTION = 0.03  # asked of CG while the face is still changing
_NEAR_ENOUGH = 3.0  # times the target: a projected step that gets so near is not worth a new start of CG


@dataclass(frozen=True)
class ModelStep:
    """A step s on the model gᵀs + ½ sᵀB s."""

    slope: float  # gᵀs
    curvature: float  # sᵀB s
    length: float
    products: int
    ending: Exit = Exit.CONVERGED

    @property
    def decrease(self) -> float:
        """How much the model falls."""
        return -self.slope - 0.5 * self.curvature

    def scaled(self, factor: float) -> Self:
        """Return a multiple of the step."""
        return replace(
            self, slope=factor * self.slope, curvature=factor**2 * self.curvature, length=factor * self.length
        )


class Subproblem:
    """Minimises a quadratic model approximately, within a region and a radius. Collective.

    Attributes:
        step: The step found last.
    """

    def __init__(self, workspace: Workspace, region: Region, cg: Steihaug, *, paper: bool) -> None:
        self._region, self._cg, self._paper = region, cg, paper
        self.step, self._gradient, self._move, self._change, self._work = workspace.vectors(region.layout, 5)
        self._cg_step, self._cg_gradient = workspace.vectors(region.layout, 2)
        self._cauchy_length = 1.0
        self._usual_most = self.step.getSize() if paper else min(max(2 * self.step.getSize(), 20), MOST_PRODUCTS)

    def solve(
        self,
        product: Product,
        x: np.ndarray,
        g: PETSc.Vec,
        radius: float,
        reduction: float,
        most: int | None = None,
        enough: Enough | None = None,
    ) -> ModelStep:
        """Step from x until the model's projected gradient has shrunk by `reduction`, or to the radius.

        `most` limits the products of each CG run. Without bounds, `enough` may end it sooner.
        """
        self._most = min(most or self._usual_most, self._usual_most)
        region, products = self._region, 0

        def counted(p: PETSc.Vec, out: PETSc.Vec) -> None:
            nonlocal products
            products += 1
            product(p, out)

        self._product, self._radius = counted, radius
        self._box = None if region.box is None else (region.box[0] - x, region.box[1] - x)
        self.step.zeroEntries()
        g.copy(self._gradient)
        first = region.dual_norm(self._descent())
        ending = Exit.CONVERGED
        if first == 0:
            self._leave_saddle()
        elif self._box is None:
            if self._paper:
                self._cauchy()
            ending = self._cg.run(
                counted,
                self.step,
                self._gradient,
                None,
                radius=radius,
                target=reduction * first,
                most=self._most,
                enough=enough,
            )
        else:
            ending = self._solve_in_box(first, reduction * first)
        region.multiply(self.step, self._work)
        slope, end_slope, square = dots(
            region.comm, (g, self.step), (self._gradient, self.step), (self._work, self.step)
        )
        return ModelStep(slope, end_slope - slope, math.sqrt(max(square, 0)), products, ending)

    def remaining(self) -> float:
        """Return the dual norm of the model's projected gradient at the step."""
        return self._region.dual_norm(self._descent())

    def end_point(self, x: np.ndarray) -> np.ndarray:
        """Return x + step, exactly on the bounds that the step reached."""
        s = self.step.array_r
        if self._region.box is None or self._box is None:
            return x + s
        lower, upper = self._region.box
        return np.where(s <= self._box[0], lower, np.where(s >= self._box[1], upper, np.clip(x + s, lower, upper)))

    def _descent(self) -> np.ndarray:
        """Return minus the projected gradient of the model at the step so far."""
        g = self._gradient.array_r
        descent = -(g if self._box is None else unblocked(self.step.array_r, g, *self._box))
        self._region.project_gradient(descent)
        return descent

    def _solve_in_box(self, norm: float, target: float) -> Exit:
        """One round is TRON's. Variables leave their bounds only when a round begins, and more rounds spare new models.

        `norm` is that of the projected gradient at the start.
        """
        assert self._box is not None
        lower, upper = self._box
        blocked = False
        for earlier_rounds in range(1 if self._paper else _MOST_ROUNDS):
            descent, s = self._descent(), self.step.array_r
            norm = self._region.dual_norm(descent) if earlier_rounds else norm
            if norm <= target:
                return Exit.CONVERGED
            on_bound = (s <= lower) | (s >= upper)
            freeing, active = maxima(self._region.comm, descent[on_bound].any(), on_bound.any())
            # CG's first step is a Cauchy step already, unless bounds get in its way. It may free variables too,
            # but where that is needed again, many are moving, and a Cauchy step finds their face for less.
            cauchy = self._paper or blocked or (freeing and earlier_rounds)
            if cauchy:
                self._cauchy()
            settled = not (blocked or freeing) and (active or earlier_rounds)
            face_target = target if settled else max(target, _FACE_REDUCTION * norm)
            for face in range(_MOST_FACES):
                free = (lower < self.step.array_r) & (self.step.array_r < upper)
                if not (face or cauchy):
                    free |= descent != 0
                self._region.restrict(free)
                self.step.copy(self._cg_step)
                self._gradient.copy(self._cg_gradient)
                ending = self._cg.run(
                    self._product,
                    self._cg_step,
                    self._cg_gradient,
                    free,
                    radius=self._radius,
                    target=face_target,
                    most=self._most,
                )
                blocked = self._projected_search()
                if ending is not Exit.CONVERGED:
                    return ending
                if not blocked:
                    break
                if not self._paper and self.remaining() <= _NEAR_ENOUGH * target:
                    return Exit.CONVERGED
        return Exit.ITERATION_LIMIT

    def _place(self, direction: np.ndarray, length: float) -> bool:
        """Set the move to the projection of length × direction, and tell whether that bent it."""
        move = length * direction
        if self._box is None:
            self._move.array[:] = move
            return False
        s = self.step.array_r
        unprojected = s + move
        self._target = np.clip(unprojected, *self._box)
        self._move.array[:] = self._target - s
        return anywhere(self._region.comm, (self._target != unprojected).any())

    def _decreases_enough(self) -> bool:
        slope, curvature = dots(self._region.comm, (self._gradient, self._move), (self._change, self._move))
        return slope < 0 and slope + 0.5 * curvature <= _SUFFICIENT_DECREASE * slope

    def _best_fraction(self) -> float:
        """Return the multiple of the move that minimises the model, within limits."""
        slope, curvature = dots(self._region.comm, (self._gradient, self._move), (self._change, self._move))
        return min(max(-slope / curvature, 1e-8), _CAUCHY_FACTOR) if curvature > 0 else _CAUCHY_FACTOR

    def _commit(self) -> None:
        if self._box is None:
            self.step.axpy(1, self._move)
        else:
            self.step.array[:] = self._target
        self._gradient.axpy(1, self._change)

    def _within_radius(self) -> bool:
        self._cg_step.waxpy(1, self._move, self.step)
        self._region.multiply(self._cg_step, self._work)
        return self._work.dot(self._cg_step) <= self._radius**2 * (1 + 1e-12)

    def _cauchy(self) -> None:
        """Follow the projected path of steepest descent, scaling its length by tens."""
        direction = self._descent() / self._region.diagonal
        straight: tuple[float, np.ndarray] | None = None  # one product serves until the path bends
        best: tuple[float, np.ndarray] | None = None
        length, growing = self._cauchy_length, self._paper  # CG will lengthen it for the same price
        for _ in range(_MOST_TRIALS):
            bent = self._place(direction, length)
            good = self._within_radius()
            if good and not bent and straight:
                self._change.array[:] = length / straight[0] * straight[1]
            elif good:
                self._product(self._move, self._change)
                straight = straight if bent else (length, self._change.array_r.copy())
            if good and self._decreases_enough():
                ended = best is not None and not anywhere(self._region.comm, (self._change.array_r != best[1]).any())
                best = length, self._change.array_r.copy()
                if ended or not growing:
                    break
                length *= _CAUCHY_FACTOR
            elif best:
                break
            else:
                cut = 1 / _CAUCHY_FACTOR if self._paper or not good else min(self._best_fraction() / 2, 0.5)
                length, growing = length * cut, False
        if best:
            self._place(direction, best[0])
            self._change.array[:] = best[1]
            self._cauchy_length = best[0] * (1 if self._paper else self._best_fraction() / 2)
            self._commit()

    def _projected_search(self) -> bool:
        """Backtrack along the projection of CG's step, and tell whether it met a new bound."""
        direction = self._cg_step.array_r - self.step.array_r
        length = 1.0
        for _ in range(_MOST_TRIALS):
            bent = self._place(direction, length)
            if bent:
                self._product(self._move, self._change)
            else:
                self._change.array[:] = length * (self._cg_gradient.array_r - self._gradient.array_r)
            if not bent or self._decreases_enough():
                self._commit()
                return bent or length < 1
            length /= 2
        return False

    def _leave_saddle(self) -> None:
        """With no gradient to follow, try one arbitrary direction for negative curvature."""
        self._work.array[:] = noise(self._work) * self._region.diagonal
        self._region.precondition(self._work, self._move)
        self._region.multiply(self._move, self._work)
        square = self._work.dot(self._move)
        if square <= 0 or self._radius == 0:
            return
        self._place(self._move.array_r.copy(), self._radius / math.sqrt(square))
        self._product(self._move, self._change)
        slope, curvature = dots(self._region.comm, (self._gradient, self._move), (self._change, self._move))
        if slope + 0.5 * curvature < 0:
            self._commit()
