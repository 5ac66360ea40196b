"""A trajectory under keys that do not depend on how the mesh is partitioned."""

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.fem.output.portable import Records, export_fields, restore_fields, wanted_keys
from pdeopt_fletcher.fem.stages.layout import Group, Layout

_BITS = 42  # of a key name the dof, and the others the stage. This is part of the checkpoint format.
_MASK = (1 << _BITS) - 1


def _sections(layout: Layout, fields: list[fem.Function]) -> list[tuple[Group, list[fem.Function], int]]:
    """Return each group that has fields, with copies of them and the number of its first row among all."""
    groups = [group for group in Group if layout.members[group]]
    return [(group, [fields[k].copy() for k in layout.members[group]], group * layout.count) for group in groups]


def export_stages(layout: Layout, fields: list[fem.Function], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return keys and values for the local part of x. Collective."""
    all_keys, all_values = [], []
    for group, copies, first in _sections(layout, fields):
        for row, values in enumerate(layout.tables(x)[group]):
            layout.numberings[group].load(values, copies)
            keys, exported = export_fields(copies)
            all_keys.append((keys & _MASK) | ((first + row) << _BITS))
            all_values.append(exported)
    return np.concatenate(all_keys), np.concatenate(all_values)


def restore_stages(layout: Layout, fields: list[fem.Function], records: Records) -> np.ndarray:
    """Invert `export_stages`, keeping only the records of this rank's cells. Collective."""
    x = np.empty(layout.size)
    for group, copies, first in _sections(layout, fields):
        table, wanted = layout.tables(x)[group], wanted_keys(copies)
        wanted = wanted[np.argsort(wanted & _MASK)]
        found: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in table]
        for keys, values in records() if wanted.size else ():
            rows, names = (keys >> _BITS) - first, keys & _MASK
            places = np.minimum(np.searchsorted(wanted & _MASK, names), wanted.size - 1)
            mine = (wanted[places] & _MASK == names) & (rows >= 0) & (rows < len(table))
            for row in np.unique(rows[mine]):
                chosen = mine & (rows == row)
                found[row].append((wanted[places[chosen]], values[chosen]))
        for values, chunks in zip(table, found, strict=True):
            restore_fields(copies, chunks.copy)
            values[:] = layout.numberings[group].read(copies)
    return x
