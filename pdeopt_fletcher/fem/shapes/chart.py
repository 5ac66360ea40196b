"""A shape as a run sees it: when its centre must follow the iterate, and whether the mesh is what stops it."""

import math

import numpy as np

from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.fem.assembly.dofs import blank_like
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.structure import field_places
from pdeopt_fletcher.fem.shapes.cells import MOST_DISTORTION, MOST_SCALING, SHORTER, MovingCells
from pdeopt_fletcher.fem.shapes.extension import Extension
from pdeopt_fletcher.fem.shapes.surface import Surface

_SPENT = 0.6  # radians that a normal may turn from the centre, before the pushes are out of date
_BEYOND = 0.2  # radians by which a step may overshoot that; more would fold a corner into an ear
_ROUGH = 0.1  # of a pressure: that of a wave ten facets long
_SMOOTHING = 6.0  # times the curvature that an objective is expected to have at the scale of the mesh
_TYPICAL = 0.1  # strain of a change of shape
_ALIKE = 100  # sizes of the state that may share their weights


class ShapeChart:
    """The unknowns of a shape about one centre. Its methods are collective, and take the local x.

    Attributes:
        rows: The places of the extension's states in x, and of its equations in c.
    """

    def __init__(self, problem: Discretization, extension: Extension, cells: MovingCells, surface: Surface) -> None:
        self._problem, self._extension, self._cells, self._surface = problem, extension, cells, surface
        places, count = field_places(problem), len(problem.statement.states)
        self._comm, self._first = problem.comm, count - len(extension.states)
        self._places, self._own = places, places[self._first : count]
        self.rows, self._work = np.concatenate(self._own), blank_like(extension.control)
        self._masses, self._centre, self._size, self._extent = np.empty(0), np.empty(0), 1.0, 1.0

    def weigh(self, weights: np.ndarray, start: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """Let a typical change of shape weigh as much as the user's states do. Return the metric on all controls."""
        self._masses = weights[: self._problem.layout.split].copy()
        self._masses[self.rows], self._centre = 0, self.displacement(start)
        self._size = self._state_size(start) or 1.0
        self._extent = self._surface.extent_at(self._centre)
        for places, unit in zip(self._own, (self._extent / self._extension.unit, 1.0), strict=False):
            weights[places] *= (self._size / (_TYPICAL * unit)) ** 2
        whole = np.zeros(start.size)
        whole[self._places[-1]] = metric
        return whole[self._masses.size :]

    def _state_size(self, x: np.ndarray) -> float:
        square, volume = sums(self._comm, self._masses @ x[: self._masses.size] ** 2, self._masses.sum())
        return math.sqrt(square / volume) if volume else 0.0

    def _at_nodes(self, x: np.ndarray, field: int) -> np.ndarray:
        self._work.x.array[:] = 0
        self._work.x.array[self._problem.layout.kept[field]] = x[self._places[field]]
        self._work.x.scatter_forward()
        return self._work.x.array.reshape(-1, self._cells.dim)

    def displacement(self, x: np.ndarray) -> np.ndarray:
        """Return that of each local node."""
        return self._extension.displacement(self._at_nodes(x, self._first))

    def longest(self, x: np.ndarray, step: np.ndarray) -> float:
        """Return the fraction of a step that the cells allow, and that leaves the pushes near the normals."""
        here, change, turn = self.displacement(x), self.displacement(step), self._surface.turn
        fraction, most = self._cells.longest(here, change), max(turn(self._centre, here), _SPENT) + _BEYOND
        while turn(self._centre, here + fraction * change) > most:
            fraction *= SHORTER
        return fraction

    def guard(self, x: np.ndarray) -> float:
        if not (self._extension.guard_weight.value or self._extension.roughness_weight.value):
            return 0.0
        problem = self._problem
        value = problem.forms.value(problem.statement.running).fastest
        return sums(self._comm, problem.stage.values(value, problem.stage.every, problem.stage.loader(x)).sum())[0]

    def bias(self, x: np.ndarray) -> float:
        unloaded = x.copy()
        unloaded[self._places[-1]] = 0
        return self.guard(x) - self.guard(unloaded)

    def guarded_share(self, x: np.ndarray) -> float:
        if not self._extension.guard_weight.value:
            return 0.0
        volumes, strains = self._cells.volumes, np.maximum(*self._cells.strain(self.displacement(x)))
        guarded, whole = sums(self._comm, volumes @ (strains[: volumes.size] > 1).mean(axis=1), volumes.sum())
        return guarded / whole

    def stabilise(self, before: np.ndarray, after: np.ndarray, scale: float) -> bool:
        weight, surface = self._extension.roughness_weight, self._surface
        # Without a PDE the objective is exact for the shape at hand, so whatever a step gains is real.
        if weight.value or not self._first or surface.roughness(self._at_nodes(after - before, -1)) < _ROUGH:
            return False
        if surface.bending(self.displacement(after)) < surface.bending(self.displacement(before)):
            return False  # It takes a rough step to remove a kink.
        weight.value = _SMOOTHING * scale
        return True

    def is_spent(self, x: np.ndarray, scale: float) -> bool:
        weight = self._extension.guard_weight
        if not weight.value and anywhere(self._comm, (np.maximum(*self._cells.strain(self.displacement(x))) > 1).any()):
            weight.value = scale / self._surface.extent**self._cells.dim
            return True
        size = self._state_size(x) or self._size
        return (
            self._surface.turn(self._centre, self.displacement(x)) > _SPENT
            or not 1 / _ALIKE < size / self._size < _ALIKE
        )

    def obstruction(self, x: np.ndarray, negligible: float) -> str:
        cells, displacement = self._cells, self.displacement(x)
        if (place := self._surface.overlap(displacement)) is not None:
            return f"The mesh has come to overlap itself at {_text(place)}."
        distortions, scalings = (each.max(axis=1) for each in cells.strain(displacement))
        distortions[self._surface.flattened_corners(displacement)] = 0
        strains = np.maximum(distortions, scalings)[: cells.owned]
        (price,) = sums(self._comm, self._extension.guard_weight.value * cells.guard_forces(strains).sum())
        if price <= negligible:
            return ""
        worst = maxima(self._comm, strains.max(initial=0))[0]
        found = [
            ((cells.first[k] + displacement[cells.nodes[k]]).mean(axis=0), distortions[k] == worst)
            for k in np.flatnonzero(strains == worst)[:1]
        ]
        place, distorted = next(each for own in self._comm.allgather(found) for each in own)
        what = f"lost its quality by a factor of {worst * MOST_DISTORTION:.2g}"
        what = what if distorted else f"changed its size by a factor of {worst * MOST_SCALING:.2g}"
        return f"The cell at {_text(place)} has {what}."


def _text(place: np.ndarray) -> str:
    return f"({', '.join(f'{each:.3g}' for each in place)})"
