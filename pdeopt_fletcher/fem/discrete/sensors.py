"""The misfit of point observations, evaluated for all stages together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.discrete.layout import Group, Port, Tables
from pdeopt_fletcher.fem.discrete.readings import read_observations
from pdeopt_fletcher.fem.discrete.stage import Stage
from pdeopt_fletcher.fem.observations import PointObservations, Probes


class _Term(NamedTuple):
    """Adds to some readings a multiple of what their rows of the probes see of a field, in stages that ascend."""

    field: fem.Function
    readings: np.ndarray
    rows: np.ndarray
    stages: np.ndarray
    factors: np.ndarray


class Misfit:
    """One set of observations. Creating it is collective; its methods work on tables with ghosts.

    Attributes:
        fields: The observed state, and what stands for it before the first step if a reading lies in that step.
        parts: For some groups, the map from their whole table to this rank's readings.
        weights: Those of this rank's readings.
    """

    def __init__(
        self, observations: PointObservations, state: fem.Function | Sequence[fem.Function], stage: Stage
    ) -> None:
        probes, layout = Probes(observations, state), stage.layout
        readings = read_observations(observations, probes, stage.schedule)
        self._stage, self._probes, self._values, self.weights = stage, probes.matrix, readings.values, readings.weights
        self.fields = [layout.fields[probes.state]]

        def term_of(field: fem.Function, chosen: np.ndarray, lag: int, factors: np.ndarray) -> _Term:
            which = np.flatnonzero(chosen)
            return _Term(field, which, readings.rows[which], readings.stages[which] - lag, factors[which])

        shares, first = readings.shares, readings.stages == 0
        self._terms = [term_of(self.fields[0], shares > 0, 0, shares)]
        self._terms.append(term_of(self.fields[0], (shares < 1) & ~first, 1, 1 - shares))
        if anywhere(stage.comm, (shares[first] < 1).any()):
            self.fields.append(stage.schedule.previous[probes.state])
            self._terms.append(term_of(self.fields[1], (shares < 1) & first, 0, 1 - shares))
        self.parts: dict[Group, sparse.csr_array] = {}
        for term in self._terms:
            field = next(k for k, each in enumerate(layout.fields) if each is term.field)
            for port in (port for port in layout.ports if field in port.indices):
                part = self._part(term, port, port.indices[field])
                self.parts[port.group] = self.parts[port.group] + part if port.group in self.parts else part

    def _part(self, term: _Term, port: Port, indices: np.ndarray) -> sparse.csr_array:
        """Return what a term reads of a group's table through a port."""
        layout, entries = self._stage.layout, self._probes[term.rows].tocoo()
        halo, stages = layout.halos[port.group], term.stages[entries.row]
        kept = (indices[entries.col] >= 0) & (port.stages.start <= stages) & (stages < port.stages.stop)
        chosen = entries.row[kept]
        columns = port.row(stages[kept]) * halo.width + halo.places(indices[entries.col[kept]])
        shape = self._values.size, layout.shapes[port.group][0] * halo.width
        return sparse.csr_array((term.factors[chosen] * entries.data[kept], (term.readings[chosen], columns)), shape)

    def read(self) -> None:
        """Find what the Dirichlet values and the initial state add to the readings."""
        stage, zero = self._stage, self._stage.layout.blank()
        self._offsets = -self._values
        for n in stage.every:
            stage.load(zero, n)
            for term in self._terms:
                now = slice(*np.searchsorted(term.stages, [n, n + 1]))
                if now.start < now.stop:
                    at_sensors = (self._probes @ term.field.x.array)[term.rows[now]]
                    self._offsets[term.readings[now]] += term.factors[now] * at_sensors

    def _apply(self, x: Tables) -> np.ndarray:
        return np.asarray(sum(matrix @ x[group].ravel() for group, matrix in self.parts.items()))

    def _spread(self, at_sensors: np.ndarray, out: Tables) -> None:
        for group, matrix in self.parts.items():
            out[group] += ((self.weights * at_sensors) @ matrix).reshape(out[group].shape)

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
        out[Group.STATES] += ((self.weights * magnitudes.sum(axis=1)) @ magnitudes).reshape(out[Group.STATES].shape)
