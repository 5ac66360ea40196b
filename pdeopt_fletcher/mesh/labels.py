"""Overlapping groups as disjoint labels.

MeshTags give an entity one value, but an entity may be in several groups. So each combination of groups
gets a label, and a tag stands for the labels of all the combinations that have its group.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.limits import MAX_INDEX
from pdeopt_fletcher.mesh.source import Group, normal_name, rows_by_value

UNTAGGED = -1
_BRIEF = 6


@dataclass(frozen=True)
class Legend:
    """What the labels of cells, or of facets, stand for. It is the same on all ranks.

    Attributes:
        kind: "cell" or "facet".
        labels: The labels that make up each group. A group with no entities has none.
        numbers: The lowest group number under each label.
    """

    kind: str
    labels: dict[Group, set[int]]
    numbers: dict[int, int]

    def _matches(self, tag: object) -> list[Group]:
        if isinstance(tag, str):
            name = normal_name(tag)
            named = [group for group in self.labels if group.is_called(name)]
            if named or not name.removeprefix("-").isdecimal():
                return named
            tag = int(name)  # As a command line gives it.
        if isinstance(tag, bool) or not isinstance(tag, Integral):
            raise InputError(f"give each tag as a name or an integer, not {tag!r}: {self}")
        numbered = [group for group in self.labels if group.number == tag]
        if len(numbered) > 1:
            raise InputError(f"the {self.kind} tag {tag} is ambiguous: use {' or '.join(map(str, numbered))}")
        return numbered

    def has(self, tag: str | int) -> bool:
        """Tell whether a group has this name."""
        return isinstance(tag, str) and any(group.is_called(normal_name(tag)) for group in self.labels)

    def select(self, tag: str | int) -> set[int]:
        """Return the labels of the entities that a tag selects. There is at least one."""
        groups = self._matches(tag)
        if not groups:
            raise InputError(f"there is no {self.kind} tag {tag!r}: {self}")
        labels = set().union(*(self.labels[group] for group in groups))
        if not labels:
            raise InputError(f"the tag {tag!r} is empty, as it has no {self.kind} of the mesh: {self}")
        return labels

    def brief(self) -> str:
        """List the first tags that are not empty."""
        tags = [repr(group.name or group.number) for group, labels in self.labels.items() if labels]
        return f"[{', '.join(tags[:_BRIEF])}{f', and {len(tags) - _BRIEF} more' if len(tags) > _BRIEF else ''}]"

    def __str__(self) -> str:
        names = [str(group) for group, labels in self.labels.items() if labels]
        if not names:
            return f"the mesh has no {self.kind} tags"
        more = f" and {len(names) - 100} more" if len(names) > 100 else ""
        return f"the {self.kind} tags are {', '.join(names[:100])}{more}"


def label_entities(kind: str, count: int, members: Mapping[Group, Sequence[np.ndarray]]) -> tuple[np.ndarray, Legend]:
    """Label entities by their groups. An entity in just one group keeps that group's number if it can.

    Args:
        kind: "cell" or "facet".
        count: The number of entities.
        members: The entities of each group, in any number of arrays.
    """
    groups = sorted(members, key=lambda group: (group.number, group.name))
    combinations: list[tuple[Group, ...]] = [()]
    combination = np.zeros(count, dtype=np.int32)
    for group in groups:
        if abs(group.number) > MAX_INDEX:
            raise InputError(f"the tag {group.number} is beyond the limit of {MAX_INDEX:,}")
        entities = np.concatenate([np.empty(0, dtype=int), *members[group]])
        for before, rows in rows_by_value(combination[entities]).items():
            combination[entities[rows]] = len(combinations)
            combinations.append((*combinations[before], group))

    legend = Legend(kind, {group: set() for group in groups}, {})
    table = np.full(len(combinations), UNTAGGED, dtype=np.int32)
    taken = {group.number for group in groups}
    spare = (label for label in range(1, MAX_INDEX) if label not in taken)
    for index in np.unique(combination[combination > 0]):
        first, *others = combinations[index]
        # Forms cannot integrate over a negative number.
        keeps_number = not others and first.number >= 0 and first.number not in legend.numbers
        table[index] = label = first.number if keeps_number else next(spare)
        legend.numbers[label] = first.number
        for group in combinations[index]:
            legend.labels[group].add(label)
    return table[combination], legend
