"""The default step: on the null space of J, and along v."""

import math
from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.regularizer import Regularizer
from pdeopt_fletcher.optimize.measures.judge import Measures
from pdeopt_fletcher.optimize.steps.proposal import Proposal
from pdeopt_fletcher.penalty.hessian import NullSpace
from pdeopt_fletcher.penalty.point import PenaltyPoint
from pdeopt_fletcher.subproblem.region import RegularizedRegion
from pdeopt_fletcher.subproblem.steihaug import Steihaug
from pdeopt_fletcher.subproblem.tron import ModelStep, Subproblem

_DIRECTIONS = 60  # that CG keeps


def _forcing(measures: Measures, *, exact_model: bool) -> float:
    """Return by what factor a step should reduce the gradient: never far beyond what success needs."""
    enough = 0.3 * measures.stationary_at / max(measures.optimality, measures.stationary_at)
    superlinear = min(0.1, measures.optimality**0.75)
    # Ending just short of success would cost a whole iteration.
    return enough if exact_model or superlinear < 10 * enough else superlinear


class SplitStep:
    """s = Z s_z − t v, on a model that needs no augmented solve.

    B₂ is block diagonal for this pair. The model adds what B₁ has between the blocks: the bend in ∇φ
    comes from the change of J under a fixed c, so it fades like 1 − t as the step removes c.
    """

    def __init__(
        self,
        workspace: Workspace,
        point: PenaltyPoint,
        null_space: NullSpace,
        reduced_gradient: Callable[[PenaltyPoint], PETSc.Vec],
        must_stop: Callable[[], bool],
        *,
        corrected: bool,
    ) -> None:
        structure = self._structure = point.penalty.structure
        assert structure.state is not None
        self._comm, self._split = workspace.comm, structure.constraints
        self._null_space, self._reduced_gradient = null_space, reduced_gradient
        self._regularizer = Regularizer(
            workspace,
            structure.weights[self._split :],
            structure.state.dimension,
            point.state_derivatives.regularizer(),
            bounded=structure.lower is not None,
        )
        # If the PDE is linear in the state, the correction after the step finds the state anyway.
        self._state_follows = corrected and structure.state.linear_in_state
        self._regularizer_varies = not structure.state.constant_regularizer
        self._region = RegularizedRegion(workspace, structure, self._regularizer)
        self._cg = Steihaug(workspace, self._region, must_stop, memory=_DIRECTIONS, wary=True)
        self._subproblem = Subproblem(workspace, self._region, self._cg, paper=False)
        self.target = workspace.vector(CONSTRAINTS)
        self._gradient, self._probe, self._image = workspace.vectors(CONTROLS, 3)
        self._bend = workspace.vector(VARIABLES)
        self._curvature: float | None = None
        self._energy_to_norm = 1.0

    def prepare(self, point: PenaltyPoint) -> float:
        self._update_regularizer(point)
        # Where ZᵀHZ ⪰ R, Newton's step is no longer than this.
        gradient = self._reduced_gradient(point)
        self._regularizer.solve(gradient, self._image)
        return math.sqrt(max(2 * abs(gradient.dot(self._image)), self._normal_energy(point)))

    def _update_regularizer(self, point: PenaltyPoint) -> None:
        self._regularizer.update(point.state_derivatives.regularizer(), partial(self._estimate_curvature, point))
        self._region.refresh()

    def _estimate_curvature(self, point: PenaltyPoint) -> float:
        """Return the size of ZᵀHZ relative to the mass, from one product."""
        if self._curvature is None:
            region, gradient = self._region, self._reduced_gradient(point).array_r
            norm = region.dual_norm(gradient)
            self._probe.array[:] = gradient / region.weights if norm else 1
            self._null_space.hessian(point, self._probe, self._image)
            size = region.dual_norm(self._image.array_r) / region.dual_norm(region.weights * self._probe.array_r)
            # A linear objective has no curvature: take that of a step as long as x.
            self._curvature = size or norm / (point.size or 1.0) or 1.0
        return self._curvature

    @staticmethod
    def _normal_energy(point: PenaltyPoint) -> float:
        return 2 * point.penalty.sigma * point.v_squared + point.penalty.rho * point.c_norm**2

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        if self._regularizer_varies:
            self._update_regularizer(point)
        solvers = point.penalty.solvers
        assert solvers is not None
        reduction = _forcing(measures, exact_model=self._structure.quadratic and not solvers.iterative)
        accuracy = solvers.tolerance = min(point.penalty.eta / 10, reduction) / 10

        def product(p: PETSc.Vec, image: PETSc.Vec, *, gauss_newton: bool = False) -> None:
            # An error in a product weighs less the smaller CG's residual has become.
            solvers.tolerance = min(accuracy / min(self._cg.progress, 1), 0.01)
            self._null_space.hessian(point, p, image, gauss_newton=gauss_newton)
            solvers.tolerance = accuracy

        normal = self._normal_step(point, radius)
        controls = point.x.array_r[self._split :]
        tangent = self._subproblem.solve(product, controls, self._gradient, radius, reduction)
        products = tangent.products
        # Far from a solution, the negative curvature of yᵀc is a poor guide.
        if tangent.met_negative_curvature and not self._structure.linear:
            gauss_newton = partial(product, gauss_newton=True)
            tangent = self._subproblem.solve(gauss_newton, controls, self._gradient, radius, reduction)
            products += tangent.products
        if tangent.curvature > tangent.length**2 > 0:
            self._energy_to_norm = tangent.length / math.sqrt(tangent.curvature)
        if self._state_follows and not solvers.iterative:
            out.zeroEntries()
            harmless = 0.0
        else:
            self._null_space.lift(point, self._subproblem.step, out)
            harmless = self._harmless_excess(point, out, tangent.decrease + normal.decrease)
        out.array[: self._split] += point.x.array_r[: self._split]
        out.array[self._split :] = self._subproblem.end_point(controls)
        out.axpy(-self._fraction, point.v)
        self.target.axpby(1 - self._fraction, 0, point.c)
        return Proposal(
            tangent.decrease + normal.decrease,
            tangent.slope + normal.slope,
            max(tangent.length, normal.length),
            products,
            harmless_excess=harmless,
        )

    def _harmless_excess(self, point: PenaltyPoint, lifted: PETSc.Vec, decrease: float) -> float:
        """Return the ‖c‖ that would add a hundredth of the decrease to φ, if J_u acts on it as on this step."""
        state_step = lifted.array_r[: self._split]
        source = self._null_space.source.array_r
        response, force = sums(self._comm, self._structure.weights[: self._split] @ state_step**2, source @ source)
        weight = point.penalty.sigma * (response + point.v_squared) + point.penalty.rho * (force + point.c_norm**2)
        return math.sqrt(max(0.01 * decrease, 0) * (force + point.c_norm**2) / weight) if weight else 0.0

    def _normal_step(self, point: PenaltyPoint, radius: float) -> ModelStep:
        """Choose t, and set the model's gradient on the null space at −t v."""
        self._reduced_gradient(point).copy(self._gradient)
        self._fraction = 1.0
        if point.on_constraints:
            return ModelStep(0, 0, 0, 0)
        length = self._energy_to_norm * math.sqrt(self._normal_energy(point))
        t, bend = (1.0 if length <= radius else radius / length), 0.0
        if t < 1 and not self._structure.linear:
            point.refine()
            point.bend(self._bend)
            bend = self._bend.dot(point.v)
            if point.rate_along_v() * (1 - t / 2) + bend * (1 - t) <= 0:
                t = 0.0  # so short a step along −v would raise φ
            self._bend.aypx(1 - t, point.gradient)
            self._null_space.reduce(point, self._bend, self._gradient)
        rate = point.rate_along_v()  # also the curvature along v, without the bend
        self._fraction = t
        return ModelStep(-t * (rate + bend), t * t * (rate + 2 * bend), t * length, 0)
