"""Loading one stage into the Functions, and assembling vectors over all stages."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.fem.stages.forms import StageForms, VectorForm
from pdeopt_fletcher.fem.stages.layout import Group, Layout, Port, Tables
from pdeopt_fletcher.fem.stages.schedule import Schedule


class Stage:
    """The forms, on whichever stage is loaded. The ranks exchange values before and after a pass, never in it."""

    def __init__(self, schedule: Schedule, layout: Layout, forms: StageForms) -> None:
        self.schedule, self.layout, self.forms, self.comm = schedule, layout, forms, forms.comm
        self._buffers = [np.empty(field.x.array.size) for field in forms.fields]

    def load(self, x: Tables, stage: int) -> None:
        """Write the data and the unknowns of a stage."""
        self.schedule.load(stage)
        self.layout.load(x, stage, self.forms.fields)

    def load_direction(self, s: Tables, stage: int, direction: Sequence[fem.Function]) -> None:
        """Write a step, which is zero where no port reaches."""
        for function in direction:
            function.x.array[:] = 0
        self.layout.load(s, stage, direction)

    def multipliers(self, y: np.ndarray) -> Tables:
        """Return the tables of a multiplier. Collective."""
        return [self.layout.halos[Group.STATES].with_ghosts(self.layout.states(y))]

    def load_multiplier(self, y: Tables, stage: int) -> None:
        """Write the multiplier of a stage."""
        self.layout.load(y, stage, self.forms.multipliers, self.layout.equations)

    def add(self, form: VectorForm, stage: int, out: Tables, port: Port | None = None) -> None:
        """Assemble linear forms on the loaded stage."""
        for field, terms in form.items():
            buffer = self._buffers[field]
            buffer[:] = 0
            for term in terms:
                fem.assemble_vector(buffer, term)
            self.layout.add(out, stage, field, buffer, port)

    def assemble(self, form: VectorForm, stages: range, load: Callable[[int], None], out: np.ndarray) -> None:
        """Add linear forms on the fields, in some stages, to a vector like x. Collective."""
        with ASSEMBLY:
            tables = self.layout.blank()
            for stage in stages if form else ():
                load(stage)
                self.add(form, stage, tables)
            self.layout.collect(tables, out)

    def assemble_equations(self, form: VectorForm, load: Callable[[int], None], out: np.ndarray) -> None:
        """Set a vector like c to linear forms on the states. Collective."""
        layout, halo = self.layout, self.layout.halos[Group.STATES]
        with ASSEMBLY:
            table = np.zeros((layout.count, halo.width))
            for stage in range(layout.count) if form else ():
                load(stage)
                self.add(form, stage, [table], layout.equations)
            out[:] = 0
            halo.collect(table, layout.states(out))

    def values(self, form: fem.Form, stages: range, load: Callable[[int], None]) -> np.ndarray:
        """Return this rank's share of a scalar form in each of some stages."""
        values = np.empty(len(stages))
        with ASSEMBLY:
            for k, stage in enumerate(stages):
                load(stage)
                values[k] = fem.assemble_scalar(form)
        return values
