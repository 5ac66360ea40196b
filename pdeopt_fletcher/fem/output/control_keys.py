"""Names for the controls' unknowns, and white noise on them, that do not depend on how the mesh is partitioned."""

import numpy as np
from dolfinx import fem
from scipy.special import ndtri

from pdeopt_fletcher.fem.assembly.dofs import cell_dofs
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.output.keys import dof_keys, input_cells, scramble

_SPARE_BITS = 11  # of 64, which a float cannot hold


def dof_names(space: fem.FunctionSpace) -> np.ndarray:
    """Return for each local dof the least of its keys in this rank's cells, as a float, or infinity."""
    keys = dof_keys(space, 0, 1).view(np.uint64) >> np.uint64(_SPARE_BITS if input_cells(space.mesh) is None else 0)
    index_map = space.dofmap.index_map
    names = np.full(space.dofmap.index_map_bs * (index_map.size_local + index_map.num_ghosts), np.inf)
    np.minimum.at(names, cell_dofs(space).ravel(), keys.ravel().astype(float))
    return names


def control_keys(problem: Discretization) -> np.ndarray:
    """Return three rows over the local controls: which control, which stage, and the dof's name. Collective."""
    layout, first = problem.layout, len(problem.statement.states)
    keys, tables = np.full((3, layout.size), np.inf), [table + np.inf for table in layout.blank()]
    for k, control in enumerate(problem.statement.controls, first):
        names, stages = dof_names(control.function_space), layout.part(keys[1], k)
        layout.part(keys[0], k)[:], stages[:] = k - first, np.arange(len(stages))[:, None]
        for stage in range(len(stages)):
            layout.add(tables, stage, k, names, np.minimum)
    layout.collect(tables, keys[2], np.minimum)
    return keys[:, layout.split :].astype(np.uint64)


def white_noise(keys: np.ndarray, *seeds: int) -> np.ndarray:
    """Return a standard normal number for each column of keys. It depends on that column and the seeds alone."""
    words = np.zeros(keys.shape[1], dtype=np.uint64)
    for row in (*(np.uint64(seed) for seed in seeds), *keys):
        words = scramble(words + row)
    return np.asarray(ndtri(((words >> np.uint64(_SPARE_BITS + 1)) + 0.5) / 2.0 ** (63 - _SPARE_BITS)))
