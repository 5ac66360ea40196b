"""Choosing the parts of the trust region, once, from the options."""

import math
from collections.abc import Callable

from pdeopt_fletcher.core.model import VARIABLES, Counts, Problem, Structure
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.optimize.acceptance.correction import Correction
from pdeopt_fletcher.optimize.acceptance.radius import GenerousRadius, TronRadius
from pdeopt_fletcher.optimize.acceptance.referee import Referee
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.measures.general import GeneralJudge
from pdeopt_fletcher.optimize.measures.judge import Judge
from pdeopt_fletcher.optimize.measures.paper import PaperJudge
from pdeopt_fletcher.optimize.measures.state import StateJudge
from pdeopt_fletcher.optimize.plant.base import Plant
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


def create_method(
    workspace: Workspace,
    problem: Problem,
    structure: Structure,
    options: Options,
    counts: Counts,
    must_stop: Callable[[], bool],
) -> TrustRegion:
    """Return the method that completed options describe. Collective."""
    points = create_points(workspace, problem, structure, options, counts, copies=2)
    paper, split, euclidean = options.paper, options.step == "split", options.metric == "euclidean"
    balanced = split and options.metric == "l2"

    judge: Judge
    step: Step | None = None
    plant = Plant(balanced=balanced)
    if paper and not split:
        judge = PaperJudge(workspace, structure, options.tol)
    elif structure.state:
        tangent = Tangent(workspace, structure, must_stop)
        judge, step = StateJudge(tangent, options.tol), SplitStep(workspace, structure, tangent, corrected=not paper)
        if not paper:
            feedback = options.feedback if split and structure.lower is None else "off"
            plant = PdePlant(StateNewton(workspace, must_stop), tangent, feedback, balanced=balanced)
    else:
        judge = GeneralJudge(workspace, structure, options.tol)
    if not (step and split):
        hessian = PenaltyHessian(workspace, options.hessian)
        step = FullStep(workspace, structure, hessian, must_stop, paper=paper, euclidean=euclidean, checker=step)

    sigma = SigmaControl(workspace, given=options.sigma is not None, fixed=options.fixed_sigma)
    delta = _delta_control(Region(workspace, structure, VARIABLES, euclidean=euclidean), options)
    iterate = Iterate(points, judge, step, sigma, delta)
    if paper:
        referee = Referee(judge, None, tightens=False)
        return TrustRegion(iterate, plant, referee, TronRadius(), Supervisor(workspace, iterate))
    referee = Referee(judge, Correction(workspace), tightens=options.augmented != "direct")
    recovery = Recovery(workspace, iterate, referee, Restoration(workspace, must_stop))
    return TrustRegion(iterate, plant, referee, GenerousRadius(), recovery)


def _delta_control(region: Region, options: Options) -> DeltaControl:
    floor = resting = FLOOR if options.delta_min is None else options.delta_min
    if options.delta_min is None and options.delta is None and not options.paper:
        # The bias is of order δ², and round-off in y grows like 1/δ² while J is rank deficient.
        resting = max(0.1 * math.sqrt(options.tol), FLOOR)
    automatic = options.delta is None
    return DeltaControl(region, automatic=automatic, floor=floor, resting=resting, patient=not options.paper)
