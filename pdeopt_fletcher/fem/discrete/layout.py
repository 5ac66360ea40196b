"""Where the Functions of a stage take their values from in x, and where what is assembled on them goes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.assembly.dofs import Numbering, free_dofs, shared_indices
from pdeopt_fletcher.fem.assembly.ties import Tie
from pdeopt_fletcher.fem.discrete.halo import Halo
from pdeopt_fletcher.fem.statement.schedule import Schedule

type Tables = list[np.ndarray]  # for each group, a row for each stage; the shared controls have one
type Places = np.ndarray | slice


class Group(IntEnum):
    """The parts of x, in their order."""

    STATES = 0
    OWN = 1  # the controls that are Series, or all those of a single stage
    SHARED = 2


@dataclass(frozen=True, eq=False)
class Port:
    """Some dofs of some fields, which in some stages are unknowns of one group.

    Attributes:
        lag: How many stages earlier those unknowns lie.
        indices: For each field, the number in the group of every local dof, or −1.
        tied: The fields among them that are states, and whose dofs a Dirichlet condition sets to those of a control.
    """

    group: Group
    lag: int
    stages: range
    indices: dict[int, np.ndarray]
    tied: frozenset[int] = frozenset()

    def row[T: (int, np.ndarray)](self, stage: T) -> T:
        """Return the row of the group's table that a stage reads."""
        return 0 * stage if self.group is Group.SHARED else stage - self.lag


class Layout:
    """Numbers the free dofs of the states and some dofs of the controls, in all stages. Collective.

    Args:
        schedule: The states and the stages.
        controls: The controls.
        kept: For each of them, the owned dofs that are unknowns.
        ties: The dofs of the states that are dofs of controls.
        series: For each control with a value in every stage, what stands for its entry before, if anything does.

    Attributes:
        fields: The states, the controls, and what stands for their earlier values.
        kept: For each state and control, its owned dofs in x.
        equations: The port of the test functions.
    """

    def __init__(
        self,
        schedule: Schedule,
        controls: Sequence[fem.Function] = (),
        kept: Sequence[np.ndarray] = (),
        ties: Sequence[Tie] = (),
        series: Mapping[int, fem.Function | None] = {},
    ) -> None:
        states, count, first = schedule.states, schedule.count, len(schedule.states)
        self.comm, self.count = states[0].function_space.mesh.comm, count
        lagged = {first + k: each for k, each in series.items() if each is not None}
        self.fields = [*states, *controls, *schedule.previous.values(), *lagged.values()]
        self.kept = [*map(free_dofs, (each.function_space for each in states), schedule.conditions), *kept]
        self._groups = [Group.STATES] * first
        self._groups += [Group.OWN if k in series or count == 1 else Group.SHARED for k in range(len(controls))]
        self._members = [[k for k, own in enumerate(self._groups) if own is group] for group in Group]
        self.numberings = [
            Numbering(self.comm, [self.fields[k] for k in each], [self.kept[k] for k in each]) for each in self._members
        ]
        place = {id(field): k for k, field in enumerate(self.fields)}
        earlier = {k: place[id(each)] for k, each in (schedule.previous | lagged).items()}
        initial = {earlier[k]: place[id(each)] for k, each in schedule.initial.items() if id(each) in place}
        initial |= {earlier[k]: k for k in lagged}
        self.ports = [port for group in Group for port in self._ports(group, ties, earlier, initial) if port.indices]
        self.equations = self.ports[0]
        self.halos = [
            Halo(self.comm, numbering, [each for p in self.ports if p.group is group for each in p.indices.values()])
            for group, numbering in zip(Group, self.numberings, strict=True)
        ]
        self.moves = {
            port: {
                k: (_compact(np.flatnonzero(each >= 0)), _compact(self.halos[port.group].places(each[each >= 0])))
                for k, each in port.indices.items()
            }
            for port in self.ports
        }
        self.shapes = [(1 if group is Group.SHARED else count, self.numberings[group].size) for group in Group]
        self.starts = np.cumsum([0, *(rows * width for rows, width in self.shapes)]).tolist()
        self.split, self.size = self.starts[1], self.starts[-1]

    def _ports(
        self, group: Group, ties: Sequence[Tie], earlier: Mapping[int, int], initial: Mapping[int, int]
    ) -> list[Port]:
        """Return a group's ports, given what holds each field's earlier values, and the source of that in stage 0."""
        own = dict(zip(self._members[group], self.numberings[group].global_indices, strict=True))
        first, tied = len(self._members[Group.STATES]), {}
        for state in sorted({tie.state for tie in ties if first + tie.control in own}):
            chosen = [tie for tie in ties if tie.state == state and first + tie.control in own]
            indices = np.concatenate([own[first + tie.control][tie.sources] for tie in chosen])
            tied[state] = shared_indices(self.fields[state], np.concatenate([tie.dofs for tie in chosen]), indices)
        now, every = own | tied, range(self.count)
        at_first = {field: own[source] for field, source in initial.items() if source in own}
        if self.count == 1:
            return [Port(group, 0, every, now | at_first, frozenset(tied))]
        before = {earlier[k]: indices for k, indices in now.items() if k in earlier}
        return [
            Port(group, 0, every, now, frozenset(tied)),
            Port(group, 1, every[1:], before, frozenset(earlier[k] for k in tied if k in earlier)),
            Port(group, 0, every[:1], at_first),
        ]

    def fields_of(self, *groups: Group) -> list[fem.Function]:
        """Return the fields that take some values from some groups."""
        return [self.fields[k] for port in self.ports if port.group in groups for k in port.indices]

    def fixed_dofs(self) -> list[np.ndarray]:
        """Return the local dofs that Dirichlet conditions set in each state."""
        return [np.flatnonzero(indices < 0) for indices in self.equations.indices.values()]

    def tables(self, x: np.ndarray) -> Tables:
        """View the local part of x by group and stage."""
        return [self.states(x[: self.split]), *self.controls(x[self.split :])[1:]]

    def states(self, u: np.ndarray) -> np.ndarray:
        """View values on the states by stage."""
        return u.reshape(self.shapes[Group.STATES])

    def controls(self, z: np.ndarray) -> Tables:
        """View values on the controls by group and stage. The table of the states is empty."""
        end = self.starts[Group.SHARED] - self.split
        return [z[:0], z[:end].reshape(self.shapes[Group.OWN]), z[end:].reshape(self.shapes[Group.SHARED])]

    def part(self, x: np.ndarray, field: int) -> np.ndarray:
        """View the values of x on the kept dofs of a state or a control, with a row for each stage unless shared."""
        group = self._groups[field]
        table = x[self.starts[group] : self.starts[group + 1]].reshape(self.shapes[group])
        return table[:, self.numberings[group].slices[self._members[group].index(field)]]

    def places_of(self, field: fem.Function) -> np.ndarray:
        """Return the places of a state or a control in the local x, laid out as its `part` is."""
        return self.part(np.arange(self.size), next(k for k, each in enumerate(self.fields) if each is field)).copy()

    def global_places(self, port: Port, stage: int, indices: np.ndarray, first: Group) -> np.ndarray:
        """Return where a port's unknowns lie in the whole of x, or of its part from some group on."""
        starts = np.array([numbering.starts for numbering in self.numberings])
        widths = np.diff(starts)
        lengths = (widths * np.array(self.shapes)[:, :1])[first:]
        offsets = (np.cumsum(lengths.T).reshape(lengths.T.shape).T - lengths)[port.group - first]
        if lengths.sum() > np.iinfo(indices.dtype).max:
            raise InputError(f"{lengths.sum():,} unknowns are more than the indices of this PETSc can number")
        shifts = (offsets + port.row(stage) * widths[port.group] - starts[port.group, :-1]).astype(indices.dtype)
        owners = np.searchsorted(starts[port.group], indices, side="right") - 1 if shifts.size > 1 else 0
        return indices + shifts[owners]

    def with_ghosts(self, x: np.ndarray) -> Tables:
        """Return the tables from which stages are loaded. On one rank they are views of x. Collective."""
        return [halo.with_ghosts(table) for halo, table in zip(self.halos, self.tables(x), strict=True)]

    def blank(self) -> Tables:
        """Return tables of zeros with ghosts."""
        return [np.zeros((rows, halo.width)) for (rows, _), halo in zip(self.shapes, self.halos, strict=True)]

    def collect(self, tables: Tables, out: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Add tables with ghosts to the local part of a vector. Collective."""
        for halo, table, target in zip(self.halos, tables, self.tables(out), strict=True):
            halo.collect(table, target, combine)

    def load(self, tables: Tables, stage: int, functions: Sequence[fem.Function], port: Port | None = None) -> None:
        """Write the unknowns of a stage into one Function for each field, through all ports or one."""
        for each in [port] if port else self.ports:
            if stage in each.stages:
                row = tables[each.group][each.row(stage)]
                for k, (dofs, places) in self.moves[each].items():
                    functions[k].x.array[dofs] = row[places]

    def add(self, tables: Tables, stage: int, field: int, values: np.ndarray, combine: np.ufunc = np.add) -> None:
        """Add values on the local dofs of a field: the transpose of `load`."""
        for port in self.ports:
            if stage in port.stages and field in port.indices:
                self.add_to_row(tables[port.group][port.row(stage)], port, field, values, combine)

    def add_to_row(
        self, row: np.ndarray, port: Port, field: int, values: np.ndarray, combine: np.ufunc = np.add
    ) -> None:
        """Do that through one port."""
        dofs, places = self.moves[port][field]
        if isinstance(places, slice):
            combine(row[places], values[dofs], out=row[places])
        else:
            combine.at(row, places, values[dofs])


def _compact(indices: np.ndarray) -> Places:
    """Return consecutive indices as a slice, which takes no memory and is faster."""
    if indices.size and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices.astype(np.intp)
