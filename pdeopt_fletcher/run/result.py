"""What a solve returns."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.core.status import Status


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
    """The outcome of a solve, the same on all ranks. In a pickle, None takes the place of its Functions.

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
        cause: A sentence that names the constraint at fault, if there is one.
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
    cause: str = field(default="", repr=False)

    @property
    def success(self) -> bool:
        """Whether the solution is feasible and stationary."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, with its remedy."""
        return f"{self.status.message} {self.cause}".rstrip()

    def __getstate__(self) -> dict[str, Any]:
        return {name: None if _has_function(value) else value for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        return replace(self)


def _has_function(value: object) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    return any(map(_has_function, value)) if isinstance(value, list | tuple) else hasattr(value, "function_space")
