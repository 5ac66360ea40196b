"""The front end: `solve`, with its reporting, its files and its ways to stop."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from pdeopt_fletcher.errors import EvaluationError, InputError
from pdeopt_fletcher.linalg.metric import feasible_start
from pdeopt_fletcher.model import CONSTRAINTS, VARIABLES, Counts, Problem, Structure
from pdeopt_fletcher.optimize import table
from pdeopt_fletcher.optimize.interruption import Interruption
from pdeopt_fletcher.optimize.options import Options
from pdeopt_fletcher.optimize.result import Iteration, Result, Status
from pdeopt_fletcher.optimize.setup import create_points
from pdeopt_fletcher.optimize.trust_region import TrustRegion
from pdeopt_fletcher.parallel import anywhere, maxima, shared_errors
from pdeopt_fletcher.penalty.threshold import threshold
from pdeopt_fletcher.storage import checkpoint, files, results
from pdeopt_fletcher.workspace import Workspace, petsc_options


def solve(problem: Problem, **options: Any) -> Result:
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
    problem: Problem, options: Options, *, rescue: Path | None = None, label: dict[str, object] | None = None
) -> Result:
    """Do the work of `solve`.

    Args:
        problem: The problem.
        options: Its options.
        rescue: Where an interrupted run leaves a checkpoint, if the options name no place.
        label: What the summary in the output folder says of the problem.
    """
    with (
        Interruption(options.time_limit) as interruption,
        _session(problem, options) as (workspace, structure, options),
    ):
        result = _Run(workspace, problem, structure, options, interruption, rescue).finish()
        if options.output is not None:
            results.write_folder(problem, Path(options.output), result, label)
    return result


def estimate_threshold(problem: Problem, *, metric: str | None = None, tol: float = 1e-3) -> float:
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
def _session(problem: Problem, options: Options) -> Iterator[tuple[Workspace, Structure, Options]]:
    if not hasattr(problem, "linearizations"):
        raise InputError(f"expected a ControlProblem or a NonlinearProblem, not {type(problem).__name__}")
    with ExitStack() as stack:
        # BLAS threads only get in each other's way on vectors of this size, and in that of other ranks.
        stack.enter_context(_thread_pools().limit(limits=1))
        stack.enter_context(np.errstate(all="ignore"))  # overflow at a trial point is an ordinary event
        stack.enter_context(petsc_options(options.petsc_options or {}, override=True))
        workspace = stack.enter_context(Workspace(problem.comm))
        structure = problem.structure()
        yield workspace, structure, options.completed(has_state=structure.state is not None)


class _Run:
    """One solve, from its start or its checkpoint to its result."""

    def __init__(
        self,
        workspace: Workspace,
        problem: Problem,
        structure: Structure,
        options: Options,
        interruption: Interruption,
        rescue: Path | None,
    ) -> None:
        self._workspace, self._problem, self._structure = workspace, problem, structure
        self._options, self._interruption, self._comm = options, interruption, problem.comm
        self._counts = Counts()
        self._history: list[Iteration] = []
        self._earlier_seconds = 0.0
        self._checkpoint = None if options.checkpoint is None else Path(options.checkpoint)
        if options.output is not None:
            results.prepare_folder(self._comm, Path(options.output))
            self._checkpoint = self._checkpoint or Path(options.output) / checkpoint.FILE_NAME
        self._rescue = self._checkpoint or rescue
        if self._checkpoint:
            files.require_writable(self._comm, self._checkpoint)
        self._method = TrustRegion(workspace, problem, structure, options, self._counts, interruption.pending)
        self._checkpoints = checkpoint.Checkpoints(workspace, problem, structure)

    def finish(self) -> Result:
        """Iterate to the end. Whatever happens, the problem is left with the best iterate."""
        try:
            self._start()
        except BaseException:
            self._problem.store(self._structure.start)
            raise
        try:
            status = self._loop()
        finally:
            point = self._method.current
            x, multiplier = self._problem.store(point.x.array_r, point.y.array_r)
        if status in (Status.INTERRUPTED, Status.TIME_LIMIT) and self._rescue and not self._checkpoint:
            self._save(self._rescue)
        last = self._history[-1]
        return Result(
            status,
            last.objective,
            last.infeasibility,
            last.optimality,
            iterations=last.iteration,
            variables=self._workspace.sizes(VARIABLES)[1],
            constraints=self._workspace.sizes(CONSTRAINTS)[1],
            ranks=self._comm.size,
            sigma=last.sigma,
            seconds=self._earlier_seconds + maxima(self._comm, self._interruption.seconds)[0],
            counts=self._counts,
            history=self._history,
            options=self._options.summary(),
            x=x,
            multiplier=multiplier,
        )

    def _start(self) -> None:
        start, saved = self._structure.start, None
        if self._options.resume:
            path = self._rescue if self._options.resume is True else Path(self._options.resume)
            if path is None:
                raise InputError("resume needs a path, or an output folder or a checkpoint to take it from")
            start, state = self._checkpoints.read(path)
            self._history = [Iteration(**row) for row in state["history"]]
            self._earlier_seconds = self._history[-1].seconds
            vars(self._counts).update(state["counts"])
            # The radius and σ mean something else under another step or metric.
            saved = state["method"] if state["configuration"] == self._configuration() else None
        try:
            self._method.start(feasible_start(self._comm, self._structure, start), saved)
        except EvaluationError as error:
            raise InputError(f"cannot start from the given values: {error}") from None
        except PETSc.Error as error:
            raise InputError(f"PETSc could not set up the solvers: {_petsc_message(error)}") from error

    def _configuration(self) -> list[object]:
        return [self._options.paper, self._options.step, self._options.metric]

    def _loop(self) -> Status:
        method, first = self._method, 0
        outcome = "start"
        if self._history:
            last = self._history.pop()
            first, outcome, method.products = last.iteration, last.outcome, last.cg_iterations
        if self._options.verbose and self._comm.rank == 0:
            print(table.HEADER, flush=True)
        iteration = first
        while not (status := self._record(iteration, outcome)):
            try:
                outcome = method.iterate()
            except EvaluationError:
                return Status.LINEAR_SOLVER_FAILED
            iteration += 1
        return status

    def _record(self, iteration: int, outcome: str) -> Status | None:
        """Report an iterate, save it, and return a status if the run ends with it."""
        method, options, interruption = self._method, self._options, self._interruption
        point, penalty, measures = method.current, method.penalty, method.measures
        seconds, signalled, timed_out = maxima(
            self._comm, interruption.seconds, interruption.signalled, interruption.timed_out
        )
        row = Iteration(
            iteration,
            point.objective,
            point.value,
            measures.infeasibility,
            measures.optimality,
            penalty.sigma,
            penalty.delta,
            penalty.eta,
            method.radius,
            method.products,
            outcome,
            self._earlier_seconds + seconds,
        )
        self._history.append(row)
        if options.verbose and self._comm.rank == 0:
            print(table.format_row(row), flush=True)
        if self._checkpoint:
            self._save(self._checkpoint)
        stop = False
        if options.callback:
            self._problem.store(point.x.array_r, point.y.array_r)
            with shared_errors(self._comm, "the callback failed"):
                try:
                    stop = bool(options.callback(row))
                except StopIteration:
                    stop = True
            stop = anywhere(self._comm, stop)
        assert options.max_iterations is not None
        reasons = {
            Status.CONVERGED: measures.error <= 1,
            method.ended or Status.STALLED: method.ended is not None,
            Status.INTERRUPTED: signalled,
            Status.STOPPED: stop,
            Status.TIME_LIMIT: timed_out,
            Status.ITERATION_LIMIT: iteration >= options.max_iterations,
        }
        return next((status for status, applies in reasons.items() if applies), None)

    def _save(self, path: Path) -> None:
        state = {
            "configuration": self._configuration(),
            "method": self._method.saved(),
            "counts": asdict(self._counts),
            "history": [vars(row) for row in self._history],
        }
        self._checkpoints.write(path, self._method.current.x, state)


def _petsc_message(error: PETSc.Error) -> str:
    """Return the cause from a PETSc error, without its trace."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
    return " ".join(line for line in lines if "() at " not in line and not line.startswith("error code"))
