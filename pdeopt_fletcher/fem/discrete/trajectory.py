"""Moving a trajectory between x and the objects that the user holds."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.fem.assembly.dofs import real_values
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.layout import Layout
from pdeopt_fletcher.fem.statement.series import values_of

type Trajectory = Sequence[Sequence[fem.Function]]  # by stage, then by state


def read_start(problem: Discretization, states: Trajectory) -> np.ndarray:
    """Return the local part of x from the states, the Series and the other controls. Collective."""
    statement, layout, first = problem.statement, problem.layout, len(problem.statement.states)
    statement.read_constants()
    x = np.empty(layout.size)
    for k, field in enumerate(statement.fields):
        field.x.scatter_forward()
        entries = [each[k] for each in states] if k < first else statement.series.get(k - first, [field])
        for row, entry in zip(layout.part(x, k), entries, strict=True):
            row[:] = np.ravel(values_of(entry))[layout.kept[k]]
    return x


def write_solution(problem: Discretization, x: np.ndarray, states: Trajectory) -> None:
    """Invert `read_start`, and leave the unknowns of the last stage loaded. Collective."""
    statement, load = problem.statement, problem.stage.loader(x)
    for stage, functions in enumerate(states):
        load(stage)
        for function, state in zip(functions, statement.states, strict=True):
            function.x.array[:] = state.x.array
        for k, series in statement.series.items():
            control, target = statement.controls[k], values_of(series[stage])
            values = real_values(control) if isinstance(series.f, fem.Constant) else control.x.array
            target[...] = values.reshape(target.shape)
    statement.write_constants()
    statement.schedule.unload()


def write_multipliers(layout: Layout, y: np.ndarray, multipliers: Trajectory) -> None:
    """Write y into a Function for each stage and state. Collective."""
    tables = [layout.halos[0].with_ghosts(layout.states(y))]
    for stage, functions in enumerate(multipliers):
        layout.load(tables, stage, functions, layout.equations)
