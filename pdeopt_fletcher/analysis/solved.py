"""Checks that a problem suits an analysis, and holds the solution that it is asked about."""

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.base import ProblemBase, Solution


def require_controls(problem: object, name: str) -> ProblemBase:
    """Return a problem with a PDE and ordinary controls, or raise `InputError`."""
    if not isinstance(problem, ProblemBase) or problem.chart:
        raise InputError(
            f"{name} takes a ControlProblem, a TransientProblem or a MultiExperimentProblem, "
            f"and not a {type(problem).__name__}"
        )
    return problem


def require_solution(problem: ProblemBase, name: str, earlier: Solution | None = None) -> Solution:
    """Return the solution that a problem holds, or some earlier one if it still holds that. Collective."""
    solution = earlier or problem.solution
    problem.discretization  # noqa: B018  (raises once it is closed)
    if solution is None:
        raise InputError(f"{name} needs the optimum: solve the problem first, and see that result.success is true")
    if anywhere(problem.comm, problem.stamp() != solution.stamp):
        remedy = f"call {name} again" if earlier else "solve it again"
        raise InputError(f"the problem, its data or its unknowns have changed since it was solved: {remedy}")
    return solution
