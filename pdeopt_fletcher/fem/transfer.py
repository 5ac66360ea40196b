"""Starting one problem from the values of another, which may have any mesh, partition and elements."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, maxima
from pdeopt_fletcher.fem.assembly.dofs import real_values
from pdeopt_fletcher.fem.problems import ControlProblem, StagedProblem, TransientProblem
from pdeopt_fletcher.fem.statement.arguments import Control, listed
from pdeopt_fletcher.fem.statement.series import Series

_PADDING = 1e-5  # of a cell's size, for points on the boundary whose coordinates were rounded


def take_start(problem: object, start: object) -> None:
    """Interpolate the states and controls of `start` into a problem. Points outside keep their values. Collective."""
    kinds = f"{type(problem).__name__} and {type(start).__name__}"
    if not (isinstance(problem, ControlProblem) and isinstance(start, ControlProblem)):
        raise InputError(f"start takes the values of one ControlProblem for another, not of {kinds}")
    if problem.chart or start.chart:
        raise InputError(
            "start cannot carry a shape to another mesh: refine or remesh the last shape, and solve on that"
        )
    if any(isinstance(problem, kind) != isinstance(start, kind) for kind in (StagedProblem, TransientProblem)):
        raise InputError(f"start takes the values of a problem of the same class, not of {kinds}")
    if anywhere(problem.comm, MPI.Comm.Compare(problem.comm, start.comm) not in (MPI.IDENT, MPI.CONGRUENT)):
        raise InputError("start must live on the same ranks as the problem")
    transfer = _Transfer()
    new: list[tuple[Control, np.ndarray]] = []
    pairs = [(_values_in(problem, n), _values_in(start, m)) for n, m in enumerate(_nearest_stages(problem, start))]
    for role, targets, sources in (each for pair in pairs for each in zip(("state", "control"), *pair, strict=True)):
        if len(targets) != len(sources):
            raise InputError(f"start has {len(sources)} {role}(s), and the problem {len(targets)}")
        for index, (target, source) in enumerate(zip(targets, sources, strict=True)):
            name = f"{role} {index}" if len(targets) > 1 else f"the {role}"
            new.append((target, transfer.values(target, source, name)))
    if anywhere(problem.comm, not all(np.isfinite(values).all() for _, values in new)):
        raise InputError("start holds values that are not finite")
    for target, values in new:
        if isinstance(target, fem.Constant):
            target.value = values.reshape(target.ufl_shape)
        else:
            target.x.array[:] = np.resize(values, target.x.array.size)


def _values_in(problem: ControlProblem, stage: int) -> tuple[list[fem.Function], list[Control]]:
    """Return what holds the states and the controls of a stage."""
    states = listed(problem.states[stage] if isinstance(problem, StagedProblem) else problem.state)
    return states, [each[stage] if isinstance(each, Series) else each for each in listed(problem.controls)]


def _nearest_stages(problem: ControlProblem, start: ControlProblem) -> list[int]:
    """Return for each stage of a problem the nearest one of another. Collective."""
    if not isinstance(problem, StagedProblem):
        return [0]
    own, given = (each.current().statement.schedule for each in (problem, start))
    if own.times is None or given.times is None:
        if own.count != given.count:
            raise InputError(f"start has {given.count} experiments, and the problem {own.count}")
        return list(range(own.count))
    middles = (own.times[:-1] + own.times[1:]) / 2
    return np.clip(np.searchsorted(given.times, middles) - 1, 0, given.count - 1).tolist()


class _Transfer:
    """Finds new values without writing any, and locates the points once for each space. Its methods are collective."""

    def __init__(self) -> None:
        self._located: dict[tuple[int, int], tuple[object, np.ndarray, object, np.ndarray]] = {}
        self._collapsed: dict[tuple[int, int], tuple[fem.FunctionSpace, np.ndarray]] = {}

    def values(self, target: Control, source: Control, name: str) -> np.ndarray:
        """Return what the target should hold."""
        if target.ufl_shape != source.ufl_shape:
            raise InputError(f"{name} has the shape {source.ufl_shape} in start, and {target.ufl_shape} in the problem")
        if _is_global(target) != _is_global(source):
            raise InputError(f"{name} is a field in only one of start and the problem, and a constant in the other")
        if _is_global(source):
            return _numbers(source)
        space, given = target.function_space, source.function_space
        if space.mesh.geometry.dim != given.mesh.geometry.dim:
            dimensions = f"{given.mesh.geometry.dim} in start, and {space.mesh.geometry.dim} in the problem"
            raise InputError(f"the mesh has the dimension {dimensions}")
        if given.ufl_element().is_quadrature:
            raise InputError(f"{name} of start is on a quadrature element, which has no values between its points")
        elements = space.ufl_element(), given.ufl_element()
        if not any(element.is_mixed or element.is_symmetric for element in elements):
            return self._interpolated(target, source, name)
        if space.num_sub_spaces != given.num_sub_spaces:
            raise InputError(f"{name} has {given.num_sub_spaces} parts in start, and {space.num_sub_spaces} here")
        values = target.x.array.copy()
        for index in range(space.num_sub_spaces):
            (part, places), (given_part, _) = self._part(target, index), self._part(source, index)
            values[places] = self.values(part, given_part, f"part {index} of {name}")
        return values

    def _part(self, function: fem.Function, index: int) -> tuple[fem.Function, np.ndarray]:
        if (key := (id(function.function_space), index)) not in self._collapsed:
            self._collapsed[key] = function.function_space.sub(index).collapse()
        space, places = self._collapsed[key]
        part, places = fem.Function(space), np.ravel(places).astype(int)
        part.x.array[:] = function.x.array[places]
        return part, places

    def _interpolated(self, target: fem.Function, source: fem.Function, name: str) -> np.ndarray:
        space, given = target.function_space, source.function_space
        result = fem.Function(space)
        with _cells_of_unit_size(given.mesh, space.mesh) as factor:
            if (key := (id(space), id(given.mesh))) not in self._located:
                self._located[key] = (space, given), *_locate(space, given)  # keeps the ids in use
            _, cells, data, outside = self._located[key]
            result.interpolate_nonmatching(source, cells, data)
        if not anywhere(space.mesh.comm, not outside.all()):
            raise InputError(f"{name} lies wholly outside the mesh of start: are their units the same?")
        result.x.array[:] *= factor ** (_mapping_power(given) - _mapping_power(space))
        result.x.scatter_forward()
        return np.where(outside.repeat(space.dofmap.index_map_bs), target.x.array, result.x.array)


def _mapping_power(space: fem.FunctionSpace) -> int:
    """Return the power of a cell's size by which the map of an element divides its values."""
    dimension, pullback = space.mesh.topology.dim, space.ufl_element().pullback
    powers = {
        ufl.covariant_piola: 1,
        ufl.contravariant_piola: dimension - 1,
        ufl.l2_piola: dimension,
        ufl.double_covariant_piola: 2,
        ufl.double_contravariant_piola: 2 * (dimension - 1),
        ufl.pullback.covariant_contravariant_piola: dimension,
    }
    return next((power for kind, power in powers.items() if type(kind) is type(pullback)), 0)


def _is_global(field: Control) -> bool:
    return isinstance(field, fem.Constant) or field.ufl_element().is_real


def _numbers(field: Control) -> np.ndarray:
    if isinstance(field, fem.Constant):
        return np.array(field.value, dtype=float).ravel()
    return real_values(field)


def _locate(space: fem.FunctionSpace, given: fem.FunctionSpace) -> tuple[np.ndarray, object, np.ndarray]:
    """Return cells that hold all nodes of a space, where their points lie in another mesh, and the nodes outside it."""
    nodes = space.dofmap.list
    cells = np.unique(np.unique(nodes, return_index=True)[1] // max(nodes.shape[1], 1)).astype(np.int32)
    data = fem.create_interpolation_data(space, given, cells, padding=_PADDING)
    missed = np.reshape(data.src_owner, (cells.size, len(space.element.interpolation_points))) < 0
    marks = la.vector(space.dofmap.index_map)
    one_point_each = space.element.interpolation_ident and not space.element.needs_dof_transformations
    marks.array[nodes[cells][missed if one_point_each else missed.any(axis=1)]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return cells, data, marks.array > 0


@contextmanager
def _cells_of_unit_size(coarse: Mesh, fine: Mesh) -> Iterator[float]:
    """Scale both meshes for a block, as DOLFINx's tolerances are absolute. A power of two loses no digit."""
    dimension = coarse.topology.dim
    cells = np.arange(coarse.topology.index_map(dimension).size_local, dtype=np.int32)
    (largest,) = maxima(coarse.comm, coarse.h(dimension, cells).max(initial=0))
    factor = 2.0 ** -math.frexp(largest)[1]
    arrays = [mesh.geometry.x for mesh in ([coarse] if fine is coarse else [coarse, fine])]
    for array in arrays:
        array *= factor
    try:
        yield factor
    finally:
        for array in arrays:
            array /= factor
