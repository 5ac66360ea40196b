"""The fields that the picture of a solution shows, kept until it is drawn."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.arrays import time_text
from pdeopt_fletcher.core.panel import Panel, Patches
from pdeopt_fletcher.core.parallel import anywhere, sum_array, warn
from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.fem.output.fields import Field, parts_of
from pdeopt_fletcher.fem.output.nodal import NodalField
from pdeopt_fletcher.fem.output.panels import View
from pdeopt_fletcher.fem.output.sequences import Shown, stage_times
from pdeopt_fletcher.fem.statement.schedule import Schedule

_SHOWN = 3  # stages, which fill a row of the picture
_MOST_COPIED = 100_000  # dofs on a rank; copies of larger fields would fill the memory of a parameter study


class Sketch:
    """Calling it returns the panels on rank 0. That is collective, and so is creating it."""

    def __init__(self, fields: Sequence[Shown], schedule: Schedule) -> None:
        self._mesh = schedule.states[0].function_space.mesh
        self._comm, self._curves, times = self._mesh.comm, list[Panel](), stage_times(schedule)
        staged, single = [], []
        for role, field, entries in fields:
            if entries is None:
                single.append((field, ""))
            elif role in ("state", "control") and field.function.ufl_element().is_real:
                self._curves += _curves(field.title, entries, times, "experiment" if schedule.times is None else "t")
            elif role in ("state", "control"):
                for stage in np.unique(np.linspace(0, schedule.count - 1, _SHOWN).astype(int)):
                    when = (
                        f"experiment {stage}" if schedule.times is None else f"t = {time_text(times[stage], times, 4)}"
                    )
                    staged.append((replace(field, function=entries[stage]), f", {when}"))
        self._fields = [(_kept(field), when, zlib.crc32(field.function.x.array)) for field, when in staged + single]

    def __call__(self) -> list[Panel | Patches]:
        parts, view = [], View(self._mesh)
        for field, when, checksum in self._fields:
            if anywhere(self._comm, zlib.crc32(field.function.x.array) != checksum):
                warn(self._comm, f"'{field.title}' has changed since this solve, and was too large to copy for a plot")
            else:
                parts += [(part, when) for part in parts_of(field)]
        # The stages of one part stand in a row.
        order = list(dict.fromkeys(part.stem for part, _ in parts))
        parts.sort(key=lambda each: order.index(each[0].stem))
        uses, panels = Counter(part.title + when for part, when in parts), list[Panel | Patches | None]()
        for part, when in parts:
            nodal = NodalField.of(part.function)
            title = f"|{part.title}|" if nodal.shape else part.title
            title += f" ({part.stem})" * (uses[part.title + when] > 1)
            panels.append(view.panel(nodal, title + when, part.kept))
        rows = sum(bool(when) for _, when in parts)
        return [panel for panel in (*panels[:rows], *self._curves, *panels[rows:]) if panel]


def _kept(field: Field) -> Field:
    return replace(field, function=field.function.copy()) if field.function.x.array.size <= _MOST_COPIED else field


def _curves(title: str, entries: Sequence[fem.Function], times: np.ndarray, axis: str) -> list[Panel]:
    """Show each number of a field on a real element against time."""
    space = entries[0].function_space
    table, owned = np.zeros((len(entries), space.dofmap.index_map_bs)), owned_size(space)
    table[:, :owned] = [entry.x.array[:owned] for entry in entries]
    columns = sum_array(space.mesh.comm, table).T
    names = [title] if len(columns) == 1 else [f"{title}[{k}]" for k in range(len(columns))]
    return [Panel(f"{name} against {axis}", [times], values) for name, values in zip(names, columns, strict=True)]
