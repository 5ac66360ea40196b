"""Putting a penalty together from a problem and the options."""

from typing import Literal

from pdeopt_fletcher.core.model import Counts, Linearization, Needs, Problem, Structure, define_layouts
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.augmented.direct import DirectSolver
from pdeopt_fletcher.linalg.augmented.krylov import AugmentedSolver, FlexibleSolver, KrylovSolver, LsqrSolver
from pdeopt_fletcher.linalg.metric import Metric
from pdeopt_fletcher.linalg.state.solver import StateSolvers
from pdeopt_fletcher.penalty.point import Penalty, PenaltyPoint
from pdeopt_fletcher.run.options import Options


def needs_of(options: Options) -> Needs:
    """Return the derivatives that completed options call for."""
    return Needs(options.operators == "assembled", options.augmented == "direct", options.hessian == "b1")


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
    solvers = None
    guess: Literal["adjoint", "previous", "zero"] = "zero" if options.augmented == "direct" else "previous"
    if structure.state:
        solvers = StateSolvers(workspace, structure.state, counts, options.state_solver)
        solvers.tolerance = options.eta / 100
        if not options.paper or options.step == "split":
            guess = "adjoint"
    penalty = Penalty(
        problem,
        structure,
        metric,
        solvers,
        guess,
        sigma=options.sigma or 0.0,
        rho=options.rho,
        delta=options.delta or 0.0,
        eta=options.eta,
        negligible=0.01 * options.tol,
        split=options.step == "split",
    )

    def augmented(derivatives: Linearization) -> AugmentedSolver:
        arguments = workspace, derivatives, metric, solvers
        match options.augmented:
            case "direct":
                return DirectSolver(workspace, derivatives, metric, structure)
            case "lsqr":
                return LsqrSolver(*arguments, rule=str(options.termination))
            case "fgmres":
                return FlexibleSolver(*arguments, rule=str(options.termination))
        return KrylovSolver(*arguments, rule=str(options.termination), craig=options.augmented == "craig")

    linearizations = problem.linearizations(workspace, counts, needs_of(options), copies)
    return [PenaltyPoint(workspace, penalty, each, augmented(each)) for each in linearizations]


def balance_metric(point: PenaltyPoint) -> float:
    """Return the factor on D_z that keeps P close to N, whatever the control's units. Collective.

    P⁻¹N has the eigenvalues 1 + s² for the singular values s of the control-to-state map, and the
    adjoint at hand is one product with that map.
    """
    m, inverse_metric = point.penalty.structure.constraints, point.penalty.metric.diagonal.array_r
    g = point.derivatives.gradient.array_r
    response = (g - point.g_guess.array_r)[m:]
    out, into = sums(point.penalty.problem.comm, inverse_metric[m:] @ response**2, inverse_metric[:m] @ g[:m] ** 2)
    return into / out if out > into > 0 else 1.0
