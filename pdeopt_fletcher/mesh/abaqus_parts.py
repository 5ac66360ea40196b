"""The nodes, elements and element sets of an Abaqus part or instance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.abaqus_elements import in_vtk_order
from pdeopt_fletcher.mesh.shapes import Shape
from pdeopt_fletcher.mesh.source import Block, Group, Source, rows_by_value
from pdeopt_fletcher.mesh.streams import integers

# Element numbers, listed or generated, or the index of a whole block.
type Selection = np.ndarray | range | int


@dataclass(eq=False)
class Part:
    """A space of node and element numbers: a part, an instance, or what is outside them.

    Attributes:
        name: Its name, or "" outside parts.
        nodes: Tables of a number and three coordinates.
        elements: Shapes, with tables of a number and node numbers.
        sets: What makes up each set, by its name in lower case: selections, and the instance of each if it is another.
        move: The translation, then two points on an axis and an angle in degrees about it.
    """

    name: str
    nodes: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[Shape, np.ndarray]] = field(default_factory=list)
    sets: dict[str, list[tuple["Part | None", Selection]]] = field(default_factory=dict)
    move: np.ndarray = field(default_factory=lambda: np.zeros(10))

    def copy(self, name: str, move: np.ndarray) -> "Part":
        """Return an instance, which may get more of everything."""
        return Part(name, [*self.nodes], [*self.elements], {key: [*each] for key, each in self.sets.items()}, move)

    def source(self, groups: dict[Group, list[Selection]]) -> Source:
        """Return the mesh in its place, once the whole file is read."""
        table = np.concatenate([np.empty((0, 4)), *self.nodes])
        numbers, first, which = np.unique(integers(table[:, 0], "*NODE"), return_index=True, return_inverse=True)
        moved = np.abs(table - table[first[which]]).max(axis=1) > 0
        if moved.any():
            raise InputError(f"*NODE defines node {numbers[which[moved][0]]} twice, at different places")
        points = self._placed(table[:, 1:])
        blocks = []
        for shape, rows in self.elements:
            missing = rows[:, 1:][~np.isin(rows[:, 1:], numbers)]
            if len(missing):
                raise InputError(f"an element uses node {missing[0]}, which *NODE does not define")
            blocks.append(Block(shape, in_vtk_order(shape, first[np.searchsorted(numbers, rows[:, 1:])], points)))
        for group, selections in groups.items():
            rows = np.concatenate([np.empty(0, dtype=int), *(self._rows(each, group) for each in selections)])
            for index, chosen in rows_by_value(np.searchsorted(self._starts, rows, side="right") - 1).items():
                blocks[index].groups[group] = rows[chosen] - self._starts[index]
        return Source(points, blocks, "vtk", disjoint=True)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(rows) for _, rows in self.elements)])

    @cached_property
    def _by_number(self) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.concatenate([np.empty(0, dtype=int), *(rows[:, 0] for _, rows in self.elements)])
        order = np.argsort(numbers, kind="stable")
        return numbers[order], order

    def _rows(self, selection: Selection, group: Group) -> np.ndarray:
        """Find elements among those of all blocks. Numbers that no element has are passed over."""
        if isinstance(selection, int):
            return np.arange(*self._starts[selection : selection + 2])
        numbers, order = self._by_number
        if isinstance(selection, range):
            span = numbers[slice(*np.searchsorted(numbers, [selection.start, selection.stop]))]
            selection = span[(span - selection.start) % selection.step == 0]
        low, high = np.searchsorted(numbers, selection), np.searchsorted(numbers, selection, side="right")
        if (high - low > 1).any():
            raise InputError(
                f"the set {group.name!r} has element {selection[high - low > 1][0]}, which is defined twice"
            )
        return order[low[high > low]]

    def _placed(self, points: np.ndarray) -> np.ndarray:
        shift, start, end, (degrees,) = np.split(self.move, [3, 6, 9])
        points = points + shift
        if not degrees:
            return points
        if (start == end).all():
            raise InputError(f"the *INSTANCE {self.name} turns about an axis of length zero")
        from scipy.spatial.transform import Rotation  # which takes long to import

        turn = Rotation.from_rotvec(degrees * (end - start) / np.linalg.norm(end - start), degrees=True)
        return start + turn.apply(points - start)
