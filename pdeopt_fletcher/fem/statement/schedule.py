"""What changes from one stage to the next, apart from the unknowns: the clock, the data and the Dirichlet values."""

from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt_fletcher.core.arrays import as_seconds, time_text
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, require_agreement, shared_errors, warn
from pdeopt_fletcher.core.stages import labels_of, numbered
from pdeopt_fletcher.fem.statement.arguments import Plan
from pdeopt_fletcher.fem.statement.series import Holder, Series, describe, living, values_of
from pdeopt_fletcher.fem.statement.validation import sort_conditions, state_name
from pdeopt_fletcher.private import shares_values

_EVEN = 1e-3  # of a step: even times that were rounded for a file differ by less


class Schedule:
    """A checked plan, which loads the known values of a stage into the user's objects. Collective.

    Attributes:
        conditions: The Dirichlet conditions on each state.
        previous: For each state that has one, the Function that stands for it one step earlier.
        initial: For each of those, its value before the first step.
        shares: Each stage's part of the whole, which add up to 1.
    """

    def __init__(self, plan: Plan, states: Sequence[fem.Function], bcs: Sequence[fem.DirichletBC]) -> None:
        self.plan, self.states, self.comm = plan, states, states[0].function_space.mesh.comm
        self.bcs, self.series = bcs, plan.series
        with shared_errors(self.comm):
            self.times = _read_times(plan.times) if plan.has_clock else None
            self.count = 1 if plan.steady else self._count()
        spans = None if self.times is None else self.times - self.times[0]
        shared = {"the number of bcs": len(bcs), "the number of Series": len(self.series), "times": spans}
        require_agreement(self.comm, shared | {"the number of stages": self.count})
        self.conditions = sort_conditions(bcs, states)
        self.lengths = np.ones(self.count) if self.times is None else _lengths(self.times)
        self.shares = self.lengths / self.lengths.sum()
        self.previous, self.initial = self._read_previous() if plan.has_clock else ({}, {})
        self._clock = self._read_clock()
        holders = [*states, *self.previous.values(), *(each.f for each in self.series), *(c for c, _ in self._clock)]
        for k, holder in enumerate(holders):
            if any(shares_values(other, holder) for other in holders[:k]):
                what = f"'{holder.name}'" if isinstance(holder, fem.Function) else "a Constant"
                raise InputError(
                    f"{what} is given twice among the state, previous, time, step and the Series: each needs its own"
                )

    def _count(self) -> int:
        for each in self.series:
            if not isinstance(each, Series):
                raise InputError(f"data must be a list of Series, not of {type(each).__name__}")
        if self.times is None and not self.series:
            raise InputError(
                "the number of experiments is the length of the Series, and none is given: list them in data"
            )
        count = len(self.series[0]) if self.times is None else self.times.size - 1
        for each in (each for each in self.series if len(each) != count):
            other = f"{describe(self.series[0])} has {count}" if self.times is None else None
            other = other or f"the {count + 1} times make {count} steps"
            raise InputError(f"{describe(each)} has length {len(each)}, but {other}: all need one entry for each stage")
        return count

    def _read_previous(self) -> tuple[dict[int, fem.Function], dict[int, fem.Function]]:
        states, previous, initial = self.states, self.plan.previous, self.plan.initial
        if not len(previous) == len(initial) == len(states) or all(each is None for each in previous):
            raise InputError("previous and initial must each be a Function like the state, or a list with one for each")
        kept = [k for k, each in enumerate(previous) if each is not None]
        for k in kept:
            for role, each in (("previous", previous[k]), ("initial", initial[k])):
                if not isinstance(each, fem.Function) or each.function_space != states[k].function_space:
                    raise InputError(f"{role} must be a Function in the space of {state_name(states, k)}")
            if any(shares_values(initial[k], each) for each in (*states, previous[k], *(s.f for s in self.series))):
                raise InputError(
                    "initial is also the state, previous or the Function of a Series, which every step overwrites: "
                    "give it a Function of its own"
                )
        return {k: previous[k] for k in kept}, {k: initial[k] for k in kept}

    def _read_clock(self) -> list[tuple[fem.Constant, np.ndarray]]:
        if self.times is None:
            return []
        clock = {"time": (self.plan.time, self.times[1:]), "step": (self.plan.step, self.lengths)}
        for role, (constant, _) in clock.items():
            if constant is not None and not (isinstance(constant, fem.Constant) and constant.value.size == 1):
                raise InputError(f"{role} must be the scalar dolfinx.fem.Constant that stands for it in the forms")
        given = [pair for pair in clock.values() if pair[0] is not None]
        if not given and np.ptp(self.lengths) > _EVEN * self.lengths.max():
            warn(
                self.comm,
                f"times has steps from {self.lengths.min():.6g} to {self.lengths.max():.6g} long, but with neither "
                "step= nor time= the forms cannot follow them: write the length as a Constant, and give that as step=",
            )
        if np.asarray(self.plan.times).dtype.str.endswith(("[m]", "[h]", "[D]", "[W]")):
            warn(self.comm, "dates and durations in times count in seconds: for another unit, give plain numbers")
        return given

    @property
    def holders(self) -> list[Holder]:
        """All that `load` writes."""
        of_series = [holder for each in self.series for holder in each.holders]
        return [*self.states, *self.previous.values(), *of_series, *(constant for constant, _ in self._clock)]

    def dirichlet_values(self) -> list[tuple[str, object]]:
        """Return the name and the value of each condition."""
        return [(f"Dirichlet condition {k}", bc.g) for k, bc in enumerate(self.bcs)]

    def first_trajectory(self) -> list[list[fem.Function]]:
        """Return new Functions for the states of every stage, with the initial values or else the present ones."""
        stages = [[self.initial.get(k, each).copy() for k, each in enumerate(self.states)] for _ in range(self.count)]
        for functions in stages:
            for function, state in zip(functions, self.states, strict=True):
                function.name = state.name
        return stages

    def name(self, stage: int) -> str:
        """Name a stage for a message."""
        if self.times is None:
            return f"experiment {stage}"
        start, end = (time_text(time, self.times) for time in self.times[stage : stage + 2])
        return f"step {stage} (from t = {start} to {end})"

    def refuse_unlisted(self, used: Sequence[object], fixed: Sequence[Holder]) -> None:
        """Check that every Series of something in use is listed, unless that has another role."""
        if self.plan.steady:
            return
        known = [*self.holders, *self.initial.values(), *fixed]
        missing = sorted(
            describe(each)
            for each in list(living)
            for holder in each.holders
            if not any(holder is other for other in known) and any(shares_values(leaf, holder) for leaf in used)
        )
        if anywhere(self.comm, bool(missing)):
            name = next(names[0] for names in self.comm.allgather(missing) if names)
            raise InputError(f"{name} is used by the problem but not listed: add it to data, or to the controls")

    def read(self, fixed: Sequence[np.ndarray]) -> None:
        """Take the user's values as they stand now, given the local dofs that the conditions fix in each state."""
        self._fixed = fixed
        self._before = [(values_of(each), values_of(each).copy()) for each in self.holders[len(self.states) :]]
        self._tables: list[tuple[np.ndarray, np.ndarray | list[np.ndarray]]] = [(c.value, v) for c, v in self._clock]
        self._labels = [(constant, np.unique(values, return_inverse=True)[1]) for constant, values in self._clock]
        for each in self.series:
            if isinstance(each.f, fem.Function):
                for entry in each:
                    entry.x.scatter_forward()
            rows = [values_of(entry) for entry in each]
            labels = labels_of(self.comm, rows)
            for holder, lag in zip(each.holders, (0, 1), strict=False):
                order = np.maximum(np.arange(self.count) - lag, 0)
                self._tables.append((values_of(holder), [rows[n] for n in order]))
                self._labels.append((holder, labels[order]))
        self._values = [np.empty((self.count, dofs.size)) for dofs in fixed]
        for stage in range(self.count):
            self._load_data(stage)
            for state, bcs, dofs, values in zip(self.states, self.conditions, fixed, self._values, strict=True):
                for bc in bcs:
                    bc.set(state.x.array)
                state.x.scatter_forward()
                values[stage] = state.x.array[dofs]
        for k, (state, values) in enumerate(zip(self.states, self._values, strict=True)):
            labels = labels_of(self.comm, values)
            self._labels.append((state, labels))
            if k in self.previous:
                self.initial[k].x.scatter_forward()
                self._labels.append((self.previous[k], np.r_[-1, labels[:-1]]))
        self._starts = {k: function.x.array.copy() for k, function in self.initial.items()}

    def labels(self, leaves: Iterable[object], *others: np.ndarray) -> np.ndarray:
        """Number the stages alike where the known values of some leaves are equal, and some other numbers too."""
        own = [labels for leaf in leaves for holder, labels in self._labels if shares_values(leaf, holder)]
        return numbered(zip([0] * self.count, *own, *others, strict=True))

    def _load_data(self, stage: int) -> None:
        for target, rows in self._tables:
            target[...] = rows[stage]

    def unload(self) -> None:
        """Give `previous`, the clock and the `f` of each Series the values that `read` found, for later use."""
        for target, values in self._before:
            target[...] = values

    def load(self, stage: int) -> None:
        """Write what is known of a stage. Not collective."""
        self._load_data(stage)
        for state, dofs, values in zip(self.states, self._fixed, self._values, strict=True):
            state.x.array[dofs] = values[stage]
        for k, function in self.previous.items():
            if stage:
                function.x.array[self._fixed[k]] = self._values[k][stage - 1]
            else:
                function.x.array[:] = self._starts[k]


def _read_times(given: ArrayLike | None) -> np.ndarray:
    try:
        times = as_seconds(given, "times").copy()
    except InputError:
        times = np.empty(0)
    if times.ndim != 1 or times.size < 2 or not np.isfinite(times).all():
        raise InputError("times must list two or more finite numbers, the first of which is the initial time")
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        first, second = (time_text(time, times) for time in times[k : k + 2])
        raise InputError(f"times must increase, but times[{k + 1}] = {second} follows times[{k}] = {first}")
    return times


def _lengths(times: np.ndarray) -> np.ndarray:
    """Return the steps. Those that differ by the round-off in the times are made equal, and so share matrices."""
    lengths = np.diff(times)
    noise, order = 8 * np.spacing(np.abs(times).max()), np.argsort(lengths)
    ordered, first = lengths[order], 0
    while first < order.size:
        last = np.searchsorted(ordered, ordered[first] + min(noise, 1e-4 * ordered[first]), side="right")
        lengths[order[first:last]], first = ordered[first:last].mean(), last
    return lengths
