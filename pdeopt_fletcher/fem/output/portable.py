"""Function values under keys that do not depend on how the mesh is partitioned."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from dolfinx import fem, la

from pdeopt_fletcher.fem.assembly.dofs import cell_dofs
from pdeopt_fletcher.fem.output.keys import dof_keys, input_cells

type Records = Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]]

_LARGEST = np.finfo(float).max


def _permutations(space: fem.FunctionSpace, cells: int) -> np.ndarray:
    space.mesh.topology.create_entity_permutations()
    return space.mesh.topology.get_cell_permutation_info()[:cells]


def _parts(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Split a space whose dofs depend on orientations, as DOLFINx can transform simple elements only.

    On a submesh the keys need simple elements too.
    """
    simple = not space.num_sub_spaces or space.ufl_element().is_real
    if simple or not (space.element.needs_dof_transformations or input_cells(space.mesh) is None):
        return [space]
    return [part for k in range(space.num_sub_spaces) for part in _parts(space.sub(k))]


def export_fields(fields: Sequence[fem.Function]) -> tuple[np.ndarray, np.ndarray]:
    """Return the keys and values of the dofs in this rank's cells. Collective."""
    all_keys, all_values = [], []
    parts = [(field, part) for field in fields for part in _parts(field.function_space)]
    for index, (field, space) in enumerate(parts):
        dofs = cell_dofs(space)
        cells = len(dofs)
        if space.element.needs_dof_transformations:
            # Orientations depend on the partition, so store whole cells in the reference orientation.
            places = np.arange(dofs.size)
            values = field.x.array[dofs.ravel()]
            permutations = _permutations(space, cells)
            if cells:
                space.element.Tt_apply(values, permutations, 1)
        else:
            place_of = np.full(field.x.array.size, -1)
            place_of[dofs.ravel()] = np.arange(dofs.size)
            places, values = place_of[place_of >= 0], field.x.array[place_of >= 0]
        all_keys.append(dof_keys(space, index, len(parts)).ravel()[places])
        all_values.append(values)
    return np.concatenate(all_keys), np.concatenate(all_values)


def wanted_keys(fields: Sequence[fem.Function]) -> np.ndarray:
    """Return the keys that `restore_fields` looks for on this rank."""
    spaces = [part for field in fields for part in _parts(field.function_space)]
    return np.concatenate([dof_keys(space, index, len(spaces)).ravel() for index, space in enumerate(spaces)])


def restore_fields(fields: Sequence[fem.Function], records: Records) -> None:
    """Set the Functions from the records of all ranks. Dofs with no record become NaN. Collective."""
    parts = [_parts(field.function_space) for field in fields]
    count, indices = sum(map(len, parts)), itertools.count()
    for field, spaces in zip(fields, parts, strict=True):
        values = np.full(field.x.array.size, np.nan)
        for space in spaces:
            dofs, table = _read_cells(space, records, next(indices), count)
            known = ~np.isnan(table)
            values[dofs[known]] = table[known]
        field.x.array[:] = _shared_mean(values, field.x)


def _shared_mean(values: np.ndarray, scratch: la.Vector) -> np.ndarray:
    """Average each dof over the ranks that know it, as its owner or as a ghost. Equal values come out exactly."""
    known = ~np.isnan(values)

    def total(shares: np.ndarray) -> np.ndarray:
        scratch.array[:] = np.where(known, shares, 0)
        scratch.scatter_reverse(la.InsertMode.add)
        scratch.scatter_forward()
        return scratch.array.copy()

    with np.errstate(all="ignore"):
        holders = total(np.ones(values.size))
        rough = total(values / (2 * holders))  # halved, so that rounding cannot overflow
        rough = np.where(np.isinf(rough), rough, np.clip(2 * rough, -_LARGEST, _LARGEST))
        return rough + total(np.where(np.isinf(rough), 0, values - rough)) / holders


def _read_cells(space: fem.FunctionSpace, records: Records, index: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs of this rank's cells, and the values that the records of one part give them."""
    dofs = cell_dofs(space)
    cells, wanted = len(dofs), dof_keys(space, index, count).ravel()
    order = np.argsort(wanted)
    wanted = wanted[order]
    table = np.full(dofs.shape, np.nan)
    for keys, values in records() if cells else ():
        places = np.minimum(np.searchsorted(wanted, keys), wanted.size - 1)
        mine = wanted[places] == keys
        table.reshape(-1)[order[places[mine]]] = values[mine]
    if space.element.needs_dof_transformations:
        permutations = _permutations(space, cells)
        if cells:
            space.element.Tt_inv_apply(table.reshape(-1), permutations, 1)
    return dofs, table
