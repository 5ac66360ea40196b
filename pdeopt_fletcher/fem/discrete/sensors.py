"""The misfit of point observations, evaluated for all stages together."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.fem.discrete.layout import Group, Tables
from pdeopt_fletcher.fem.discrete.stage import Stage
from pdeopt_fletcher.fem.observations import PointObservations, Probes


class Misfit:
    """One set of observations. Creating it is collective; its methods work on tables with ghosts.

    Attributes:
        state: The index of the observed one.
        parts: For some groups, the map from a row of their table to this rank's readings.
        weights: For each stage, those of this rank's readings.
    """

    def __init__(
        self, observations: PointObservations, state: fem.Function | Sequence[fem.Function], stage: Stage
    ) -> None:
        probes, layout = Probes(observations, state), stage.layout
        self._stage, self.state, self._matrix = stage, probes.state, probes.matrix
        with shared_errors(stage.comm, "bad point observations"):
            values, weights = _readings(observations, layout.count, probes.mine.size, probes.width)
        missing = np.isnan(values)
        self._values, self.weights = (
            np.where(missing, 0, each)[:, probes.mine].reshape(layout.count, -1) for each in (values, weights)
        )
        self.parts: dict[Group, sparse.csr_array] = {}
        for port in (port for port in layout.ports if self.state in port.indices):
            halo, indices = layout.halos[port.group], port.indices[self.state]
            dofs = np.flatnonzero(indices >= 0)
            entries = np.ones(dofs.size), (dofs, halo.places(indices[dofs]))
            self.parts[port.group] = self._matrix @ sparse.csr_array(entries, (indices.size, halo.width))

    def read(self) -> None:
        """Find what the Dirichlet values add to the readings."""
        stage, zero = self._stage, self._stage.layout.blank()
        self._offsets = -self._values
        for n, row in enumerate(self._offsets):
            stage.load(zero, n)
            row += self._matrix @ stage.layout.fields[self.state].x.array

    def _apply(self, x: Tables) -> np.ndarray:
        return np.asarray(sum((matrix @ x[group].T).T for group, matrix in self.parts.items()))

    def _spread(self, at_sensors: np.ndarray, out: Tables) -> None:
        weighted = self.weights * at_sensors
        for group, matrix in self.parts.items():
            out[group] += (weighted.sum(axis=0, keepdims=True) if group is Group.SHARED else weighted) @ matrix

    def value(self, x: Tables) -> float:
        """Return this rank's share of the misfit."""
        return 0.5 * float((self.weights * (self._apply(x) + self._offsets) ** 2).sum())

    def add_gradient(self, x: Tables, out: Tables) -> None:
        """Add the gradient."""
        self._spread(self._apply(x) + self._offsets, out)

    def add_hessian_product(self, s: Tables, out: Tables) -> None:
        """Add the Hessian times a direction."""
        self._spread(self._apply(s), out)

    def add_row_sums(self, out: Tables) -> None:
        """Add a bound on the row sums of the absolute values in the Hessian's state block."""
        magnitudes = abs(self.parts[Group.STATES])
        out[Group.STATES] += (self.weights * magnitudes.sum(axis=1)) @ magnitudes


def _readings(observations: PointObservations, count: int, sensors: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the weights by stage, sensor and component."""
    values, weights = (np.asarray(each, dtype=float) for each in (observations.values, observations.weights))
    if count == 1 and values.size == sensors * width and (values.ndim < 2 or len(values) == sensors):
        values = values.reshape(sensors, width)
    one = [(sensors, width)] + [(sensors,)] * (width == 1) + [(width,)] * (sensors == 1) + [()] * (sensors * width == 1)
    if values.shape not in one + [(count, *shape) for shape in one]:
        by_stage = f"({count}, {sensors}{f', {width}' * (width > 1)}), with a row for each stage"
        raise InputError(f"values must have shape {by_stage if count > 1 else (sensors, width)}, not {values.shape}")
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError("values must be finite, or NaN for a missing reading, and some must be present")
    if weights.shape not in ((), (sensors,), (count, sensors)) or not (np.isfinite(weights) & (weights >= 0)).all():
        shapes = f", {sensors} or ({count}, {sensors})" if count > 1 else f" or {sensors}"
        raise InputError(f"weights must be one number{shapes}, all finite and none of them negative")
    full = count, sensors, width
    return np.broadcast_to(values.reshape(-1, sensors, width), full), np.broadcast_to(weights[..., None], full)
