"""Function values under keys that do not depend on how the mesh is partitioned.

A key names a cell by its index in the input mesh, a dof by its place in that cell, and the field.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from dolfinx import fem, la

from pdeopt_fletcher.fem.dofs import cell_dofs


def _permutations(space: fem.FunctionSpace, cells: int) -> np.ndarray:
    space.mesh.topology.create_entity_permutations()
    return space.mesh.topology.get_cell_permutation_info()[:cells]


def export_fields(fields: Sequence[fem.Function]) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys and values of the dofs in this rank's cells. Collective."""
    all_keys, all_values = [], []
    for index, field in enumerate(fields):
        space = field.function_space
        dofs = cell_dofs(space)
        cells, width = dofs.shape
        if space.element.needs_dof_transformations:
            # Orientations depend on the partition, so store whole cells in the reference orientation.
            places = np.arange(dofs.size)
            values = field.x.array[dofs.ravel()]
            space.element.Tt_apply(values, _permutations(space, cells), 1)
        else:
            place_of = np.full(field.x.array.size, -1)
            place_of[dofs.ravel()] = np.arange(dofs.size)
            places, values = place_of[place_of >= 0], field.x.array[place_of >= 0]
        original = np.asarray(space.mesh.topology.original_cell_index, dtype=np.int64)
        all_keys.append((original[places // width] * width + places % width) * len(fields) + index)
        all_values.append(values)
    return np.concatenate(all_keys), np.concatenate(all_values)


def restore_fields(
    fields: Sequence[fem.Function], records: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]]
) -> None:
    """Set the Functions from the records of all ranks. Dofs with no record become NaN. Collective."""
    for index, field in enumerate(fields):
        space = field.function_space
        dofs = cell_dofs(space)
        cells, width = dofs.shape
        original = np.asarray(space.mesh.topology.original_cell_index, dtype=np.int64)[:cells]
        order = np.argsort(original)
        table = np.full(dofs.shape, np.nan)
        for keys, values in records() if cells else ():
            places, field_index = np.divmod(keys, len(fields))
            cell = order[np.minimum(np.searchsorted(original, places // width, sorter=order), cells - 1)]
            mine = (field_index == index) & (original[cell] == places // width)
            table[cell[mine], places[mine] % width] = values[mine]
        if space.element.needs_dof_transformations:
            space.element.Tt_inv_apply(table.reshape(-1), _permutations(space, cells), 1)
        known = ~np.isnan(table)
        field.x.array[:] = 0
        field.x.array[dofs[known]] = table[known]
        # A dof may be known to the owner, to ranks that have it as a ghost, or to several of them.
        holders = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        holders.array[dofs[known]] = 1
        for vector in (field.x, holders):
            vector.scatter_reverse(la.InsertMode.add)
        field.x.array[:] /= np.where(holders.array > 0, holders.array, np.nan)
        field.x.scatter_forward()
