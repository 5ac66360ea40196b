"""Our solver, with its default options."""

from benchmarks.cases import Case
from benchmarks.peers.common import Solve
from pdeopt_fletcher import ControlProblem, solve

SETTINGS = "Default options."


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    def run() -> tuple[int, str]:
        result = solve(problem)
        return result.iterations, result.status.value

    return run
