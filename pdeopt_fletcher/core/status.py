"""Why a solve ends."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """Why a solve ended. Only `CONVERGED` is a success."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    LINEAR_SOLVER_FAILED = "linear_solver_failed"
    UNCONFIRMED = "unconfirmed"
    MESH_LIMITED = "mesh_limited"

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


@dataclass(frozen=True)
class Ending:
    """A status, with a sentence on what is at fault if that is known."""

    status: Status
    cause: str = ""


_MESSAGES = {
    Status.CONVERGED: "The solution is feasible and stationary.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Raise it, or start nearer the solution.",
    Status.TIME_LIMIT: "The time limit was reached. Resume from the checkpoint, or allow more time.",
    Status.INTERRUPTED: "A signal ended the run. Resume from the checkpoint.",
    Status.STOPPED: "The callback asked to stop. Solve again to go on from here.",
    Status.INFEASIBLE: (
        "The constraints are violated, and no step from here reduces the violation. "
        "Check that they have a solution, or start elsewhere."
    ),
    Status.UNBOUNDED: (
        "The penalty falls without bound. Raise sigma or let it adapt; "
        "if the objective itself is unbounded, add a regulariser or bounds."
    ),
    Status.STALLED: (
        "No step makes progress, short of the tolerance. If the measures are small, double precision cannot "
        "reach it: loosen tol. "
        "Otherwise run the derivative check, and look for terms that are not smooth."
    ),
    Status.LINEAR_SOLVER_FAILED: (
        "A linear solve failed at the last iterate. Use the state solver 'direct', "
        "or bound the controls away from values that make the PDE singular."
    ),
    Status.UNCONFIRMED: (
        "The solver's own test is met, but the optimality conditions from your plain forms are not. "
        "Run the derivative check, look for terms that are not smooth, and solve again from here."
    ),
    Status.MESH_LIMITED: (
        "The mesh, and not the objective, stops the shape. Remesh the last shape, and solve again from there. "
        "If the shape itself degenerates, keep its volume or add its perimeter to the objective."
    ),
}
