"""The default step: on the null space of J, and along v."""

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES, Structure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.steps.proposal import FORCING, MARGIN, Proposal
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel
from pdeopt_fletcher.optimize.steps.search import shortened
from pdeopt_fletcher.optimize.stopping.measures import Measures
from pdeopt_fletcher.optimize.stopping.state import GainMeasures
from pdeopt_fletcher.penalty.point import ROUND_OFF, PenaltyPoint
from pdeopt_fletcher.subproblem.steihaug import Exit
from pdeopt_fletcher.subproblem.tron import ModelStep

_FIRST = 0.5  # radius, in a metric that the problem gives
_ORDER = 0.75  # of the forcing term in the error: superlinear (Dembo, Eisenstat and Steihaug), and short of oversolving
_TIGHTEST = 1e-9  # asked of CG in a step, as its recurrences drift
_HARMLESS = 0.01  # of the decrease, which an uncorrected c may take back


def _forcing(measures: GainMeasures, last_residual: float | None, *, exact_model: bool) -> float:
    """Return by what factor a step should reduce the gradient: never far beyond what success needs."""
    if not measures.residual:
        return FORCING
    enough = MARGIN * min(measures.goal / measures.residual, 1)
    superlinear = min(FORCING, measures.position**_ORDER)
    if last_residual:
        # A step disturbs the stiffest modes, and putting only those right would waste an iteration.
        superlinear = min(superlinear, max(MARGIN * last_residual / measures.residual, FORCING**2 * superlinear))
    return max(enough if exact_model or FORCING * superlinear < enough else superlinear, _TIGHTEST)


def _feasibility_forcing(measures: GainMeasures) -> float:
    """Return by what factor a whole step should reduce c. An inexact v alone would do so only linearly."""
    return max(measures.infeasibility, MARGIN * min(measures.tol, measures.feasible_at) / measures.infeasibility)


def _enough(measures: GainMeasures, objective: float, decrease: float) -> float:
    return MARGIN * measures.goal_after(objective, decrease) if decrease else 0.0


def _past_proof(measures: GainMeasures, decrease: float) -> float:
    """Ask no more of CG than a step needs, once its decrease rules out a success. A mere metric makes digits dear."""
    return FORCING * measures.residual if decrease > measures.allowance else 0.0


class SplitStep:
    """s = Z s_z − t v, on a model that needs no augmented solve.

    B₂ is block diagonal for this pair. The model adds what B₁ has between the blocks: the bend in ∇φ
    comes from the change of J under a fixed c, so it fades like 1 − t as the step removes c.
    """

    def __init__(self, workspace: Workspace, structure: Structure, model: ReducedModel, *, corrected: bool) -> None:
        assert structure.state is not None
        self._structure, self._comm, self._split = structure, workspace.comm, structure.constraints
        self._model, self._null_space, self.state = model, model.null_space, model.state
        # If the PDE is linear in the state, the correction after the step finds the state anyway.
        self._state_follows = corrected and structure.state.linear_in_state
        self._searches = corrected and structure.linear and not structure.quadratic
        self.target, self._gradient = workspace.vector(CONSTRAINTS), workspace.vector(CONTROLS)
        self._borrow = workspace.borrow
        self._fraction = 1.0  # t
        self._solved: tuple[Measures, ModelStep] | None = None  # by `sharpen`

    def first_radius(self, point: PenaltyPoint) -> float:
        # Where ZᵀHZ ⪰ R, Newton's step is no longer than this. A gain that matches allows twice as much.
        self._model.follow(point)
        if self._model.has_metric_alone:
            return _FIRST * math.sqrt(self._model.scale)
        newton = self._model.region.dual_norm(self._model.gradient(point).array_r)
        if self._structure.quadratic:  # the model is exact, so only the bound that always holds is of use
            newton /= self._model.flattest(point)
        return math.sqrt(max(2 * (2 * newton if point.loop.closed else newton) ** 2, self._normal_energy(point)))

    def sharpen(self, point: PenaltyPoint, measures: Measures, *, stalling: bool) -> Measures:
        """Solve the model to the end, where the gradient alone cannot prove success. The next step reuses that."""
        assert isinstance(measures, GainMeasures)
        if measures.converged or not measures.feasible or not (stalling or measures.is_near):
            return measures
        point.require_hessian()
        reduction = float(MARGIN * np.clip(measures.goal / (measures.residual or 1.0), ROUND_OFF / 2, 1))
        radius = 2 * measures.residual / measures.flattest
        self._solved, shift = None, self._model.damping(measures.flattest)
        enough = partial(_past_proof, measures) if self._structure.metric is not None else None
        step = self._model.minimize(point, self._model.gradient(point), radius, reduction, shift=shift, enough=enough)
        if step.ending not in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE):
            measures = measures.sharpened(step.decrease, self._model.subproblem.remaining())
        if step.curvature > 2 * shift * step.length**2:  # or the damping alone has ended it
            self._solved = measures, step
        return measures

    @staticmethod
    def _normal_energy(point: PenaltyPoint) -> float:
        return 2 * point.penalty.sigma * point.v_squared + point.penalty.rho * point.c_norm**2

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        assert isinstance(measures, GainMeasures)
        iterative, subproblem = point.loop.shared.iterative, self._model.subproblem
        normal = self._normal_step(point, radius)
        solved, self._solved = self._solved, None
        if solved and solved[0] is measures and solved[1].length <= radius and self._fraction == 1:
            tangent = solved[1]
        else:
            exact_model = self._structure.quadratic and not iterative
            reduction = _forcing(measures, self.state.last_residual, exact_model=exact_model)
            # A start at zero tells nothing of the solution's size, which success is relative to. CG finds that out.
            enough = partial(_enough, measures, point.objective) if exact_model and point.on_constraints else None
            shift = self._model.damping(measures.flattest) if self._model.has_metric_alone else 0.0
            tangent = self._model.minimize(point, self._gradient, radius, reduction, shift=shift, enough=enough)
            self.state.last_residual = reduction * measures.residual if tangent.ending is Exit.CONVERGED else None
        if tangent.curvature > tangent.length**2 > 0:
            self.state.energy_to_norm = tangent.length / math.sqrt(tangent.curvature)
        searches = self._searches and point.on_constraints
        if self._state_follows and not (searches or iterative or point.loop.closed or self._structure.longest):
            out.array[: self._split], out.array[self._split :] = 0, subproblem.step.array_r
            harmless = 0.0
        else:
            self._null_space.lift(point, subproblem.step, out)
            harmless = self._harmless_excess(point, out, tangent.decrease + normal.decrease)
            if self._structure.metric is not None:  # such controls act on other equations than those that go astray
                harmless = 0.0
            elif self._fraction == 1 and not measures.feasible:
                harmless = min(harmless, _feasibility_forcing(measures) * point.c_norm)
        with self._borrow(VARIABLES) as (work,):
            fraction = shortened(point, out, tangent, work) if searches else 1.0
        if self._structure.longest:
            fraction = min(fraction, self._structure.longest(point.x.array_r, out.array_r))
        if fraction < 1:
            tangent, harmless = tangent.scaled(fraction), fraction * harmless
            subproblem.step.scale(fraction)
            out.scale(fraction)
        if self._model.region.box:
            out.array[: self._split] += point.x.array_r[: self._split]
            out.array[self._split :] = subproblem.end_point(point.x.array_r[self._split :])
        else:
            out.axpy(1, point.x)
        out.axpy(-self._fraction, point.v)
        self.target.axpby(1 - self._fraction, 0, point.c)
        return Proposal(
            tangent.decrease + normal.decrease,
            tangent.slope + normal.slope,
            max(tangent.length, normal.length),
            tangent.products,
            harmless_excess=harmless,
            is_cut=fraction < 1 and not searches,
            at_radius=tangent.ending in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE),
        )

    def _harmless_excess(self, point: PenaltyPoint, lifted: PETSc.Vec, decrease: float) -> float:
        """Return the ‖c‖ that would add a harmless part of the decrease to φ, if K acts on it as on this step."""
        state_step = lifted.array_r[: self._split]
        source = self._null_space.source.array_r
        response, force = sums(self._comm, self._structure.weights[: self._split] @ state_step**2, source @ source)
        weight = point.penalty.sigma * (response + point.v_squared) + point.penalty.rho * (force + point.c_norm**2)
        return math.sqrt(max(_HARMLESS * decrease, 0) * (force + point.c_norm**2) / weight) if weight else 0.0

    def _normal_step(self, point: PenaltyPoint, radius: float) -> ModelStep:
        """Choose t, and set the model's gradient on the null space at −t v."""
        self._model.gradient(point).copy(self._gradient)
        self._fraction = 1.0
        if point.on_constraints:
            return ModelStep(0, 0, 0, 0)
        length = self.state.energy_to_norm * math.sqrt(self._normal_energy(point))
        t, bend = (1.0 if length <= radius else radius / length), 0.0
        if t < 1 and not self._structure.linear:
            point.refine()
            with self._borrow(VARIABLES) as (gradient,):
                point.bend(gradient)
                bend = gradient.dot(point.v)
                if point.rate_along_v() * (1 - t / 2) + bend * (1 - t) <= 0:
                    t = 0.0  # so short a step along −v would raise φ
                gradient.aypx(1 - t, point.gradient)
                self._null_space.reduce(point, gradient, self._gradient)
        rate = point.rate_along_v()  # also the curvature along v, without the bend
        self._fraction = t
        return ModelStep(-t * (rate + bend), t * t * (rate + 2 * bend), t * length, 0)
