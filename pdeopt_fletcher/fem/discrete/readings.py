"""The readings of a set of observations as one list, each with its sensor and its place among the stages."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pdeopt_fletcher.core.arrays import as_floats, as_seconds, time_text
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import require_agreement, shared_errors, warn
from pdeopt_fletcher.fem.observations import CONTEXT, PointObservations, Probes
from pdeopt_fletcher.fem.statement.schedule import Schedule

_ROUNDED = 1e-6  # of a step, by which a reading may lie beyond an end of the run


@dataclass(frozen=True)
class Readings:
    """Single numbers that were read. Each is compared with share × u(stage) + (1 − share) × u(stage − 1).

    Attributes:
        rows: The row of each in the matrix of the `Probes`.
    """

    rows: np.ndarray
    stages: np.ndarray
    shares: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def where(self, chosen: np.ndarray) -> Self:
        """Return some of them."""
        return replace(self, **{each.name: getattr(self, each.name)[chosen] for each in fields(self)})


def read_observations(observations: PointObservations, probes: Probes, schedule: Schedule) -> Readings:
    """Return the readings of this rank that are not missing, in the order of their stages. Collective."""
    comm, (sensors, width), is_log = schedule.comm, probes.rows.shape, observations.times is not None
    count = 1 if is_log else schedule.count
    with shared_errors(comm, CONTEXT):
        given = as_floats(observations.values, "values")
        values, weights = _table(given, as_floats(observations.weights, "weights"), count, sensors, width, is_log)
        stages, shares = np.arange(count)[:, None], np.ones((1, 1))
        if is_log:
            present = ~np.isnan(values[0]).all(axis=1)
            stages, shares = _place(as_seconds(observations.times, "times"), present, schedule, probes.state)
    own = {"values": values, "weights": weights, "times": stages + shares}
    require_agreement(comm, {f"the {name} of PointObservations": each for name, each in own.items()})
    if given.ndim == 1 and sensors > 1 and width > 1:
        warn(
            comm,
            "the values of PointObservations are flat, and are taken sensor by sensor, with the components of each "
            f"together: give them the shape {sensors, width}",
        )
    if schedule.times is not None and not is_log and probes.distinct < sensors:
        warn(
            comm,
            "PointObservations has repeated points, and each of its rows is fitted in every step. "
            "For a log with one row a reading, give times=",
        )
    columns = np.broadcast_arrays(probes.rows, stages[..., None], shares[..., None], values, weights)
    mine = (columns[0] >= 0) & ~np.isnan(values)
    readings = Readings(*(each[mine] for each in columns))
    return readings.where(np.argsort(readings.stages, kind="stable"))


def _table(
    values: np.ndarray, weights: np.ndarray, count: int, sensors: int, width: int, is_log: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the weights by stage, sensor and component."""
    if count == 1 and values.size == sensors * width and (values.ndim < 2 or len(values) == sensors):
        values = values.reshape(sensors, width)
    one = [(sensors, width)] + [(sensors,)] * (width == 1) + [(width,)] * (sensors == 1) + [()] * (sensors * width == 1)
    if values.shape not in one + [(count, *shape) for shape in one]:
        by_stage = f"({count}, {sensors}{f', {width}' * (width > 1)}), with a row for each stage"
        wanted = by_stage if count > 1 else f"{(sensors, width)}{', with a row for each reading' * is_log}"
        raise InputError(f"values must have shape {wanted}, not {values.shape}")
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError("values must be finite, or NaN for a missing reading, and some must be present")
    values = np.broadcast_to(values.reshape(-1, sensors, width), (count, sensors, width))
    if fits := weights.shape in ((), (sensors,), (count, sensors)):
        weights = np.where(np.isnan(values), 0, weights[..., None])
    if not (fits and (np.isfinite(weights) & (weights >= 0)).all()):
        shapes = f", {sensors} or ({count}, {sensors})" if count > 1 else f" or {sensors}"
        raise InputError(f"weights must be one number{shapes}, all finite and none of them negative")
    return values, weights


def _place(times: np.ndarray, present: np.ndarray, schedule: Schedule, state: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the step in which each reading of a log was taken, and the share of that step that had passed."""
    if (clock := schedule.times) is None:
        raise InputError("times belongs to a TransientProblem; for experiments, give values a row for each")
    if times.size not in (1, present.size) or times.size != max(times.shape, default=1):
        raise InputError(f"times must have an entry for each of the {present.size} readings, not {times.shape}")
    first = clock[0 if state in schedule.previous else 1]
    times = np.where(present, times.ravel(), clock[-1])
    # A sum of steps misses the time that a log has written down by some round-off.
    slack = 8 * np.spacing(np.abs(clock).max()) + _ROUNDED * schedule.lengths.min()
    for k in (outside := np.flatnonzero(~((first - slack <= times) & (times <= clock[-1] + slack))))[:1]:
        at, start, end = (time_text(time, clock) for time in (times[k], first, clock[-1]))
        others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
        reason = "" if first == clock[0] else ", as that state has no initial value"
        raise InputError(
            f"reading {k}, at t = {at}, lies outside the run{others}: it goes from {start} to {end}{reason}"
        )
    times = np.clip(times, first, clock[-1])
    stages = np.maximum(np.searchsorted(clock, times) - 1, 0)
    return stages[None], ((times - clock[stages]) / np.diff(clock)[stages])[None]
