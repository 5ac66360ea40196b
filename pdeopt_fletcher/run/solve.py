"""The front end: `solve` and `estimate_threshold`."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import Counts, Structure
from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.penalty.threshold import threshold
from pdeopt_fletcher.run.interruption import Interruption
from pdeopt_fletcher.run.loop import Run
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import create_points, needs_of
from pdeopt_fletcher.run.protocol import UserProblem
from pdeopt_fletcher.run.result import Result
from pdeopt_fletcher.run.storage import files, results


def solve(problem: UserProblem, **options: Any) -> Result:
    """Minimise a problem from the values it holds, and leave the solution in it. Collective.

    Args:
        problem: A `ControlProblem` or a `NonlinearProblem`.
        **options: The fields of `Options`; docs/reference.md describes each.

    Returns:
        The result. Without success it describes the best iterate, which the problem then holds.

    Raises:
        InputError: On all ranks, for a bad option, a start at which the problem is undefined,
            a file that cannot be read or written, or an exception in the callback.
    """
    return run(problem, Options.from_keywords(options))


def run(
    problem: UserProblem,
    options: Options,
    *,
    rescue: Path | None = None,
    label: dict[str, object] | None = None,
    after_start: Callable[[], None] | None = None,
) -> Result:
    """Do the work of `solve`.

    Args:
        problem: The problem.
        options: Its options.
        rescue: Where an interrupted run leaves a checkpoint, if the options name no place.
        label: What the summary in the output folder says of the problem.
        after_start: Called once the solvers have read their PETSc options.
    """
    with _session(problem, options) as (workspace, structure, options):
        if options.output is not None:
            results.prepare_folder(problem.comm, Path(options.output))
        if options.checkpoint_path:
            files.require_writable(problem.comm, options.checkpoint_path)
        with Interruption(options.time_limit) as interruption:
            result = Run(workspace, problem, structure, options, interruption, rescue).finish(after_start)
            if options.output is not None:
                results.write_folder(problem, Path(options.output), result, label)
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
        (point,) = create_points(workspace, problem, structure, options, Counts(), copies=1)
        point.x.array[:] = structure.start
        try:
            point.evaluate()
            point.differentiate()
            return threshold(workspace, point, tol)
        except EvaluationError as error:
            raise InputError(f"the threshold is undefined here: {error}") from None


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _session(problem: UserProblem, options: Options) -> Iterator[tuple[Workspace, Structure, Options]]:
    if not hasattr(problem, "linearizations"):
        raise InputError(f"expected a ControlProblem or a NonlinearProblem, not {type(problem).__name__}")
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
