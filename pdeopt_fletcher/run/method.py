"""Choosing the parts of the trust region, once, from the options."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import VARIABLES, Counts, Problem, Structure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.acceptance.correction import Correction
from pdeopt_fletcher.optimize.acceptance.radius import GenerousRadius, TronRadius
from pdeopt_fletcher.optimize.acceptance.referee import Referee
from pdeopt_fletcher.optimize.interior.barrier import Barrier, Sides
from pdeopt_fletcher.optimize.interior.judging import InteriorJudge, InteriorReferee
from pdeopt_fletcher.optimize.interior.newton import NewtonSystem
from pdeopt_fletcher.optimize.interior.plant import InteriorPlant
from pdeopt_fletcher.optimize.interior.start import Centring
from pdeopt_fletcher.optimize.interior.step import InteriorStep
from pdeopt_fletcher.optimize.interior.supervisor import InteriorSupervisor
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.measures.general import GeneralJudge
from pdeopt_fletcher.optimize.measures.judge import Judge
from pdeopt_fletcher.optimize.measures.paper import PaperJudge
from pdeopt_fletcher.optimize.measures.state import StateJudge
from pdeopt_fletcher.optimize.plant.base import Plant
from pdeopt_fletcher.optimize.plant.boxed import BoxedPlant
from pdeopt_fletcher.optimize.plant.newton import StateNewton
from pdeopt_fletcher.optimize.plant.pde import PdePlant
from pdeopt_fletcher.optimize.safeguards.delta import FLOOR, DeltaControl
from pdeopt_fletcher.optimize.safeguards.recovery import Recovery, Supervisor
from pdeopt_fletcher.optimize.safeguards.restoration import Restoration
from pdeopt_fletcher.optimize.safeguards.sigma import SigmaControl
from pdeopt_fletcher.optimize.steps.full import FullStep
from pdeopt_fletcher.optimize.steps.proposal import Step
from pdeopt_fletcher.optimize.steps.split import SplitStep
from pdeopt_fletcher.optimize.steps.tangent import Tangent
from pdeopt_fletcher.optimize.trust_region import TrustRegion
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
    """Makes the trust regions that completed options describe, on one pair of points. Its methods are collective."""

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
        self._split = options.step == "split"
        self._balanced = self._split and options.metric == "l2"
        self._needs_barrier = needs_barrier(workspace.comm, structure)
        if self._needs_barrier and (options.paper or not self._split):
            raise InputError("constraints and bounds on the state need the split step, without paper")
        self._points = create_points(workspace, problem, structure, options, counts, copies=2)

    def first(self, saved: dict[str, float] | None) -> TrustRegion:
        """Return the method to start with, or to go on with from a checkpoint's state."""
        if self._options.paper:
            return self._paper()
        resumes_barrier = self._split and saved is not None and bool(saved.get("interior"))
        return self.interior(wants_loop=False) if self._needs_barrier or resumes_barrier else self._default()

    def _paper(self) -> TrustRegion:
        """TRON as published: no correction, no recovery, and nothing adapts but δ."""
        if self._split:
            judge, step, _ = self._split_parts(corrected=False)
            iterate = self._iterate(judge, step)
        else:
            iterate = self._iterate(PaperJudge(self._workspace, self._structure, self._options.tol), self._full_step())
        referee = Referee(iterate.judge, None, tightens=False)
        plant = Plant(balanced=self._balanced)
        return TrustRegion(iterate, plant, referee, TronRadius(), Supervisor(self._workspace, iterate))

    def _default(self) -> TrustRegion:
        workspace, structure, options = self._workspace, self._structure, self._options
        if structure.state:
            judge, step, tangent = self._split_parts(corrected=True)
            iterate = self._iterate(judge, step if self._split else self._full_step(checker=step))
            kind, feedback = (
                PdePlant if structure.lower is None else BoxedPlant,
                options.feedback if self._split else "off",
            )
            plant: Plant = kind(StateNewton(workspace, self._must_stop), tangent, feedback, balanced=self._balanced)
        else:
            iterate = self._iterate(GeneralJudge(workspace, structure, options.tol), self._full_step())
            plant = Plant(balanced=False)
        referee = Referee(iterate.judge, Correction(workspace), tightens=options.augmented != "direct")
        recovery = Recovery(workspace, iterate, Restoration(workspace, self._must_stop))
        return TrustRegion(iterate, plant, referee, GenerousRadius(), recovery)

    def interior(self, *, wants_loop: bool) -> TrustRegion:
        """Return the method for inequalities of all kinds."""
        workspace, structure, options = self._workspace, self._structure, self._options
        sides = Sides(workspace.comm, structure)
        barriers = {point: Barrier(sides, point) for point in self._points}
        for point, barrier in barriers.items():
            point.tilt = barrier.tilt
        tangent = Tangent(workspace, replace(structure, lower=None, upper=None), self._must_stop)
        system = NewtonSystem(workspace, sides, tangent, self._must_stop)
        judge, step = (
            InteriorJudge(tangent, options.tol, barriers),
            InteriorStep(workspace, sides, tangent, system, barriers),
        )
        iterate = self._iterate(judge, step)
        newton, centring = StateNewton(workspace, self._must_stop), Centring(workspace, tangent, system)
        plant = InteriorPlant(newton, tangent, options.feedback, centring, barriers, balanced=self._balanced)
        plant.wants_loop = wants_loop
        referee = InteriorReferee(judge, Correction(workspace), step, barriers, tightens=options.augmented != "direct")
        return TrustRegion(iterate, plant, referee, step, InteriorSupervisor(workspace, iterate, judge, barriers))

    def _split_parts(self, *, corrected: bool) -> tuple[StateJudge, SplitStep, Tangent]:
        tangent = Tangent(self._workspace, self._structure, self._must_stop)
        step = SplitStep(self._workspace, self._structure, tangent, corrected=corrected)
        return StateJudge(tangent, self._options.tol), step, tangent

    def _full_step(self, checker: Step | None = None) -> FullStep:
        options, hessian = self._options, PenaltyHessian(self._workspace, self._options.hessian)
        choices = {"paper": options.paper, "euclidean": options.metric == "euclidean"}
        return FullStep(self._workspace, self._structure, hessian, self._must_stop, checker=checker, **choices)

    def _iterate(self, judge: Judge, step: Step) -> Iterate:
        workspace, options = self._workspace, self._options
        sigma = SigmaControl(workspace, given=options.sigma is not None, fixed=options.fixed_sigma)
        region = Region(workspace, self._structure, VARIABLES, euclidean=options.metric == "euclidean")
        return Iterate(self._points, judge, step, sigma, _delta_control(region, options))


def _delta_control(region: Region, options: Options) -> DeltaControl:
    floor = resting = FLOOR if options.delta_min is None else options.delta_min
    if options.delta_min is None and options.delta is None and not options.paper:
        # The bias is of order δ², and round-off in y grows like 1/δ² while J is rank deficient.
        resting = max(0.1 * math.sqrt(options.tol), FLOOR)
    automatic = options.delta is None
    return DeltaControl(region, automatic=automatic, floor=floor, resting=resting, patient=not options.paper)
