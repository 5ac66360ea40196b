"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from pdeopt_fletcher.model import Counts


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

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solution is feasible and stationary.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Raise it, or start nearer the solution.",
    Status.TIME_LIMIT: "The time limit was reached. Resume from the checkpoint, or allow more time.",
    Status.INTERRUPTED: "A signal ended the run. Resume from the checkpoint.",
    Status.STOPPED: "The callback asked to stop. Solve again to go on from here.",
    Status.INFEASIBLE: (
        "The constraints are violated, and no step from here reduces the violation. "
        "Check that they have a solution, start elsewhere, or set rho above 0."
    ),
    Status.UNBOUNDED: (
        "The penalty falls without bound. Raise sigma or let it adapt; "
        "if the objective itself is unbounded, add a regulariser or bounds."
    ),
    Status.STALLED: (
        "No step makes progress, short of the tolerance. Loosen tol if the measures are at round-off; "
        "otherwise run the derivative check, and look for terms that are not smooth."
    ),
    Status.LINEAR_SOLVER_FAILED: (
        "A linear solve failed at the last iterate. Use the state solver 'direct', "
        "or bound the controls away from values that make the PDE singular."
    ),
}


@dataclass(frozen=True)
class Iteration:
    """One row of the history. After a rejected step the iterate is that of the row before.

    Attributes:
        iteration: 0 for the start.
        objective: f.
        penalty: φ.
        infeasibility: As in `Result`.
        optimality: As in `Result`.
        sigma: The penalty parameter.
        delta: The regularisation of the multipliers.
        eta: The tolerance of the augmented solves.
        radius: The trust-region radius after the step.
        cg_iterations: Model Hessian products of the step.
        outcome: "start", "accepted", "rejected" or "recovered".
        seconds: Since the solve began.
    """

    iteration: int
    objective: float
    penalty: float
    infeasibility: float
    optimality: float
    sigma: float
    delta: float
    eta: float
    radius: float
    cg_iterations: int
    outcome: str
    seconds: float


@dataclass(frozen=True)
class Result:
    """The outcome of a solve, the same on all ranks.

    Attributes:
        status: Why it ended.
        objective: f at the last accepted iterate.
        infeasibility: How far that is from satisfying the constraints; docs/method.md defines it.
        optimality: How far it is from stationary.
        iterations: Steps tried, rejected ones included.
        variables: The number of unknowns, n.
        constraints: The number of penalised constraints, m.
        ranks: The number of MPI ranks.
        sigma: The last penalty parameter.
        seconds: Wall time of the solve.
        counts: Products, solves and factorisations.
        history: One row for the start and one for each iteration.
        options: The options that were used, defaults filled in.
        x: The solution of a `NonlinearProblem`. A `ControlProblem` has it in its Functions.
        multiplier: The y of the Lagrangian f − yᵀc: an array, or a Function like the state.
    """

    status: Status
    objective: float
    infeasibility: float
    optimality: float
    iterations: int
    variables: int
    constraints: int
    ranks: int
    sigma: float
    seconds: float
    counts: Counts
    history: list[Iteration] = field(repr=False)
    options: dict[str, object] = field(repr=False)
    x: Any = field(default=None, repr=False)
    multiplier: Any = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        """Whether the solution is feasible and stationary."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, with its remedy."""
        return self.status.message
