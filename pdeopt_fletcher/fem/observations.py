"""Measurements of the state at points, as a term of the objective."""

import math
import numbers
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import require_agreement, shared_errors, sum_array
from pdeopt_fletcher.core.spelling import Editable, is_array, some
from pdeopt_fletcher.fem.assembly.dofs import blank_like
from pdeopt_fletcher.fem.location import nearest_cells

CONTEXT = "bad point observations"


@dataclass
class PointObservations(Editable):
    """The misfit ½ Σ weightᵢ ‖u(pointᵢ) − valueᵢ‖². Every rank passes the whole list.

    Attributes:
        points: One row of coordinates for each sensor, in any order.
        values: One number, or one row for a vector field, for each sensor; NaN or a mask for a missing reading.
            In a problem with stages there may be a leading axis for the stage.
        weights: One number, or one for each sensor.
        component: Observe `state.sub(component)` alone; a tuple goes several levels down. Of a list
            of states, the first index picks one.
        times: For a log of a `TransientProblem`, the time of each row, which is then one reading.
            Between two steps it is compared with the linear interpolant. Dates count in seconds since 1970.
    """

    points: ArrayLike
    values: ArrayLike
    weights: ArrayLike = 1.0
    component: int | tuple[int, ...] = ()
    times: ArrayLike | None = field(default=None, kw_only=True)

    _editable: ClassVar = {
        "points": is_array,
        "values": lambda value: is_array(value) or isinstance(value, numbers.Real),
        "weights": lambda value: is_array(value) or isinstance(value, numbers.Real),
        "component": some(numbers.Integral),
        "times": is_array,
    }

    def __repr__(self) -> str:
        count = len(self.points) if isinstance(self.points, Sized) and getattr(self.points, "shape", None) != () else 1
        rows = f"{count:,} {'point' if self.times is None else 'reading'}{'s' * (count != 1)}"
        return f"PointObservations({rows}{f', component={self.component}' * (self.component != ())})"

    def read(self, state: fem.Function | Sequence[fem.Function]) -> np.ndarray:
        """Return on all ranks what the sensors would read of a state, as for synthetic data. Collective."""
        probes = Probes(self, state)
        function = state if isinstance(state, fem.Function) else state[probes.state]
        values = np.append(probes.matrix @ function.x.array, 0)[probes.rows]
        values = sum_array(function.function_space.mesh.comm, values)
        return values[:, 0] if values.shape[1] == 1 else values


class Probes:
    """What the sensors of one set read of a state. Collective.

    Attributes:
        state: The index of the observed one in a list.
        distinct: The number of different points.
        cells: Those of this rank's points.
        matrix: From the local dofs to the values at the points of this rank.
        rows: For each sensor and component, its row of that matrix, or −1 if another rank has it.
    """

    def __init__(self, observations: PointObservations, state: fem.Function | Sequence[fem.Function]) -> None:
        states = [state] if isinstance(state, fem.Function) else state
        mesh = states[0].function_space.mesh
        with shared_errors(mesh.comm, CONTEXT):
            path = np.atleast_1d(observations.component).astype(int).tolist()
            if not path and len(states) > 1:
                raise InputError("the state is a list: say which one is observed, with component=")
            index, *path = [0, *path] if isinstance(state, fem.Function) else path or [0]
            self.state: int = index
            if not 0 <= self.state < len(states):
                raise InputError(f"the state has no component {observations.component}")
            observed = probe = blank_like(states[self.state])
            for index in path:
                if not 0 <= index < observed.function_space.num_sub_spaces:
                    raise InputError(f"the state has no component {observations.component}")
                observed = observed.sub(index)
            given, width = _points(observations, observed.function_space), math.prod(observed.ufl_shape)
        shared = {"points": given, "component": [self.state, *path]}
        require_agreement(mesh.comm, {f"the {name} of PointObservations": each for name, each in shared.items()})
        points, first, places = np.unique(mesh.comm.bcast(given), axis=0, return_index=True, return_inverse=True)
        cells, misses = nearest_cells(mesh, points)
        mine, self.distinct = _claim(mesh, points, misses, first), len(points)
        self.cells = cells[mine]
        self.matrix = _evaluation_matrix(probe, observed, points[mine], self.cells, width)
        rows = np.where(mine[:, None], (np.cumsum(mine)[:, None] - 1) * width + np.arange(width), -1)
        self.rows = rows[places.ravel()]


def _points(observations: PointObservations, space: fem.FunctionSpace) -> np.ndarray:
    if space.ufl_element().is_mixed:
        raise InputError("the state is mixed: say which part is observed, with component=")
    dimension, given = space.mesh.geometry.dim, as_floats(observations.points, "points")
    given = given.reshape(-1, 1) if dimension == 1 and given.ndim < 2 else np.atleast_2d(given)
    if given.ndim != 2 or given.shape[1] not in (dimension, 3) or not given.size:
        raise InputError(f"points must have shape (sensors, {dimension}), not {given.shape}")
    for k in np.flatnonzero(~np.isfinite(given).all(axis=1))[:1]:
        raise InputError(f"points must be finite, and row {k} is not: leave out the rows that have no place")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _claim(mesh: Mesh, points: np.ndarray, misses: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Give each point to one rank: the lowest of those that hold it best. The user knows the points by some indices."""
    comm, least = mesh.comm, misses.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    owners = np.where(np.isfinite(misses) & (misses == least), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    outside = np.flatnonzero(owners == comm.size)
    if outside.size:
        k = outside[indices[outside].argmin()]
        where = tuple(points[k, : mesh.geometry.dim].tolist())
        others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
        raise InputError(f"the observation point {where} (index {indices[k]}) lies outside the mesh{others}")
    return owners == comm.rank


def _evaluation_matrix(
    probe: fem.Function, observed: fem.Function, points: np.ndarray, cells: np.ndarray, width: int
) -> sparse.csr_array:
    """Build the sparse map from local dofs to sensor values by evaluating basis functions, whatever the element."""
    dofmap, coefficients = observed.function_space.dofmap, probe.x.array
    rows, columns, entries = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    mesh = probe.function_space.mesh
    order = np.argsort(cells, kind="stable")
    distinct, starts = np.unique(cells[order], return_index=True)
    for cell, sensors in zip(distinct, np.split(order, starts[1:]), strict=False):
        # Far from the origin, round-off keeps the pull-back from reaching DOLFINx's usual tolerance.
        size = mesh.h(mesh.topology.dim, cells[sensors[:1]])[0]
        tolerance = max(1e-6, 1e-13 * np.abs(points[sensors]).max() / size)
        sensor_rows = (sensors[:, None] * width + np.arange(width)).ravel()
        for dof in (dofmap.cell_dofs(cell)[:, None] * dofmap.bs + np.arange(dofmap.bs)).ravel():
            coefficients[dof] = 1
            entries.append(observed.eval(points[sensors], cells[sensors], tol=tolerance).ravel())
            coefficients[dof] = 0
            rows.append(sensor_rows)
            columns.append(np.full(sensor_rows.size, dof))
    triplets = (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(triplets, shape=(len(points) * width, coefficients.size))
