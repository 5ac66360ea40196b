"""What a solve returns."""

import html
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.core.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


class _Plottable:
    """A slot, unlike a field, stays out of `vars`, comparisons and pickles."""

    __slots__ = ("_sketch",)


@dataclass(frozen=True)
class Result(_Plottable):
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
    history: list[Iteration]
    options: dict[str, object]
    x: Any = None
    multiplier: Any = None
    cause: str = ""

    @property
    def success(self) -> bool:
        """Whether the solution is feasible and stationary."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """What the status means, with its remedy."""
        return f"{self.status.message} {self.cause}".rstrip()

    def plot(self, *, fields: bool | None = None) -> "Figure":
        """Return a Matplotlib Figure of the solution and the convergence.

        Args:
            fields: Whether to show the solution; by default, on one rank only. On several ranks that is
                collective, and the Figure of rank 0 has the fields.
        """
        wanted = self.ranks == 1 if fields is None else fields
        return picture_of(self, getattr(self, "_sketch", list)() if wanted else [])

    def __repr__(self) -> str:
        measures = f"infeasibility={self.infeasibility:.2g}, optimality={self.optimality:.2g}"
        return (
            f"Result(status='{self.status}', objective={self.objective:.10g}, {measures}, iterations={self.iterations})"
        )

    def _repr_html_(self) -> str:
        cells = (f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in report_rows(self).items())
        heading = f"<b style='color: {'green' if self.success else 'crimson'}'>{self.status}</b>"
        return f"<p>{heading}: {html.escape(self.message, quote=False)}</p><table>{''.join(cells)}</table>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: None if _has_function(value) else value for name, value in vars(self).items()}

    def __copy__(self) -> Self:
        return with_sketch(replace(self), getattr(self, "_sketch", list))


def with_sketch[T: Result](result: T, sketch: Callable[[], list[Any]]) -> T:
    """Give a result the function that returns its fields for a plot."""
    object.__setattr__(result, "_sketch", sketch)
    return result


def picture_of(result: Result, panels: list[Any]) -> "Figure":
    """Draw some fields, and the convergence."""
    from pdeopt_fletcher.run.storage.picture import draw  # matplotlib takes long to import

    title = f"{result.status.value}: objective {result.objective:.8g}, iterations {result.iterations}"
    return draw(panels, result.history, title)


def report_rows(result: Result) -> dict[str, str]:
    """Return the figures of a solve as text."""
    counts = result.counts
    return {
        "objective": f"{result.objective:.10e}",
        "infeasibility": f"{result.infeasibility:.2e}",
        "optimality": f"{result.optimality:.2e}",
        "size": f"{result.variables} variables, {result.constraints} constraints",
        "iterations": f"{result.iterations} in {result.seconds:.3g} s on {result.ranks} rank{'s' * (result.ranks > 1)}",
        "products": f"{counts.hessian_products} Hessian, {counts.jacobian_products} Jacobian, "
        f"{counts.adjoint_products} adjoint",
        "state solves": str(counts.state_solves),
        "factorisations": str(counts.factorizations),
    }


def _has_function(value: object) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    return any(map(_has_function, value)) if isinstance(value, list | tuple) else hasattr(value, "function_space")
