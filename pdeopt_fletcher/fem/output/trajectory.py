"""x under keys that do not depend on how the mesh is partitioned. They are part of the checkpoint format.

A steady problem has the keys of all its fields together. In any other, the states, the Series and the shared
controls are each keyed for themselves, and the high bits of a key tell which of them it is in, and in which stage.
"""

from collections.abc import Iterator

import numpy as np

from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.output.portable import Records, export_fields, restore_fields, wanted_keys

_BITS = 42  # of a key name the dof
_MASK = (1 << _BITS) - 1


def _sections(problem: Discretization) -> Iterator[tuple[list[int], range]]:
    """Yield the fields that are keyed together, and the numbers in the high bits of their stages."""
    statement, count = problem.statement, problem.layout.count
    first, fields = len(statement.states), range(len(statement.fields))
    if statement.given.plan.steady:
        yield list(fields), range(1)
        return
    roles = [0 if k < first else 1 if k - first in statement.series else 2 for k in fields]
    for role in sorted(set(roles)):
        yield [k for k in fields if roles[k] == role], range(role * count, role * count + (1 if role == 2 else count))


def export_unknowns(problem: Discretization, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return keys and values for the local part of x. It overwrites the fields. Collective."""
    all_keys, all_values, load = [], [], problem.stage.loader(x)
    for members, tags in _sections(problem):
        for stage, tag in enumerate(tags):
            load(stage)
            keys, values = export_fields([problem.layout.fields[k] for k in members])
            all_keys.append(keys if problem.statement.given.plan.steady else (keys & _MASK) | (tag << _BITS))
            all_values.append(values)
    return np.concatenate(all_keys), np.concatenate(all_values)


def restore_unknowns(problem: Discretization, records: Records) -> np.ndarray:
    """Invert `export_unknowns`. Collective."""
    layout, x = problem.layout, np.empty(problem.layout.size)
    for members, tags in _sections(problem):
        copies = [layout.fields[k].copy() for k in members]
        by_stage = [records] if problem.statement.given.plan.steady else _by_stage(records, wanted_keys(copies), tags)
        for stage, own in enumerate(by_stage):
            restore_fields(copies, own)
            for k, copy in zip(members, copies, strict=True):
                layout.part(x, k)[stage] = copy.x.array[layout.kept[k]]
    return x


def _by_stage(records: Records, wanted: np.ndarray, tags: range) -> list[Records]:
    """Sort the records of some keys by their stage, and take that out of the keys."""
    wanted = wanted[np.argsort(wanted & _MASK)]
    found: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in tags]
    for keys, values in records() if wanted.size else ():
        rows, names = (keys >> _BITS) - tags.start, keys & _MASK
        places = np.minimum(np.searchsorted(wanted & _MASK, names), wanted.size - 1)
        mine = (wanted[places] & _MASK == names) & (rows >= 0) & (rows < len(tags))
        for row in np.unique(rows[mine]):
            chosen = mine & (rows == row)
            found[row].append((wanted[places[chosen]], values[chosen]))
    return [chunks.copy for chunks in found]
