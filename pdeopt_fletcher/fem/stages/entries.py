"""Moving a trajectory between x and the objects that the user holds."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.fem.assembly.dofs import real_values
from pdeopt_fletcher.fem.stages.discrete import StagedDiscretization
from pdeopt_fletcher.fem.stages.layout import Group
from pdeopt_fletcher.fem.stages.series import values_of

type Trajectory = Sequence[Sequence[fem.Function]]  # by stage, then by state


def read_start(problem: StagedDiscretization, states: Trajectory) -> np.ndarray:
    """Return the local part of x from the states, the Series and the shared controls."""
    statement, layout = problem.statement, problem.layout
    statement.read_constants()
    x, own = np.empty(layout.size), [statement.controls[k] for k in statement.series]
    tables = layout.tables(x)
    for stage, functions in enumerate(states):
        tables[Group.STATES][stage] = layout.numberings[Group.STATES].read(functions)
        for function, series in zip(own, statement.series.values(), strict=True):
            function.x.array[:] = np.resize(values_of(series[stage]), function.x.array.size)
        if own:
            tables[Group.OWN][stage] = layout.numberings[Group.OWN].read(own)
    if shared := [statement.fields[k] for k in layout.members[Group.SHARED]]:
        tables[Group.SHARED][0] = layout.numberings[Group.SHARED].read(shared)
    return x


def write_solution(problem: StagedDiscretization, x: np.ndarray, states: Trajectory) -> None:
    """Invert `read_start`, and leave the last stage loaded. Collective."""
    statement, tables = problem.statement, problem.layout.with_ghosts(x)
    for stage, functions in enumerate(states):
        problem.stage.load(tables, stage)
        for function, state in zip(functions, statement.states, strict=True):
            function.x.array[:] = state.x.array
        for k, series in statement.series.items():
            control, target = statement.controls[k], values_of(series[stage])
            if isinstance(series.f, fem.Constant):
                target[...] = real_values(control).reshape(target.shape)
            else:
                target[:] = control.x.array
    statement.write_constants()


def bound_multipliers(
    problem: StagedDiscretization, totals: np.ndarray
) -> list[list[fem.Function] | fem.Function | None]:
    """Return for each field the density of its bounds' multipliers, in time too unless it is shared. Collective."""
    layout, lengths = problem.layout, problem.statement.schedule.lengths
    by_stage = [box.multipliers(layout.of_stage(totals, n), problem.masses) for n, box in enumerate(problem.boxes())]
    densities: list[list[fem.Function] | fem.Function | None] = []
    for k, functions in enumerate(zip(*by_stage, strict=True)):
        present = [each for each in functions if each is not None]
        if not present or k in layout.members[Group.SHARED]:
            densities.append(present[0] if present else None)
            continue
        entries = [present[0].copy() if each is None else each for each in functions]
        for entry, own, length in zip(entries, functions, lengths, strict=True):
            entry.x.array[:] = 0 if own is None else entry.x.array / length
        densities.append(entries)
    return densities
