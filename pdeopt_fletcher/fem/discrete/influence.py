"""Whether and how strongly the controls act on the PDE, found from values of the residual alone."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.fields import COUPLED, StateField
from pdeopt_fletcher.core.model import StateStructure
from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.fem.statement.statement import Statement

# The long steps get past round-off and past any flat stretch of the residual.
_STEPS = (1e-2, 1e3, -1e3, 1e30, -1e30)
_ALIKE = 100  # components whose sizes are within this factor share one scale
_LINEAR = 1e15  # a step of a pressure, in which a residual is linear: it shows beside any force
_ROUND_OFF = 1e-11  # of the largest response
_NEAR = 10  # a flux within this factor of its potential keeps its mass
_MATCHES = 8  # tries at the flux that balances a force; one that is lost in round-off gains 11 digits
_ROUGH = 0.1  # the share of the noise that varies, and so has a gradient


class Influence:
    """Probes the residual near the start, where no factor is zero by chance. Collective.

    Each probe overwrites the fields. Places are indices into the local x.
    """

    def __init__(self, comm: MPI.Intracomm, residual_at: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> None:
        self._comm, self._residual_at, self._start = comm, residual_at, start
        self._noise = np.random.default_rng(self._comm.rank).uniform(0.5, 1, start.size)
        self._point = start + 1e-3 * self._noise * np.where(start == 0, 1, start)
        self._residual = self._residual_at(self._point)

    def acts(self, places: slice | np.ndarray) -> bool:
        """Tell whether some unknowns change any equation that the Dirichlet conditions leave."""
        size = maxima(self._comm, np.abs(self._point[places]).max(initial=1))[0]
        return any(anywhere(self._comm, (self._change(places, step * size) != 0).any()) for step in _STEPS)

    def differ_in_units(self, parts: list[np.ndarray], sizes: list[float]) -> bool:
        """Tell whether like relative changes of some parts act more alike than like absolute changes do.

        They do for a modulus and a ratio. They do not for a force with one small component.
        """
        changes = [self._change(places, 1e-3 * size) for places, size in zip(parts, sizes, strict=True)]
        relative = np.sqrt(sums(self._comm, *(change @ change for change in changes)))
        if not all(0 < effect < math.inf for effect in relative):
            return False
        return bool(np.ptp(np.log(relative)) < np.ptp(np.log(relative / sizes)))

    def pressure_unit(self, vectors: np.ndarray, scalar: np.ndarray, across: float) -> float:
        """Return the size of a smooth scalar state that balances vector states of size 1, or 0 if it is no pressure.

        The mesh has about so many nodes `across` it.
        """
        size = maxima(self._comm, np.abs(self._point[vectors]).max(initial=0))[0]
        responses = [self._change(places, step) / step for places, step in ((vectors, size), (scalar, _LINEAR))]
        own, divergence, gradient, stabilisation = (
            _typical(self._comm, response[rows]) for response in responses for rows in (vectors, scalar)
        )
        if not divergence * gradient > COUPLED * own * stabilisation:
            return 0.0
        # A smooth flow feels a drag as a uniform one does, and viscosity far less than a rough one.
        uniform = self._change(vectors, size / self._noise[vectors])[vectors] / size
        return _typical(self._comm, np.maximum(np.abs(uniform), own / across**2)) * across / gradient

    def flux_unit(self, flux: np.ndarray, scalar: np.ndarray) -> float:
        """Return the size of a flux's dofs that a rough scalar state of size 1 drives, or 0 if it drives none."""
        rest = self._start.copy()
        rest[flux] = 0  # or its terms might drown those of the scalar
        at_rest = self._residual_at(rest)

        def response(places: np.ndarray, step: float) -> float:
            moved = rest.copy()
            moved[places] += step * self._noise[places]
            with np.errstate(all="ignore"):
                return _typical(self._comm, (self._residual_at(moved) - at_rest)[flux])

        size = step = _STEPS[0] * maxima(self._comm, np.abs(rest[scalar]).max(initial=1))[0]
        force = response(scalar, step)
        for _ in range(_MATCHES if force else 0):
            ratio = force / (response(flux, size) or _ROUND_OFF * force)
            size *= ratio
            if 0.5 < ratio < 2:
                return size / step
        return 0.0

    def _change(self, places: slice | np.ndarray, step: float | np.ndarray) -> np.ndarray:
        moved = self._point.copy()
        moved[places] += step * self._noise[places]
        with np.errstate(all="ignore"):
            return self._residual_at(moved) - self._residual


def _typical(comm: MPI.Intracomm, values: np.ndarray) -> float:
    """Return the geometric mean of the sizes beyond round-off, which a small region of large ones hardly moves."""
    sizes = np.abs(values)
    sizes = sizes[sizes > _ROUND_OFF * maxima(comm, sizes.max(initial=0))[0]]
    total, count = sums(comm, np.log(sizes).sum(), sizes.size)
    return math.exp(total / count) if count else 0.0


def weigh_fields(
    comm: MPI.Intracomm,
    state: StateStructure,
    fields: Sequence[StateField],
    weights: np.ndarray,
    probe: Callable[[], Influence],
) -> None:
    """Change in place the weights of fields whose units would let one drown another.

    A flux in a Piola-mapped element is measured against the potential that drives it, which a length or a permeability
    can put far from it. A pressure is measured against the velocity, which it drowns in pascals for ice or rock.
    """
    size, stages = sum(field.rows.size for field in state.fields()), state.stages
    places = [(size * np.arange(stages.count)[:, None] + field.rows).ravel() for field in fields]
    local = [(each, field) for each, field in zip(places, fields, strict=True) if not field.is_global]
    scalars = [each for each, field in local if not field.is_vector]
    velocities = [each for each, field in local if field.is_vector and field.is_nodal]
    across = sums(comm, size)[0] ** (1 / state.dimension)
    for each in scalars if velocities else []:
        unit = probe().pressure_unit(np.concatenate(velocities), each, across)
        weights[each] /= (_ROUGH * unit) ** 2 if _ALIKE < _ROUGH * unit < math.inf else 1
    for flux in (each for each, field in local if field.is_vector and not field.is_nodal):
        own, *masses = sums(comm, *(weights[each].sum() for each in (flux, *scalars)))
        driven = (
            probe().flux_unit(flux, each) * math.sqrt(own / mass) / across
            for each, mass in zip(scalars, masses, strict=True)
            if mass
        )
        unit = max(driven, default=0.0)
        weights[flux] /= unit**2 if 0 < unit < 1 / _NEAR or _NEAR < unit < math.inf else 1


def require_action(statement: Statement, influence: Influence, places: Sequence[slice | np.ndarray]) -> None:
    """Check that every control does something, given the places of each in the local x. Collective."""
    tied = {tie.control for tie in statement.ties}
    for index, own in enumerate(places):
        if not (index in tied or statement.is_limited(statement.controls[index]) or influence.acts(own)):
            raise InputError(
                f"{statement.control_name(index)} acts nowhere: its terms in the residual are over "
                "nothing, are multiplied by zero, or touch only dofs that Dirichlet conditions fix"
            )


def comparable_weights(
    comm: MPI.Intracomm,
    masses: np.ndarray,
    start: np.ndarray,
    components: Sequence[list[np.ndarray]],
    influence: Influence,
) -> np.ndarray:
    """Measure each of several quantities among the controls relative to its start, as their units may differ widely."""

    def size(places: np.ndarray) -> float:
        square, volume = sums(comm, masses[places] @ start[places] ** 2, masses[places].sum())
        return math.sqrt(square / volume) if 0 < square < math.inf else 0.0

    quantities: list[np.ndarray] = []
    for parts in components:
        started = [(places, value) for places in parts if len(parts) > 1 and (value := size(places))]
        sizes = [value for _, value in started]
        unlike = bool(sizes) and max(sizes) > _ALIKE * min(sizes)
        apart = unlike and influence.differ_in_units([places for places, _ in started], sizes)
        quantities += parts if apart else [np.concatenate(parts)]
    weights = masses.copy()
    if len(quantities) > 1:
        for places in quantities:
            weights[places] /= (size(places) or 1.0) ** 2
    return weights
