"""One solve: its history, its checkpoints and its ways to stop."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import cast

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, InputError, memory_shortage
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Counts, Duals
from pdeopt_fletcher.core.parallel import maxima, reaches_all_ranks, shared_errors
from pdeopt_fletcher.core.profiling import stage
from pdeopt_fletcher.core.status import Ending, Status
from pdeopt_fletcher.linalg.metric import feasible_start
from pdeopt_fletcher.optimize.method import Method, Snapshot
from pdeopt_fletcher.optimize.stopping.confirmation import Confirmation
from pdeopt_fletcher.optimize.stopping.state import GainMeasures
from pdeopt_fletcher.run import table
from pdeopt_fletcher.run.interruption import Interruption
from pdeopt_fletcher.run.method import Methods
from pdeopt_fletcher.run.result import Iteration, Result
from pdeopt_fletcher.run.session import Session
from pdeopt_fletcher.run.storage import checkpoint, snapshots

_UNBIASED = 10  # times an acceptable gain: new centres for less would let such steps back in, little by little
_PASSING = 2  # centres in a row at which a mesh may overlap itself, as a notch does that closes and opens again
_NEARLY_STATIONARY = 1e-3  # from here on, a long step may well feed on the error of the discretisation


class Run:
    """One solve, from its start or its checkpoint to its result.

    Attributes:
        saved: The path and the iteration of the last checkpoint that it wrote.
        save_failure: Why the latest checkpoint could not be written. That does not end the solve.
    """

    def __init__(self, session: Session, interruption: Interruption, rescue: Path | None) -> None:
        problem, structure, options = session.problem, session.structure, session.options
        self._session, self._problem = session, problem
        self._options, self._interruption, self._comm = options, interruption, problem.comm
        self._counts = Counts()
        self._progress = table.Progress(self._counts)
        self._history: list[Iteration] = []
        self._earlier_seconds = 0.0
        self._best: tuple[np.ndarray, np.ndarray | None, Duals | None] | None  # None while the problem alone holds it
        self._best = structure.start, np.zeros(structure.constraints), None
        self._checkpoint = options.checkpoint_path
        self._rescue = self._checkpoint or rescue
        self._plainest = self._edited = False
        self._obstructed = 0
        self.saved: tuple[Path, int] | None = None
        self.save_failure: str | None = None

    def finish(self, after_start: Callable[[], None] | None) -> Result:
        """Iterate to the end. Whatever happens, the problem is left with the best iterate. Collective."""
        with self._problem.preserved(), stage("Start"):
            self._start(may_resume=True)
            if after_start:
                after_start()
        try:
            ending = self._loop()
        except BaseException as error:
            if reaches_all_ranks(self._comm, error) and self._best:
                self._problem.store(*self._best)
            raise
        assert self._best
        x, multiplier = self._problem.store(*self._best)
        if ending.status in (Status.INTERRUPTED, Status.TIME_LIMIT) and self._rescue and not self._checkpoint:
            self._save(self._rescue, claim=True)
        last = self._history[-1]
        return Result(
            ending.status,
            last.objective,
            last.infeasibility,
            last.optimality,
            iterations=last.iteration,
            variables=self._session.workspace.sizes(VARIABLES)[1],
            constraints=self._session.workspace.sizes(CONSTRAINTS)[1],
            ranks=self._comm.size,
            sigma=last.sigma,
            seconds=self._earlier_seconds + maxima(self._comm, self._interruption.seconds)[0],
            counts=self._counts,
            history=self._history,
            options=self._options.summary(),
            x=x,
            multiplier=multiplier,
            cause=ending.cause,
        )

    def _start(self, *, may_resume: bool) -> None:
        structure = self._session.structure
        try:
            arguments = self._session.workspace, self._problem, structure
            self._methods = Methods(*arguments, self._options, self._counts, self._must_stop)
            self._checkpoints = checkpoint.Checkpoints(*arguments[:2], self._session.stated)
            self._confirmation = Confirmation(*arguments, self._options.tolerances(has_metric=False)[0])
            source = self._resume_path() if may_resume else None
            start, snapshot = self._load(source) if source else (structure.start, None)
            if source and self._problem.chart:  # whose centre is not in the checkpoint
                self._problem.store(start)
                self._session.read()
                return self._start(may_resume=False)
            self._begin(self._methods.first(snapshot), feasible_start(self._comm, structure, start), snapshot)
        except EvaluationError as error:
            raise InputError(f"cannot start from the given values: {error}") from None
        except PETSc.Error as error:
            cause = memory_shortage(error) or _petsc_message(error)
            raise InputError(f"PETSc could not set up the solvers: {cause}") from error

    def _read_anew(self) -> None:
        """Go on from the iterate as a new solve would, since all that was learnt belongs to the problem before."""
        assert self._best
        self._problem.store(*self._best)
        self._best, self._plainest, self._edited = None, False, False
        del self._method, self._methods
        self._session.read()
        with self._problem.preserved(), stage("Start"):
            self._start(may_resume=False)
        self._best = self._session.structure.start, None, None

    def _must_stop(self) -> bool:
        """Every long loop asks this, so it also shows progress."""
        if self._options.verbose and self._comm.rank == 0:
            self._progress.tick()
        return self._interruption.pending()

    def _begin(self, method: Method, x: np.ndarray, snapshot: Snapshot | None = None) -> None:
        """Start a method, or the barrier if that turns out to be needed."""
        method.start(x, snapshot)
        if method.needs_barrier:
            method = self._methods.barrier(wants_loop=True)
            method.start(x)
        self._method = method

    def _go_on_with(self, method: Method) -> None:
        earlier = self._method
        self._begin(method, earlier.iterate.point.x.array_r.copy())
        self._method.products = earlier.products
        self._method.iterate.state.seen_feasible |= earlier.iterate.state.seen_feasible

    def _resume_path(self) -> Path | None:
        resume, if_present = self._options.resume, self._options.resume_if_present
        if not (resume or if_present):
            return None
        given = None if isinstance(resume, bool) or not resume else Path(resume)
        if given is None and self._rescue is None:
            raise InputError("resume needs a path, or an output folder or a checkpoint to take it from")
        if not if_present:
            return given or self._rescue
        # A requeued job has got further than the checkpoint that it first started from.
        return next((path for path in (self._rescue, given) if path and checkpoint.is_present(self._comm, path)), None)

    def _load(self, path: Path) -> tuple[np.ndarray, Snapshot | None]:
        start, state, vectors = self._checkpoints.read(path)
        self._history = [Iteration(**row) for row in state["history"]]
        self._earlier_seconds = self._history[-1].seconds
        vars(self._counts).update(state["counts"])
        # The radius and σ mean something else under another step or metric.
        same = state["configuration"] == self._configuration()
        return start, snapshots.read(state["method"], vectors) if same else None

    def _configuration(self) -> list[object]:
        return [self._options.paper, self._options.step, self._options.metric]

    def _loop(self) -> Ending:
        iteration, outcome = 0, "start"
        if self._history:
            last = self._history.pop()
            iteration, outcome, self._method.products = last.iteration, last.outcome, last.cg_iterations
        if self._options.verbose and self._comm.rank == 0:
            table.show(table.HEADER)
        try:
            while not (
                ending := self._record(iteration, self._confirmed(self._centred(self._within_far_bounds(outcome))))
            ):
                iteration += 1
                if self._edited:
                    self._read_anew()
                    if self._method.ending or self._method.iterate.measures.converged:
                        outcome = "recovered"
                        continue
                outcome = self._method.step()
                if self._method.needs_barrier:
                    self._go_on_with(self._methods.barrier(wants_loop=True))
                    outcome = "recovered"
        except EvaluationError:
            return Ending(Status.LINEAR_SOLVER_FAILED)
        return ending

    def _within_far_bounds(self, outcome: str) -> str:
        """Go on with the bounds that were left out, if the iterate has come near them."""
        x, ending = self._method.iterate.point.x, self._method.ending
        if not self._session.far_bounds.are_needed(
            x, unbounded=ending is not None and ending.status is Status.UNBOUNDED
        ):
            return outcome
        self._best = x.array_r.copy(), None, None
        self._read_anew()
        return self._within_far_bounds("recovered")

    def _centred(self, outcome: str) -> str:
        """Go on in a new chart if the iterate needs one, and blame the chart's guard if that has stopped it."""
        method, chart = self._method, self._problem.chart
        if chart is None:
            return outcome
        x, measures = method.iterate.point.x.array_r.copy(), cast(GainMeasures, method.iterate.measures)
        ended, negligible = method.ending or measures.converged, measures.acceptable_gain
        near = not ended and method.held_back and self._history[-1].optimality < _NEARLY_STATIONARY
        other = method.iterate.trial.x.array_r.copy() if near else x
        if near and chart.stabilise(*((x, other) if outcome == "rejected" else (other, x)), measures.objective):
            outcome = "recovered"  # from the iterate before that step
        elif not method.ending and chart.is_spent(x, measures.energy):
            cause = chart.obstruction(x, np.inf)  # one that voids f, whatever is gained
            self._obstructed = self._obstructed + 1 if cause else 0
            if self._obstructed > _PASSING:
                method.ending = Ending(Status.MESH_LIMITED, cause)
                return outcome
            self._best = x, None, None
        elif ended and (cause := chart.obstruction(x, negligible)):
            method.ending = Ending(Status.MESH_LIMITED, cause)
            return outcome
        elif ended and not method.ending and chart.bias(x) > _UNBIASED * negligible:
            self._best = x, None, None
        else:
            return outcome
        self._read_anew()
        self._method.products = method.products
        return self._centred(outcome)

    def _confirmed(self, outcome: str) -> str:
        """Confirm a success from the plain forms. If that fails, go on in the plainest way once, and then give up."""
        while self._method.iterate.measures.converged and not (self._options.paper or self._method.ending):
            with stage("Trial point"):
                fault = self._confirmation.fault(self._method.iterate, self._method.duals())
            if not fault:
                break
            if self._plainest:
                self._method.ending = Ending(Status.UNCONFIRMED, fault)
            else:
                self._plainest, outcome = True, "recovered"
                self._problem.avoid_short_cuts()
                self._go_on_with(self._methods.plainest(self._method))
        return outcome

    def _record(self, iteration: int, outcome: str) -> Ending | None:
        """Report an iterate, save it, and return how the run ends with it, if it does."""
        method, options, interruption = self._method, self._options, self._interruption
        point, penalty, measures = method.iterate.point, method.iterate.penalty, method.iterate.measures
        seconds, signalled, timed_out = maxima(
            self._comm, interruption.seconds, interruption.signalled, interruption.timed_out
        )
        row = Iteration(
            iteration,
            point.objective - (self._problem.chart.guard(point.x.array_r) if self._problem.chart else 0.0),
            point.value,
            measures.infeasibility,
            measures.optimality,
            penalty.sigma,
            penalty.delta,
            penalty.eta,
            method.iterate.state.radius,
            method.products,
            outcome,
            self._earlier_seconds + seconds,
        )
        self._history.append(row)
        # A recovery that fails half way leaves the method's own point in pieces.
        idle = None if self._session.stated.lower is None else Duals(np.empty(0), np.zeros(point.x.getLocalSize()))
        self._best = point.x.array_r.copy(), point.y.array_r.copy(), method.duals() or idle
        if self._checkpoint:
            self._save(self._checkpoint)
        if options.verbose and self._comm.rank == 0:
            table.show(table.format_row(row, unsaved=self.save_failure is not None))
            self._progress.restart()
        stop = False
        if options.callback:
            self._problem.store(*self._best)
            before = self._problem.signature()
            with shared_errors(self._comm, "the callback failed"):
                try:
                    with self._problem.shown():
                        stop = bool(options.callback(row))
                except StopIteration:
                    stop = True
                edited = self._problem.signature() != before
            stop, self._edited = map(bool, maxima(self._comm, stop, edited))
        assert options.max_iterations is not None
        if (method.ending or measures.converged) and not self._edited:
            return method.ending or Ending(Status.CONVERGED)
        reasons = {
            Status.INTERRUPTED: signalled,
            Status.STOPPED: stop,
            Status.TIME_LIMIT: timed_out,
            Status.ITERATION_LIMIT: iteration >= options.max_iterations,
        }
        return next((Ending(status) for status, applies in reasons.items() if applies), None)

    def _save(self, path: Path, *, claim: bool = False) -> None:
        snapshot = self._method.snapshot()
        state = {
            "configuration": self._configuration(),
            "method": snapshots.record(snapshot),
            "counts": asdict(self._counts),
            "history": [vars(row) for row in self._history],
        }
        try:
            with checkpoint.claim_file(self._comm, path) if claim else nullcontext():
                self._checkpoints.write(path, self._method.iterate.point.x, state, snapshot.vectors)
        except InputError as error:
            self.save_failure = str(error)
        else:
            self.saved, self.save_failure = (path, self._history[-1].iteration), None


def _petsc_message(error: PETSc.Error) -> str:
    """Return the cause from a PETSc error, without its trace."""
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
    return " ".join(line for line in lines if "() at " not in line and not line.startswith("error code"))
