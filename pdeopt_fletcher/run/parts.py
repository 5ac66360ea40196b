"""Putting a penalty together from a problem and the options."""

from typing import Literal

from pdeopt_fletcher.core.model import Counts, Linearization, Needs, Problem, Structure, define_layouts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.augmented.direct import DirectSolver
from pdeopt_fletcher.linalg.augmented.krylov import AugmentedSolver, FlexibleSolver, KrylovSolver, LsqrSolver
from pdeopt_fletcher.linalg.feedback.loop import Loop, Loops
from pdeopt_fletcher.linalg.feedback.metric import LoopMetric
from pdeopt_fletcher.linalg.metric import InverseMetric, Metric
from pdeopt_fletcher.penalty.point import Penalty, PenaltyPoint
from pdeopt_fletcher.run.options import Options


def needs_of(options: Options) -> Needs:
    """Return the derivatives that completed options call for."""
    return Needs(options.operators == "assembled", options.hessian == "b1")


def create_points(
    workspace: Workspace,
    problem: Problem,
    structure: Structure,
    options: Options,
    counts: Counts,
    *,
    copies: int,
) -> list[PenaltyPoint]:
    """Return blank points of one penalty, for completed options. Collective."""
    assert options.eta is not None
    define_layouts(workspace, structure)
    metric = Metric(workspace, structure, str(options.metric))
    loops = None
    guess: Literal["adjoint", "previous", "zero"] = "zero" if options.augmented == "direct" else "previous"
    if structure.state:
        # The full step solves with P far more often than it factorises.
        lags = options.step == "split" and not options.paper
        loops = Loops(workspace, structure, counts, options.state_solver, lags=lags)
        loops.tolerance = options.eta / 100
        if not options.paper or options.step == "split":
            guess = "adjoint"
    penalty = Penalty(
        problem,
        structure,
        metric,
        loops,
        guess,
        sigma=options.sigma or 0.0,
        rho=options.rho,
        delta=options.delta or 0.0,
        eta=options.eta,
        negligible=0.01 * options.tolerances(has_metric=structure.metric is not None)[1],
        split=options.step == "split",
    )

    def augmented(derivatives: Linearization, own_metric: InverseMetric, loop: Loop | None) -> AugmentedSolver:
        arguments = workspace, derivatives, own_metric, loop
        match options.augmented:
            case "direct":
                return DirectSolver(workspace, derivatives, metric, structure)
            case "lsqr":
                return LsqrSolver(*arguments, rule=str(options.termination))
            case "fgmres":
                return FlexibleSolver(*arguments, rule=str(options.termination))
        return KrylovSolver(*arguments, rule=str(options.termination), craig=options.augmented == "craig")

    points = []
    for derivatives in problem.linearizations(workspace, counts, needs_of(options), copies):
        loop = Loop(loops, derivatives) if loops else None
        # A factorisation of the full system needs no P, and so no metric that suits P.
        own_metric = LoopMetric(metric, loop) if loop and options.augmented != "direct" else metric
        solver = augmented(derivatives, own_metric, loop)
        points.append(PenaltyPoint(workspace, penalty, derivatives, loop, own_metric, solver))
    return points
