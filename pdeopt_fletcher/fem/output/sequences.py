"""The files of a problem's fields. One with a value in every stage is a sequence that ParaView plays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.fem.output.fields import Field, named_fields, parts_of
from pdeopt_fletcher.fem.output.nodal import NodalField
from pdeopt_fletcher.fem.output.vtk import write_vtk_sequence
from pdeopt_fletcher.fem.statement.schedule import Schedule
from pdeopt_fletcher.fem.statement.series import Series

type Entry = fem.Function | list[fem.Function] | None  # a field, or its value in each stage
type Role = tuple[str, Sequence[Entry], Sequence[np.ndarray] | None]  # a stem, its fields, and their dofs that matter
type Shown = tuple[str, Field, list[fem.Function] | None]  # a role's stem, a field, and its value in each stage


def fields_of(roles: Sequence[Role]) -> Iterator[Shown]:
    """Name the fields of some roles."""
    for stem, entries, dofs in roles:
        fields = named_fields(stem, [each[0] if isinstance(each, list) else each for each in entries], dofs)
        for field, entry in zip(fields, (each for each in entries if each is not None), strict=True):
            yield stem, field, entry if isinstance(entry, list) else None


def stage_times(schedule: Schedule) -> np.ndarray:
    """Return the end of each step, or the number of each experiment."""
    return np.arange(schedule.count, dtype=float) if schedule.times is None else schedule.times[1:]


def write_fields(folder: Path, fields: Sequence[Shown], schedule: Schedule) -> None:
    """Write one .pvd file for each part of each field, and raise `InputError` unless all are whole. Collective."""
    for _, field, entries in fields:
        for k, part in enumerate(parts_of(field)):
            stages = (list(parts_of(replace(field, function=each)))[k] for each in entries) if entries else [part]
            times = stage_times(schedule) if entries else [0.0]
            frames = zip(times, (NodalField.of(each.function) for each in stages), strict=True)
            write_vtk_sequence(folder / f"{part.stem}.pvd", frames, part.title)


def entries_of(series: Series, like: fem.Function) -> list[fem.Function]:
    """Return the entries of a Series, as Functions on a real element if they are Constants."""
    if isinstance(series.f, fem.Function):
        return list(series)
    functions = [like.copy() for _ in series]
    for function, entry in zip(functions, series, strict=True):
        function.x.array[:] = np.resize(entry.value, function.x.array.size)
    return functions
