"""Point observations with a reading for each stage, evaluated for all stages together."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.fem.observations import PointObservations, observe
from pdeopt_fletcher.fem.stages.layout import Group, Tables
from pdeopt_fletcher.fem.stages.stage import Stage


class StagedMisfit:
    """One set of observations. Creating it is collective; its methods work on tables with ghosts."""

    def __init__(self, observations: PointObservations, state: Any, stage: Stage) -> None:
        import scipy.sparse  # slow to import, and most problems do without

        self._stage, layout = stage, stage.layout
        self.state, misfit = observe(replace(observations, weights=1.0), state, readings=False)
        with shared_errors(stage.comm, "bad point observations"):
            values, weights = _readings(observations, layout.count, misfit.mine.size, misfit.width)
        missing = np.isnan(values)
        self._values, self._weights = (
            np.where(missing, 0, each)[:, misfit.mine].reshape(layout.count, -1) for each in (values, weights)
        )
        self._matrix, self._parts = misfit.matrix, {}
        for port in (port for port in layout.ports if self.state in port.indices):
            dofs, places = layout.moves[port][self.state]
            shape = self._matrix.shape[1], layout.halos[port.group].width
            self._parts[port.group] = self._matrix @ scipy.sparse.csr_array((np.ones(dofs.size), (dofs, places)), shape)

    def read(self) -> None:
        """Find what the Dirichlet values add to the readings."""
        stage, zero = self._stage, self._stage.layout.blank()
        self._offsets = -self._values
        for n, row in enumerate(self._offsets):
            stage.load(zero, n)
            row += self._matrix @ stage.forms.fields[self.state].x.array

    def _apply(self, x: Tables) -> np.ndarray:
        return np.asarray(sum((matrix @ x[group].T).T for group, matrix in self._parts.items()))

    def _spread(self, at_sensors: np.ndarray, out: Tables) -> None:
        weighted = self._weights * at_sensors
        for group, matrix in self._parts.items():
            out[group] += (weighted.sum(axis=0, keepdims=True) if group is Group.SHARED else weighted) @ matrix

    def value(self, x: Tables) -> float:
        """Return this rank's share of the misfit."""
        return 0.5 * float((self._weights * (self._apply(x) + self._offsets) ** 2).sum())

    def add_gradient(self, x: Tables, out: Tables) -> None:
        """Add the gradient."""
        self._spread(self._apply(x) + self._offsets, out)

    def add_hessian_product(self, s: Tables, out: Tables) -> None:
        """Add the Hessian times a direction."""
        self._spread(self._apply(s), out)

    def add_row_sums(self, out: Tables) -> None:
        """Add a bound on the row sums of the absolute values in the Hessian's state block."""
        magnitudes = abs(self._parts[Group.STATES])
        out[Group.STATES] += (self._weights * magnitudes.sum(axis=1)) @ magnitudes


def _readings(observations: PointObservations, count: int, sensors: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the weights by stage, sensor and component."""
    values, weights = (np.asarray(each, dtype=float) for each in (observations.values, observations.weights))
    one = [(sensors, width)] + [(sensors,)] * (width == 1) + [(width,)] * (sensors == 1) + [()] * (sensors * width == 1)
    if values.shape not in one + [(count, *shape) for shape in one]:
        shape = f"{sensors}" + f", {width}" * (width > 1)
        raise InputError(f"values must have shape ({count}, {shape}), with a row for each stage, not {values.shape}")
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError("values must be finite, or NaN for a missing reading, and some must be present")
    if weights.shape not in ((), (sensors,), (count, sensors)) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"weights must be one number, {sensors} or ({count}, {sensors}), all finite and not negative")
    full = count, sensors, width
    return np.broadcast_to(values.reshape(-1, sensors, width), full), np.broadcast_to(weights[..., None], full)
