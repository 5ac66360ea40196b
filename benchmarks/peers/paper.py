"""Our solver in the paper's configuration."""

from benchmarks.cases import Case
from benchmarks.peers.common import Solve
from pdeopt_fletcher import ControlProblem, solve
from pdeopt_fletcher.core.model import Needs

# The paper's test is absolute and Euclidean, so it loosens as the mesh is refined.
_TOLERANCE = 1e-12

SETTINGS = f"`--paper --eta 1e-4 --tol {_TOLERANCE:g}`, with the paper's σ where it has one."


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    problem.prepare(Needs(curvature_rows=True))
    options = case.paper_options

    def run() -> tuple[int, str]:
        result = solve(problem, paper=True, eta=1e-4, tol=_TOLERANCE, **options)
        return result.iterations, result.status.value

    return run
