"""Loading one stage into the Functions, and assembling scalars and vectors over the stages."""

from collections.abc import Callable, Iterator

import numpy as np

from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.fem.assembly.kernels import Kernels
from pdeopt_fletcher.fem.discrete.forms import Forms, VectorForm
from pdeopt_fletcher.fem.discrete.layout import Group, Layout, Tables
from pdeopt_fletcher.fem.statement.schedule import Schedule

type Load = Callable[[int], None]  # writes a stage into the Functions


class Stage:
    """The forms, on whichever stage is loaded. The ranks exchange values before and after a pass, never in it.

    With `plain`, a pass uses no batches.
    """

    def __init__(self, schedule: Schedule, layout: Layout, forms: Forms) -> None:
        self.schedule, self.layout, self.forms, self.comm = schedule, layout, forms, layout.comm
        self.every = range(layout.count)

    def load(self, x: Tables, stage: int) -> None:
        """Write the data and the unknowns of a stage."""
        self.schedule.load(stage)
        self.layout.load(x, stage, self.layout.fields)

    def loader(
        self, x: np.ndarray, *, y: np.ndarray | None = None, s: np.ndarray | None = None, a: np.ndarray | None = None
    ) -> Load:
        """Return what loads a point, a multiplier, and the directions of S(a) s. They must not change. Collective."""
        layout, forms, point = self.layout, self.forms, self.layout.with_ghosts(x)
        multiplier = None if y is None else [layout.halos[Group.STATES].with_ghosts(layout.states(y))]
        steps = [] if s is None else [(layout.with_ghosts(s), forms.direction)]
        steps += [] if a is None else [(layout.with_ghosts(a), forms.second_direction)]

        def load(stage: int) -> None:
            self.load(point, stage)
            if multiplier:
                layout.load(multiplier, stage, forms.multipliers, layout.equations)
            for tables, functions in steps:
                for function in functions:  # a step is zero where no port reaches
                    function.x.array[:] = 0
                layout.load(tables, stage, functions)

        return load

    def _vectors(self, form: VectorForm, plain: bool) -> Iterator[tuple[int, np.ndarray]]:
        for field, integrals in form.items():
            values = np.zeros(self.layout.fields[field].x.array.size)
            (integrals.plain if plain else integrals.fastest).add_to_vector(values)
            yield field, values

    def add(
        self, form: VectorForm, stages: range, load: Load, out: np.ndarray, factor: float = 1.0, *, plain: bool = False
    ) -> None:
        """Add a multiple of linear forms on the fields, in some stages, to a vector like x. Collective."""
        if not form:
            return
        with ASSEMBLY:
            tables = self.layout.blank()
            for stage in stages:
                load(stage)
                for field, values in self._vectors(form, plain):
                    self.layout.add(tables, stage, field, values if factor == 1 else factor * values)
            self.layout.collect(tables, out)

    def equations(self, form: VectorForm, stages: range, load: Load, out: np.ndarray, *, plain: bool = False) -> None:
        """Set some stages of a vector like c to linear forms on the states. Collective."""
        layout, halo = self.layout, self.layout.halos[Group.STATES]
        with ASSEMBLY:
            table, rows = np.zeros((len(stages), halo.width)), layout.states(out)[stages.start : stages.stop]
            for row, stage in zip(table, stages, strict=True) if form else ():
                load(stage)
                for field, values in self._vectors(form, plain):
                    layout.add_to_row(row, layout.equations, field, values)
            rows[:] = 0
            halo.collect(table, rows)

    def values(self, kernels: Kernels, stages: range, load: Load) -> np.ndarray:
        """Return this rank's share of a scalar in each of some stages."""
        values = np.empty(len(stages))
        with ASSEMBLY:
            for k, stage in enumerate(stages):
                load(stage)
                values[k] = kernels.value()
        return values
