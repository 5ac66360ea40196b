"""Choosing the method and its parts from the options."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import VARIABLES, Counts, Problem, Structure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual, Sides
from pdeopt_fletcher.optimize.barrier.method import BarrierMethod
from pdeopt_fletcher.optimize.barrier.newton import NewtonSystem
from pdeopt_fletcher.optimize.barrier.stopping import BarrierCheck
from pdeopt_fletcher.optimize.globalization.radius import StepLengthRadius, TronRadius
from pdeopt_fletcher.optimize.globalization.ratio_test import RatioTest
from pdeopt_fletcher.optimize.globalization.recovery import Recovery
from pdeopt_fletcher.optimize.globalization.restoration import Restoration
from pdeopt_fletcher.optimize.globalization.second_order_correction import SecondOrderCorrection
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.method import Method, Snapshot
from pdeopt_fletcher.optimize.steps.full import FullStep
from pdeopt_fletcher.optimize.steps.proposal import Step
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel
from pdeopt_fletcher.optimize.steps.split import SplitStep
from pdeopt_fletcher.optimize.stopping.general import GeneralCheck
from pdeopt_fletcher.optimize.stopping.measures import ConvergenceCheck
from pdeopt_fletcher.optimize.stopping.paper import PaperCheck
from pdeopt_fletcher.optimize.stopping.state import StateCheck
from pdeopt_fletcher.optimize.trust_region import TrustRegion
from pdeopt_fletcher.optimize.updates.delta import FLOOR, DeltaUpdate
from pdeopt_fletcher.optimize.updates.feedback import FeedbackUpdate
from pdeopt_fletcher.optimize.updates.sigma import SigmaUpdate
from pdeopt_fletcher.penalty.hessian import PenaltyHessian
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import create_points
from pdeopt_fletcher.subproblem.region import Region


def needs_barrier(comm: MPI.Intracomm, structure: Structure) -> bool:
    """Tell whether a problem has inequalities other than bounds on its controls. Collective."""
    m = structure.constraints
    on_state = any(side is not None and np.isfinite(side[:m]).any() for side in (structure.lower, structure.upper))
    return anywhere(comm, on_state) or structure.limits is not None


class Methods:
    """Makes the methods that completed options describe, on one pair of points. Its methods are collective."""

    def __init__(
        self,
        workspace: Workspace,
        problem: Problem,
        structure: Structure,
        options: Options,
        counts: Counts,
        must_stop: Callable[[], bool],
    ) -> None:
        self._workspace, self._structure, self._options, self._must_stop = workspace, structure, options, must_stop
        self._problem, self._split = problem, options.step == "split"
        self._feedback = options.feedback if self._split and structure.metric is None else "off"
        if self._feedback == "auto" and structure.state and structure.state.factored:
            self._feedback = "needed"  # no local gain matches such a term
        self._tol, self._feasible_at = options.tolerances(has_metric=structure.metric is not None)
        self._needs_barrier = needs_barrier(workspace.comm, structure)
        if self._needs_barrier and (options.paper or not self._split):
            raise InputError("constraints and bounds on the state need the split step, without paper")
        self._points = create_points(workspace, problem, structure, options, counts, copies=2)

    def first(self, snapshot: Snapshot | None) -> Method:
        """Return the method to start with, or to go on with from a checkpoint."""
        if self._options.paper:
            return self._paper()
        boxed_loop = self._structure.lower is not None and self._feedback == "on"
        was_barrier = self._split and self._structure.lower is not None and snapshot is not None and snapshot.of_barrier
        if self._needs_barrier or boxed_loop or was_barrier:
            return self.barrier(wants_loop=boxed_loop)
        return self._trust_region()

    def plainest(self, earlier: Method) -> Method:
        """Return a method of the same kind that has learnt nothing, and that leaves the loop open if it can."""
        self._feedback = "off" if self._feedback == "off" else "needed"
        return self.barrier(wants_loop=False) if isinstance(earlier, BarrierMethod) else self._trust_region()

    def _paper(self) -> TrustRegion:
        """TRON as published: no correction, no recovery, and nothing adapts but δ."""
        workspace, step = self._workspace, None
        if self._split:
            check, step, _ = self._split_parts(corrected=False)
            iterate = self._iterate(check)
        else:
            iterate = self._iterate(PaperCheck(workspace, self._structure, self._tol))
        chosen = step or self._full_step()
        recovery = Recovery(workspace, iterate, chosen, None)
        return TrustRegion(iterate, chosen, RatioTest(workspace, None, tightens=False), TronRadius(), recovery, None)

    def _trust_region(self) -> TrustRegion:
        workspace, structure, options = self._workspace, self._structure, self._options
        step: Step
        if structure.state:
            check, split, model = self._split_parts(corrected=True)
            iterate, step = self._iterate(check), split if self._split else self._full_step(checker=split)
            feedback = self._feedback_update(model, projected=structure.lower is not None)
        else:
            iterate, step = self._iterate(GeneralCheck(workspace, structure, self._tol)), self._full_step()
            feedback = None
        ratio_test = RatioTest(workspace, SecondOrderCorrection(workspace), tightens=options.augmented != "direct")
        recovery = Recovery(workspace, iterate, step, Restoration(workspace, self._must_stop))
        return TrustRegion(iterate, step, ratio_test, StepLengthRadius(), recovery, feedback)

    def barrier(self, *, wants_loop: bool) -> BarrierMethod:
        """Return the method for inequalities of all kinds."""
        workspace, structure = self._workspace, self._structure
        sides = Sides(workspace.comm, structure, self._problem.components())
        variables = {point: PrimalDual(sides, point) for point in self._points}
        model = ReducedModel(workspace, replace(structure, lower=None, upper=None), self._must_stop)
        system = NewtonSystem(workspace, sides, model, self._must_stop)
        check = BarrierCheck(system, variables, self._tol, self._feasible_at)
        feedback = self._feedback_update(model, projected=False)
        return BarrierMethod(workspace, self._iterate(check), check, feedback, self._must_stop, wants_loop=wants_loop)

    def _feedback_update(self, model: ReducedModel, *, projected: bool) -> FeedbackUpdate:
        return FeedbackUpdate(self._workspace, self._must_stop, model, self._feedback, projected=projected)

    def _split_parts(self, *, corrected: bool) -> tuple[StateCheck, SplitStep, ReducedModel]:
        model = ReducedModel(self._workspace, self._structure, self._must_stop)
        step = SplitStep(self._workspace, self._structure, model, corrected=corrected)
        return StateCheck(model, self._tol, self._feasible_at), step, model

    def _full_step(self, checker: Step | None = None) -> FullStep:
        options, hessian = self._options, PenaltyHessian(self._workspace, self._options.hessian)
        choices = {"paper": options.paper, "euclidean": options.metric == "euclidean"}
        return FullStep(self._workspace, self._structure, hessian, self._must_stop, checker=checker, **choices)

    def _iterate(self, check: ConvergenceCheck) -> Iterate:
        workspace, options = self._workspace, self._options
        sigma = SigmaUpdate(workspace, given=options.sigma is not None, fixed=options.fixed_sigma)
        region = Region(workspace, self._structure, VARIABLES, euclidean=options.metric == "euclidean")
        balanced = self._split and options.metric == "l2"
        return Iterate(self._points, check, sigma, _delta_update(region, options, self._feasible_at), balanced=balanced)


def _delta_update(region: Region, options: Options, tol: float) -> DeltaUpdate:
    floor = resting = FLOOR if options.delta_min is None else options.delta_min
    if options.delta_min is None and options.delta is None and not options.paper:
        # The bias is of order δ², and round-off in y grows like 1/δ² while J is rank deficient.
        resting = max(0.1 * math.sqrt(tol), FLOOR)
    automatic = options.delta is None
    return DeltaUpdate(region, automatic=automatic, floor=floor, resting=resting, patient=not options.paper)
