"""The model on the null space of J: its gradient, its norm R, and its minimiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS, VARIABLES, Structure
from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.core.workspace import Workspace, dots
from pdeopt_fletcher.linalg.curvature import STAND_IN, Curvature
from pdeopt_fletcher.linalg.factored import FactoredRegularizer
from pdeopt_fletcher.linalg.regularizer import Regularizer
from pdeopt_fletcher.optimize.steps.proposal import FORCING
from pdeopt_fletcher.penalty.hessian import NullSpace
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import RegularizedRegion
from pdeopt_fletcher.subproblem.steihaug import Enough, Exit, Steihaug
from pdeopt_fletcher.subproblem.tron import ModelStep, Subproblem

_FLATTEST = 1e-8  # the least eigenvalue of R⁻¹ZᵀHZ that is looked for, where R is no lower bound
_DAMPING = _FLATTEST**1.5  # far below that, and above round-off
_DIRECTIONS = 60, 300  # that CG keeps, at least and at most; orthogonalising to more costs as much as a product
_STORED_VALUES = 2e6  # which decide between the two, to keep the store at 32 MB where the least number allows
_OPEN_STIFFNESS = 1e4  # the guess of the largest eigenvalue in an open loop, before CG has met one
_TIGHTEST = 1e-12  # tolerance that an iterative solve can meet


@dataclass
class ModelState:
    """What has been learnt of the model in the present basis.

    Attributes:
        stand_in: The factor on the stand-in for R.
        scale: That on the problem's metric, which is what a step of length 1 in it changes f by.
        stiffness: The largest eigenvalue of R⁻¹ZᵀHZ that CG has met.
        last_residual: The residual that the last step aimed at and reached.
        energy_to_norm: The length in R of a step with unit energy.
    """

    stand_in: float | None = None
    scale: float = 0.0
    stiffness: float | None = None
    last_residual: float | None = None
    energy_to_norm: float = 1.0


def stored_directions(workspace: Workspace) -> int:
    """Return how many directions CG should keep conjugate."""
    return int(np.clip(_STORED_VALUES / max(workspace.sizes(CONTROLS)[1], 1), *_DIRECTIONS))


class ReducedModel:
    """Follows the points of a run. Its methods are collective.

    Attributes:
        most: A limit on the products of a CG run.
        rate: The products for a digit in the last step, or 0 if it ended at the radius.
    """

    region: RegularizedRegion
    subproblem: Subproblem

    def __init__(self, workspace: Workspace, structure: Structure, must_stop: Callable[[], bool]) -> None:
        assert structure.state is not None
        self._workspace, self._structure, self._pde = workspace, structure, structure.state
        self._must_stop, self._split = must_stop, structure.constraints
        self.null_space = NullSpace(workspace)
        self.state = ModelState()
        self._gradients: dict[PenaltyPoint, PETSc.Vec] = {}
        self._regularizer: Regularizer | None = None
        self.most: int | None = None
        self.rate, self._contrast = 0.0, 1.0
        self._followed: Curvature | None = None
        self.has_metric_alone = structure.metric is not None and not anywhere(
            workspace.comm, not structure.metric.all()
        )

    @property
    def scale(self) -> float:
        """The factor on the problem's metric in R, once a point has been measured; 0 if there is none."""
        return self.state.scale

    def gradient(self, point: PenaltyPoint) -> PETSc.Vec:
        """Return the vector that holds Zᵀ∇φ of a measured point."""
        if point not in self._gradients:
            self._gradients[point] = self._workspace.vector(CONTROLS)
        return self._gradients[point]

    def measure(self, point: PenaltyPoint) -> float:
        """Find Zᵀ∇φ, and return the R⁻¹ norm of what no bound or linear constraint absorbs."""
        reduced = self.gradient(point)
        if point.on_constraints and not point.refined and point.exact:
            reduced.array[:] = point.gradient.array_r[self._split :]
        else:
            with self._workspace.borrow(VARIABLES) as (gradient,):
                # Zᵀ removes the terms in σJᵀw, of which an inexact solve would leave a part.
                gradient.waxpy(2 * point.penalty.sigma, point.adjoint_w, point.gradient)
                self.null_space.reduce(point, gradient, reduced)
        self.follow(point)
        x, region = point.x.array_r[self._split :], self.region
        if region.box:
            region.restrict(region.movable(x, reduced.array_r))
        return region.dual_norm(region.projected(x, reduced.array_r))

    def forget(self) -> None:
        """Drop what was learnt in another basis."""
        self.state.stand_in = self.state.stiffness = self.state.last_residual = None
        self._followed = None

    def follow(self, point: PenaltyPoint, damping: np.ndarray | None = None) -> None:
        """Make R that of a point, with a barrier's diagonal and a damping one."""
        loop, block = point.loop, point.state_derivatives.regularizer()
        if self._regularizer is None:
            self._regularizer = self._create(block)
        fixed = self._structure.quadratic or (self._pde.constant_regularizer and self._regularizer.genuine)
        if damping is None and (self._followed is loop.curvature or (self._followed and fixed and loop.added is None)):
            return
        added = (0.0 if loop.added is None else loop.added[self._split :]) + (0.0 if damping is None else damping)
        if (metric := self._structure.metric) is not None:
            self.state.scale = self.state.scale or self._metric_scale(point, metric)
            added = added + self.state.scale * metric
        if isinstance(self._regularizer, FactoredRegularizer):
            self._regularizer.weights = point.state_derivatives.factored_weights()
        self._regularizer.update(block, partial(self._stand_in, point), added)
        self.region.refresh()
        if loop.added is not None and loop.shared.iterative:
            self._contrast = self._barrier_contrast(point, loop.added)
        self._followed = loop.curvature if damping is None else None

    def _barrier_contrast(self, point: PenaltyPoint, added: np.ndarray) -> float:
        """Return how much stiffer a barrier makes some dofs than others, which the residual of a solve does not see."""
        m, curvature, comm = self._split, point.loop.curvature, self._workspace.comm
        densities = (added + np.concatenate([curvature.states, curvature.controls])) / self._structure.weights
        parts = [part[part > 0] for part in (densities[:m], densities[m:])]
        extremes = maxima(comm, *(values.max(initial=0) for part in parts for values in (part, 1 / part)))
        return max(extremes[0] * extremes[1], extremes[2] * extremes[3], 1.0)

    def _create(self, block: PETSc.Mat | None) -> Regularizer:
        workspace, structure = self._workspace, self._structure
        bounded, chained = structure.lower is not None, self._pde.stages.chained
        regularizer = (
            FactoredRegularizer(workspace, self._pde, block, first=self._split, bounded=bounded)
            if self._pde.factored
            else Regularizer(workspace, self._pde.dimension, block, bounded=bounded, chained=chained)
        )
        self.region = RegularizedRegion(workspace, structure, regularizer)
        self._cg = Steihaug(workspace, self.region, self._must_stop, memory=stored_directions(workspace), wary=True)
        self.subproblem = Subproblem(workspace, self.region, self._cg, paper=False)
        return regularizer

    def _stand_in(self, point: PenaltyPoint, dofs: np.ndarray) -> np.ndarray:
        """Return the induced curvature, with its size taken once from a product on some dofs."""
        induced = point.loop.curvature.induced
        if not self.state.stand_in:
            x = dofs * point.x.array_r[self._split :]
            (size,), (slope, curvature) = (
                sums(self._workspace.comm, x @ (induced * x)),
                self._probe(point, dofs / induced),
            )
            # A linear objective has no curvature: take that of a step as long as x.
            self.state.stand_in = curvature or slope / math.sqrt(size or 1.0) or 1.0
        return STAND_IN * self.state.stand_in * induced

    def _metric_scale(self, point: PenaltyPoint, metric: np.ndarray) -> float:
        # Near a solution the gradient is rough, and one product would not find the smooth modes.
        inverse = np.divide(1, metric, out=np.zeros(metric.size), where=metric > 0)
        return max(self._probe(point, inverse, products=2)) or abs(point.objective) or 1.0

    def _probe(self, point: PenaltyPoint, inverse: np.ndarray, products: int = 1) -> tuple[float, float]:
        """Return the norms of the gradient and, by power iteration from it, of ZᵀHZ, in a diagonal metric."""

        def norm(dual: np.ndarray) -> float:
            return math.sqrt(sums(self._workspace.comm, dual @ (inverse * dual))[0])

        slope = norm(dual := self.gradient(point).array_r)
        if not slope:
            dual = np.divide(1, np.sqrt(inverse), out=np.zeros(inverse.size), where=inverse > 0)
        point.require_hessian()
        with self._workspace.borrow(CONTROLS, CONTROLS) as (direction, product):
            for _ in range(products):
                direction.array[:] = inverse * dual / (norm(dual) or 1.0)
                self.null_space.hessian(point, direction, product)
                dual = product.array_r
            return slope, norm(dual)

    @property
    def is_bounded_below(self) -> bool:
        """Whether ZᵀHZ ⪰ R in an open loop, for a convex problem."""
        return self._structure.metric is None and self._pde.separable and self.region.regularizer.genuine

    def flattest(self, point: PenaltyPoint) -> float:
        """Return a θ with ZᵀHZ ⪰ θR, for a convex problem."""
        if not self.is_bounded_below:
            return _FLATTEST
        # ζ = z + F u is at most 1 + strength times z.
        return max((1 + point.loop.strength(point.loop.shared.mode)) ** -2, _FLATTEST) if point.loop.closed else 1.0

    def damping(self, flattest: float) -> float:
        """Return the shift for a proof of success, as round-off in a singular model would look like a gain."""
        return flattest if self.has_metric_alone else 0.0 if self.is_bounded_below else _DAMPING

    def set_tolerance(self, point: PenaltyPoint, reduction: float) -> None:
        """Suit iterative solves to a reduction of the gradient."""
        # A solve's error is relative to the stiffest mode, and must not swamp the flattest.
        stiffness = self.state.stiffness or (1.0 if point.loop.closed else _OPEN_STIFFNESS)
        stiffness = max(stiffness, self._contrast)
        point.loop.shared.tolerance = max(FORCING * min(reduction, FORCING) / math.sqrt(stiffness), _TIGHTEST)

    def product(
        self,
        point: PenaltyPoint,
        p: PETSc.Vec,
        image: PETSc.Vec,
        reduction: float,
        *,
        shift: float = 0.0,
        gauss_newton: bool = False,
    ) -> None:
        """image = (ZᵀHZ + shift R) p, well enough for the reduction that CG has still to make."""
        self.set_tolerance(point, reduction)
        self.null_space.hessian(point, p, image, gauss_newton=gauss_newton)
        if shift or point.loop.shared.iterative:
            with self._workspace.borrow(CONTROLS) as (normed,):
                self.region.multiply(p, normed)
                image.axpy(shift, normed)
                curvature, square = dots(self._workspace.comm, (p, image), (p, normed))
            self.state.stiffness = max(self.state.stiffness or 1.0, abs(curvature) / square if square else 0)

    def note_rate(self, cg: Steihaug, ending: Exit, reduction: float, products: int | None = None) -> None:
        """Set `rate` after a CG run, or after several with so many products."""
        digits = -math.log10(reduction if ending is Exit.CONVERGED else min(max(cg.progress, reduction), 1 / 2))
        self.rate = (products or cg.products) / digits if ending in (Exit.CONVERGED, Exit.ITERATION_LIMIT) else 0.0

    def minimize(
        self,
        point: PenaltyPoint,
        gradient: PETSc.Vec,
        radius: float,
        reduction: float,
        *,
        shift: float = 0.0,
        enough: Enough | None = None,
    ) -> ModelStep:
        """Solve the subproblem until its gradient has shrunk by `reduction`, or is small `enough`.

        `shift` adds so much of R to the model.
        """
        self.follow(point)

        def solve(*, gauss_newton: bool) -> ModelStep:
            def product(p: PETSc.Vec, image: PETSc.Vec) -> None:
                remaining = reduction / min(self._cg.progress, 1)
                self.product(point, p, image, remaining, shift=shift, gauss_newton=gauss_newton)

            self._cg.progress = 1.0
            return self.subproblem.solve(
                product, point.x.array_r[self._split :], gradient, radius, reduction, self.most, enough
            )

        step = solve(gauss_newton=False)
        # Under a smooth prior, a few large eigenvalues are all that CG has to find, and they change slowly.
        if self._pde.factored and step.ending is Exit.CONVERGED and not (point.loop.closed or self.region.box):
            self._cg.learn()
        else:
            self._cg.forget()
        # Far from a solution, the negative curvature of yᵀc is a poor guide. But f alone is no model of a shape.
        if step.ending is Exit.NEGATIVE_CURVATURE and not self._structure.linear and self._structure.metric is None:
            again = solve(gauss_newton=True)
            step = replace(again, products=step.products + again.products)
        self.set_tolerance(point, reduction)
        self.note_rate(self._cg, step.ending, reduction, step.products)
        return step
