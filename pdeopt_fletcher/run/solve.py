"""The front end: `solve` and `estimate_threshold`."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from pdeopt_fletcher.core.errors import EvaluationError, InputError, WriteError
from pdeopt_fletcher.core.model import Counts, Structure
from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.penalty.threshold import threshold
from pdeopt_fletcher.run.interruption import Interruption
from pdeopt_fletcher.run.loop import Run
from pdeopt_fletcher.run.method import needs_barrier
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import create_points, needs_of
from pdeopt_fletcher.run.protocol import UserProblem
from pdeopt_fletcher.run.result import Result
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
) -> Result:
    """Do the work of `solve`, inside `claim_destinations`.

    Args:
        problem: The problem.
        options: Its options.
        rescue: Where an interrupted run leaves a checkpoint, if the options name no place.
        label: What the summary in the output folder says of the problem.
        after_start: Called once the solvers have read their PETSc options.
    """
    if options.start is not None:
        from pdeopt_fletcher.fem.transfer import take_start  # a NonlinearProblem needs no DOLFINx

        take_start(problem, options.start)
    with _session(problem, options) as (workspace, structure, options), Interruption(options.time_limit) as signals:
        iterations = Run(workspace, problem, structure, options, signals, rescue)
        result = iterations.finish(after_start)
        failures = [iterations.save_failure] if iterations.save_failure else []
        if options.output is not None:
            try:
                results.write_folder(problem, Path(options.output), result, label)
            except InputError as error:
                failures.append(str(error))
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
    with _session(problem, wanted) as (workspace, structure, options):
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


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _session(problem: UserProblem, options: Options) -> Iterator[tuple[Workspace, Structure, Options]]:
    _require_problem(problem)
    with ExitStack() as stack:
        # BLAS threads only get in each other's way on vectors of this size, and in that of other ranks.
        stack.enter_context(_thread_pools().limit(limits=1))
        stack.enter_context(np.errstate(all="ignore"))  # overflow at a trial point is an ordinary event
        stack.enter_context(petsc_options(options.petsc_options or {}, override=True))
        workspace = stack.enter_context(Workspace(problem.comm))
        structure = problem.structure()
        options = options.completed(has_state=structure.state is not None)
        problem.prepare(needs_of(options))
        yield workspace, structure, options
