"""The fields of a problem. One with a value in every stage is a sequence that ParaView plays."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.panel import Panel, Patches
from pdeopt_fletcher.core.parallel import sum_array
from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.fem.output.fields import Field, named_fields, parts_of, write_field_list
from pdeopt_fletcher.fem.output.nodal import NodalField
from pdeopt_fletcher.fem.output.panels import View
from pdeopt_fletcher.fem.output.vtk import write_vtk_sequence
from pdeopt_fletcher.fem.statement.schedule import Schedule
from pdeopt_fletcher.fem.statement.series import Series

_SHOWN = 3  # stages, which fill a row of the picture


type Entry = fem.Function | list[fem.Function] | None  # a field, or its value in each stage
type Role = tuple[str, Sequence[Entry], Sequence[np.ndarray] | None]  # a stem, its fields, and their dofs that matter


def write_roles(folder: Path, roles: Sequence[Role], schedule: Schedule) -> list[Panel | Patches]:
    """Write one .pvd file for each field, and return the panels of a picture on rank 0. Collective."""
    panels, single = [], []
    for stem, entries, dofs in roles:
        fields = named_fields(stem, [each[0] if isinstance(each, list) else each for each in entries], dofs)
        for field, entry in zip(fields, (each for each in entries if each is not None), strict=True):
            if isinstance(entry, list):
                panels += _write_sequences(folder, field, entry, schedule, shown=stem in ("state", "control"))
            else:
                single.append(field)
    return panels + write_field_list(folder, single)


def entries_of(series: Series, like: fem.Function) -> list[fem.Function]:
    """Return the entries of a Series, as Functions on a real element if they are Constants."""
    if isinstance(series.f, fem.Function):
        return list(series)
    functions = [like.copy() for _ in series]
    for function, entry in zip(functions, series, strict=True):
        function.x.array[:] = np.resize(entry.value, function.x.array.size)
    return functions


def _write_sequences(
    folder: Path, field: Field, entries: Sequence[fem.Function], schedule: Schedule, *, shown: bool
) -> list[Panel | Patches]:
    """Write one .pvd file for each part of a field, and return panels on rank 0 if it is to be shown. Collective."""
    count, view = schedule.count, View(field.function.function_space.mesh)
    times = np.arange(count, dtype=float) if schedule.times is None else schedule.times[1:]
    panels: list[Panel | Patches | None] = []
    for k, part in enumerate(parts_of(field)):

        def nodal(stage: int, k: int = k) -> NodalField:
            return NodalField.of(list(parts_of(replace(field, function=entries[stage])))[k].function)

        write_vtk_sequence(folder / f"{part.stem}.pvd", zip(times, map(nodal, range(count)), strict=True), part.title)
        if shown and field.function.ufl_element().is_real:
            panels += _curves(part.title, entries, times, "experiment" if schedule.times is None else "t")
        elif shown:
            for stage in np.unique(np.linspace(0, count - 1, _SHOWN).astype(int)):
                values = nodal(stage)
                title = f"|{part.title}|" if values.shape else part.title
                title += f", experiment {stage}" if schedule.times is None else f", t = {times[stage]:.4g}"
                panels.append(view.panel(values, title, part.kept))
    return [panel for panel in panels if panel]


def _curves(title: str, entries: Sequence[fem.Function], times: np.ndarray, axis: str) -> list[Panel]:
    """Show each number of a field on a real element against time."""
    space = entries[0].function_space
    table, owned = np.zeros((len(entries), space.dofmap.index_map_bs)), owned_size(space)
    table[:, :owned] = [entry.x.array[:owned] for entry in entries]
    columns = sum_array(space.mesh.comm, table).T
    names = [title] if len(columns) == 1 else [f"{title}[{k}]" for k in range(len(columns))]
    return [Panel(f"{name} against {axis}", [times], values) for name, values in zip(names, columns, strict=True)]
