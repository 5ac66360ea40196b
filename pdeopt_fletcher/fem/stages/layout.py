"""Where the Functions of a stage take their values from in x, and where what is assembled on them goes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from pdeopt_fletcher.fem.assembly.dofs import Numbering
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns

type Tables = list[np.ndarray]  # for each group, a row for each stage; the shared controls have one


class Group(IntEnum):
    """The parts of x, in their order."""

    STATES = 0
    OWN = 1  # the controls that are Series
    SHARED = 2


@dataclass(frozen=True, eq=False)
class Port:
    """Some dofs of some fields, which in some stages are unknowns of one group.

    Attributes:
        lag: How many stages earlier those unknowns lie.
        indices: For each field, the number in the group of every local dof, or −1.
    """

    group: Group
    lag: int
    stages: range
    indices: dict[int, np.ndarray]

    def row(self, stage: int) -> int:
        """Return the row of the group's table that a stage reads."""
        return 0 if self.group is Group.SHARED else stage - self.lag


class _Halo:
    """The unknowns of a group that this rank reads and others own, exchanged for all stages at once. Collective."""

    def __init__(self, comm: MPI.Intracomm, numbering: Numbering, indices: Sequence[np.ndarray]) -> None:
        self._comm, self._first, self._size = comm, numbering.first, numbering.size
        wanted = np.concatenate([np.empty(0, np.int64), *indices])
        self._ghosts = np.unique(wanted[(wanted >= 0) & ~self._is_owned(wanted)])
        ends = np.searchsorted(self._ghosts, np.cumsum(comm.allgather(self._size)))
        asked = comm.alltoall(np.split(self._ghosts, ends[:-1]))
        self._sent = np.concatenate(asked) - self._first
        self._counts = np.array([part.size for part in asked]), np.diff(ends, prepend=0)
        self.width = self._size + self._ghosts.size

    def _is_owned(self, indices: np.ndarray) -> np.ndarray:
        return (self._first <= indices) & (indices < self._first + self._size)

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Return the columns of some unknowns in a table with ghosts."""
        ghosts = self._size + np.searchsorted(self._ghosts, indices)
        return np.where(self._is_owned(indices), indices - self._first, ghosts)

    def _exchange(self, columns: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        rows, arrived = len(columns), np.empty((received.sum(), len(columns)))
        self._comm.Alltoallv([np.ascontiguousarray(columns.T), rows * sent], [arrived, rows * received])
        return arrived

    def with_ghosts(self, table: np.ndarray) -> np.ndarray:
        """Append the ghosts' columns."""
        if self._comm.size == 1:
            return table
        return np.hstack([table, self._exchange(table[:, self._sent], *self._counts).T])

    def collect(self, table: np.ndarray, out: np.ndarray) -> None:
        """Add a table with ghosts to their owners' columns of one without."""
        out += table[:, : self._size]
        if self._comm.size > 1:
            np.add.at(out.T, self._sent, self._exchange(table[:, self._size :], *reversed(self._counts)))


class Layout:
    """Numbers the unknowns of all stages. Collective.

    Args:
        unknowns: Those of one stage.
        count: The number of stages.
        own: The indices of the controls that are Series.
        previous: For some states, the index of the field that is that state one step earlier.
        lagged: For some controls, the index of the field that is their entry before.
        initial: For some states, the index of the control that is their initial value.

    Attributes:
        members: For each group, the indices of its fields.
        equations: The port of the test functions.
        places: For each group, where its unknowns lie among those of one stage.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        count: int,
        own: Sequence[int],
        previous: Mapping[int, int],
        lagged: Mapping[int, int],
        initial: Mapping[int, int],
    ) -> None:
        states, controls = unknowns.states, unknowns.controls
        comm, first = states.spaces[0].mesh.comm, len(states.spaces)
        self.count, self.numberings, self.members = count, [states], [list(range(first))]
        every, start, later = range(count), range(1), range(1, count)
        self.equations = Port(Group.STATES, 0, every, dict(enumerate(states.global_indices)))
        ports = [
            self.equations,
            Port(Group.STATES, 1, later, {j: states.global_indices[k] for k, j in previous.items()}),
        ]
        for group in (Group.OWN, Group.SHARED):
            chosen = [k for k in range(len(controls.spaces)) if (k in own) == (group is Group.OWN)]
            numbering = Numbering(comm, [controls.spaces[k] for k in chosen], [controls.kept[k] for k in chosen])
            self.numberings.append(numbering)
            self.members.append([first + k for k in chosen])
            indices = dict(zip(chosen, numbering.global_indices, strict=True))
            ties = [replace(tie, control=chosen.index(tie.control)) for tie in unknowns.ties if tie.control in chosen]
            tied = Unknowns(states, numbering, ties).tied_indices()
            before = {j: indices[k] for k, j in lagged.items() if k in chosen}
            ports += [
                Port(group, 0, every, {first + k: each for k, each in indices.items()} | tied),
                Port(group, 1, later, before | {previous[k]: each for k, each in tied.items() if k in previous}),
                Port(group, 0, start, before | {previous[k]: indices[j] for k, j in initial.items() if j in chosen}),
            ]
        self.ports = [port for port in ports if port.indices and port.stages]
        self.halos = [
            _Halo(
                comm, numbering, [each for port in self.ports if port.group is group for each in port.indices.values()]
            )
            for group, numbering in zip(Group, self.numberings, strict=True)
        ]
        self.moves = {
            port: {
                k: (np.flatnonzero(each >= 0), self.halos[port.group].places(each[each >= 0]))
                for k, each in port.indices.items()
            }
            for port in self.ports
        }
        self.shapes = [(1 if group is Group.SHARED else count, self.numberings[group].size) for group in Group]
        self.starts = np.cumsum([0, *(rows * width for rows, width in self.shapes)]).tolist()
        self.split, self.size = self.starts[1], self.starts[-1]
        in_stage = np.arange(unknowns.size)
        self.places = [
            np.concatenate([in_stage[:0], *(in_stage[unknowns.slices[k]] for k in each)]) for each in self.members
        ]

    def tables(self, x: np.ndarray) -> Tables:
        """View the local part of x by group and stage."""
        return [self.states(x[: self.split]), *self.controls(x[self.split :])[1:]]

    def states(self, u: np.ndarray) -> np.ndarray:
        """View values on the states by stage."""
        return u.reshape(self.shapes[Group.STATES])

    def controls(self, z: np.ndarray) -> Tables:
        """View values on the controls by group and stage. The table of the states is empty."""
        own, shared = np.split(z, [self.starts[Group.SHARED] - self.split])
        return [z[:0], own.reshape(self.shapes[Group.OWN]), shared.reshape(self.shapes[Group.SHARED])]

    def repeated(self, values: np.ndarray) -> np.ndarray:
        """Lay values on the unknowns of one stage out like x."""
        return np.concatenate(
            [np.tile(values[each], rows) for each, (rows, _) in zip(self.places, self.shapes, strict=True)]
        )

    def of_stage(self, x: np.ndarray, stage: int) -> np.ndarray:
        """Return the values of x on the unknowns of one stage."""
        values = np.empty(sum(each.size for each in self.places))
        for group, table in zip(Group, self.tables(x), strict=True):
            values[self.places[group]] = table[0 if group is Group.SHARED else stage]
        return values

    def with_ghosts(self, x: np.ndarray) -> Tables:
        """Return the tables from which stages are loaded. On one rank they are views of x. Collective."""
        return [halo.with_ghosts(table) for halo, table in zip(self.halos, self.tables(x), strict=True)]

    def blank(self) -> Tables:
        """Return tables with ghosts, to `add` to."""
        return [np.zeros((rows, halo.width)) for (rows, _), halo in zip(self.shapes, self.halos, strict=True)]

    def collect(self, tables: Tables, out: np.ndarray) -> None:
        """Add tables with ghosts to the local part of a vector. Collective."""
        for halo, table, target in zip(self.halos, tables, self.tables(out), strict=True):
            halo.collect(table, target)

    def load(self, tables: Tables, stage: int, functions: Sequence[fem.Function], port: Port | None = None) -> None:
        """Write the unknowns of a stage into one Function for each field, through all ports or one."""
        for each in [port] if port else self.ports:
            if stage in each.stages:
                row = tables[each.group][each.row(stage)]
                for k, (dofs, places) in self.moves[each].items():
                    functions[k].x.array[dofs] = row[places]

    def add(self, tables: Tables, stage: int, field: int, values: np.ndarray, port: Port | None = None) -> None:
        """Add values on the local dofs of a field: the transpose of `load`."""
        for each in [port] if port else self.ports:
            if stage in each.stages and field in each.indices:
                dofs, places = self.moves[each][field]
                np.add.at(tables[each.group][each.row(stage)], places, values[dofs])
