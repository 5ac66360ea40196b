"""Measurements of the state at points, as a term of the objective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors, sum_array
from pdeopt_fletcher.fem.location import nearest_cells


@dataclass
class PointObservations:
    """The misfit ½ Σ weightᵢ ‖u(pointᵢ) − valueᵢ‖². Every rank passes the whole list.

    Attributes:
        points: One row of coordinates for each sensor, in any order.
        values: One number, or one row for a vector field, for each sensor. In a problem with stages there may
            be a leading axis for the stage, and NaN for a missing reading.
        weights: One number, or one for each sensor.
        component: Observe `state.sub(component)` alone; a tuple goes several levels down. Of a list
            of states, the first index picks one.
    """

    points: ArrayLike
    values: ArrayLike
    weights: ArrayLike = 1.0
    component: int | tuple[int, ...] = ()

    def read(self, state: fem.Function | Sequence[fem.Function]) -> np.ndarray:
        """Return on all ranks what the sensors would read of a state, as for synthetic data. Collective."""
        index, misfit = observe(replace(self, weights=1.0), state, readings=False)
        function = state if isinstance(state, fem.Function) else state[index]
        values = np.zeros((misfit.mine.size, misfit.width))
        values[misfit.mine] = (misfit.matrix @ function.x.array).reshape(-1, misfit.width)
        values = sum_array(function.function_space.mesh.comm, values)
        return values[:, 0] if misfit.width == 1 else values


def locate(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Return an owned cell that holds each point (given with three coordinates), or −1."""
    return nearest_cells(mesh, points)[0]


class PointMisfit:
    """Evaluates one set of observations at the values the state holds. Collective.

    Without `readings`, the values are left unread and count as zero.

    Attributes:
        mine: Marks the sensors of this rank.
        width: The number of values at a sensor.
        matrix: From the local dofs to the values at those sensors.
    """

    def __init__(self, observations: PointObservations, state: fem.Function, *, readings: bool = True) -> None:
        space = state.function_space
        comm = space.mesh.comm
        probe = fem.Function(space)
        with shared_errors(comm, "bad point observations"):
            observed = probe
            for index in np.atleast_1d(observations.component).astype(int).tolist():
                if not 0 <= index < observed.function_space.num_sub_spaces:
                    raise InputError(f"the state has no component {observations.component}")
                observed = observed.sub(index)
            points, values, weights = _as_arrays(observations, observed.function_space, readings)
        if len(set(comm.allgather(points.tobytes()))) > 1:
            raise InputError("bad point observations: every rank must pass the same points in the same order")

        cells, misses = nearest_cells(space.mesh, points)
        mine = _claim(space.mesh, points, misses)
        self._state, self.mine, self.width = state, mine, values.shape[1]
        self._values = values[mine].ravel()
        self._weights = np.repeat(weights[mine], values.shape[1])
        self.matrix = _evaluation_matrix(probe, observed, points[mine], cells[mine], values.shape[1])
        self._sum = probe.x

    def value(self) -> float:
        """Return this rank's share of the misfit."""
        return 0.5 * float(self._weights @ self._errors() ** 2)

    def gradient(self) -> np.ndarray:
        """Return the gradient, by local dof."""
        return self._spread(self._errors(), self.matrix)

    def hessian_product(self, direction: fem.Function) -> np.ndarray:
        """Return the Hessian times a direction, by local dof."""
        return self._spread(self.matrix @ direction.x.array, self.matrix)

    def absolute_row_sums(self) -> np.ndarray:
        """Return |B|ᵀ w |B| 1, a bound on the row sums of the Hessian's absolute value, by local dof."""
        magnitudes = abs(self.matrix)
        return self._spread(magnitudes.sum(axis=1), magnitudes).copy()

    def _errors(self) -> np.ndarray:
        return self.matrix @ self._state.x.array - self._values

    def _spread(self, at_sensors: np.ndarray, matrix: Any) -> np.ndarray:
        self._sum.array[:] = matrix.T @ (self._weights * at_sensors)
        self._sum.scatter_reverse(la.InsertMode.add)
        return self._sum.array


def observe(
    observations: PointObservations, state: fem.Function | Sequence[fem.Function], *, readings: bool = True
) -> tuple[int, PointMisfit]:
    """Return the index of the observed state, and the misfit on it. Collective."""
    if isinstance(state, fem.Function):
        return 0, PointMisfit(observations, state, readings=readings)
    path = np.atleast_1d(observations.component).tolist()
    if not path and len(state) > 1:
        raise InputError("bad point observations: the state is a list: say which one is observed, with component=")
    index, *rest = path or [0]
    if not (isinstance(index, int) and 0 <= index < len(state)):
        raise InputError(f"bad point observations: the state has no component {observations.component}")
    return index, PointMisfit(replace(observations, component=tuple(rest)), state[index], readings=readings)


def _as_arrays(observations: PointObservations, space: fem.FunctionSpace, readings: bool) -> tuple[np.ndarray, ...]:
    if space.ufl_element().is_mixed:
        raise InputError("the state is mixed: say which part is observed, with component=")
    dimension, width = space.mesh.geometry.dim, int(np.prod(space.value_shape))
    given = np.asarray(observations.points, dtype=float)
    given = given.reshape(-1, 1) if dimension == 1 and given.ndim < 2 else np.atleast_2d(given)
    if given.ndim != 2 or given.shape[1] not in (dimension, 3) or not given.size:
        raise InputError(f"points must have shape (sensors, {dimension}), not {given.shape}")
    points = np.zeros((len(given), 3))
    points[:, : given.shape[1]] = given
    values = np.asarray(observations.values, dtype=float) if readings else np.zeros((len(points), width))
    if values.size != len(points) * width or (values.ndim > 1 and len(values) != len(points)):
        raise InputError(f"values must have shape ({len(points)}, {width}), not {values.shape}")
    weights = np.asarray(observations.weights, dtype=float)
    if weights.shape not in ((), (len(points),)) or (weights < 0).any():
        raise InputError(f"weights must be one number or {len(points)}, none of them negative")
    for name, array in (("points", points), ("values", values), ("weights", weights)):
        if not np.isfinite(array).all():
            raise InputError(f"{name} must be finite")
    return points, values.reshape(len(points), width), np.broadcast_to(weights, len(points))


def _claim(mesh: Mesh, points: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Give each sensor to one rank: the lowest of those that hold it best."""
    comm, least = mesh.comm, misses.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    owners = np.where(np.isfinite(misses) & (misses == least), comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    outside = np.flatnonzero(owners == comm.size)
    if outside.size:
        where = tuple(points[outside[0], : mesh.geometry.dim].tolist())
        others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
        raise InputError(f"the observation point {where} (index {outside[0]}) lies outside the mesh{others}")
    return owners == comm.rank


def _evaluation_matrix(
    probe: fem.Function, observed: fem.Function, points: np.ndarray, cells: np.ndarray, width: int
) -> Any:
    """Build the sparse map from local dofs to sensor values by evaluating basis functions, whatever the element."""
    import scipy.sparse  # slow to import, and most problems do without

    dofmap, coefficients = observed.function_space.dofmap, probe.x.array
    rows, columns, entries = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    mesh = probe.function_space.mesh
    for cell in np.unique(cells):
        sensors = np.flatnonzero(cells == cell)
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
    return scipy.sparse.csr_array(triplets, shape=(len(points) * width, coefficients.size))
