"""The front end: `solve` and `estimate_threshold`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pdeopt_fletcher.core.errors import EvaluationError, InputError, WriteError
from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.core.parallel import anywhere, require_agreement, warn
from pdeopt_fletcher.penalty.threshold import threshold
from pdeopt_fletcher.run.interruption import Interruption
from pdeopt_fletcher.run.loop import Run
from pdeopt_fletcher.run.method import needs_barrier
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import create_points
from pdeopt_fletcher.run.protocol import UserProblem
from pdeopt_fletcher.run.result import Result, with_sketch
from pdeopt_fletcher.run.session import Session
from pdeopt_fletcher.run.storage import checkpoint, results


def solve(problem: UserProblem, **options: Any) -> Result:
    """Minimise a problem from the values it holds, and leave the solution in it. Collective.

    Args:
        problem: A `ControlProblem` or a `NonlinearProblem`.
        **options: The fields of `Options`; docs/reference.md describes each. With `start=coarse_problem`,
            the problem first takes the values of that one, by interpolation.

    Returns:
        The result. Without success it describes the best iterate, which the problem then holds.

    Raises:
        InputError: On all ranks, for a bad option, a start at which the problem is undefined,
            a file that cannot be read or written, or an exception in the callback. If writing fails once
            the solve has begun, it goes on to its end, and the error has the result as `result`.
    """
    checked = Options.from_keywords(options)
    _require_problem(problem)
    own = ("time_limit", "output", "checkpoint", "resume")  # a rank may have its own clock, and its own way to a file
    shared = {f"the option {name}": value for name, value in checked.summary().items() if name not in own}
    require_agreement(problem.comm, shared | {"whether there is a callback": checked.callback is not None})
    with claim_destinations(problem.comm, checked):
        return run(problem, checked)


@contextmanager
def claim_destinations(comm: MPI.Intracomm, options: Options) -> Iterator[None]:
    """Check that the output folder and the checkpoint can be written, and keep other runs out. Collective."""
    with ExitStack() as stack:
        if options.output is not None:
            stack.enter_context(results.claim_folder(comm, Path(options.output)))
        if options.checkpoint_path:
            stack.enter_context(checkpoint.claim_file(comm, options.checkpoint_path))
        yield


def run(
    problem: UserProblem,
    options: Options,
    *,
    rescue: Path | None = None,
    label: dict[str, object] | None = None,
    after_start: Callable[[], None] | None = None,
    owns_process: bool = False,
) -> Result:
    """Do the work of `solve`, inside `claim_destinations`.

    Args:
        problem: The problem.
        options: Its options.
        rescue: Where an interrupted run leaves a checkpoint, if the options name no place.
        label: What the summary in the output folder says of the problem.
        after_start: Called once the solvers have read their PETSc options.
        owns_process: Whether the caller is the command line, which reports an interrupt itself.
    """
    _require_problem(problem)
    if options.start is not None:
        from pdeopt_fletcher.fem.transfer import take_start  # a NonlinearProblem needs no DOLFINx

        take_start(problem, options.start)
    with (
        problem.working(),
        Session(problem, options) as session,
        Interruption(options.time_limit, owns_process=owns_process) as signals,
    ):
        iterations = Run(session, signals, rescue)
        result = iterations.finish(after_start)
        failures = [iterations.save_failure] if iterations.save_failure else []
        if options.output is not None:
            try:
                with problem.shown():
                    results.write_folder(problem, Path(options.output), result, label)
            except InputError as error:
                failures.append(str(error))
        problem.conclude(session.options if result.success else None)
    result = with_sketch(result, problem.sketch())
    if not owns_process and anywhere(problem.comm, signals.signalled):
        ended = f"at iteration {result.iterations} with the status '{result.status}'"
        warn(problem.comm, f"the solve was interrupted, and ended {ended}. The problem holds that iterate")
    if failures:
        kept = [] if iterations.saved is None else ["the checkpoint {} holds iteration {}".format(*iterations.saved)]
        failure = WriteError("; ".join(failures + kept))
        failure.result = result
        raise failure
    return result


def estimate_threshold(problem: UserProblem, *, metric: str | None = None, tol: float = 1e-3) -> float:
    """Estimate σ*, above which a solution is a local minimiser of the penalty. Collective.

    Args:
        problem: A problem that holds its solution, as it does after `solve`.
        metric: The metric of the penalty; by default that of `solve`.
        tol: The relative accuracy of the estimate.
    """
    wanted = Options(metric=metric, tol=tol, eta=1e-10, step="full")
    _require_problem(problem)
    if problem.chart:
        raise InputError("the threshold is not estimated for a shape")
    with problem.working(), Session(problem, wanted) as session:
        workspace, structure, options = session.workspace, session.structure, session.options
        if needs_barrier(workspace.comm, structure):
            raise InputError("the threshold is not estimated for a problem with constraints or bounds on the state")
        (point,) = create_points(workspace, problem, structure, options, Counts(), copies=1)
        point.x.array[:] = structure.start
        try:
            point.evaluate()
            point.differentiate()
            return threshold(workspace, point, tol)
        except EvaluationError as error:
            raise InputError(f"the threshold is undefined here: {error}") from None


def _require_problem(problem: object) -> None:
    if not hasattr(problem, "linearizations"):
        raise InputError(f"expected a ControlProblem or a NonlinearProblem, not {type(problem).__name__}")
