"""Fields for ParaView, and samples of them for a picture."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import basix
import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from pdeopt_fletcher.core.panel import Panel
from pdeopt_fletcher.core.parallel import maxima, sums
from pdeopt_fletcher.fem.observations import locate

_SAMPLES = {1: 1200, 2: 300}  # along the longer side of a line or a picture
_MOST_DOTS = 20_000


def write_fields(
    folder: Path,
    state: fem.Function,
    controls: Sequence[fem.Function],
    acting_dofs: Sequence[np.ndarray],
    multiplier: fem.Function,
) -> list[Panel]:
    """Write one .pvd file for each field, and return the panels of a picture on rank 0. Collective."""
    grid = _Grid(state.function_space.mesh)
    control_names = ["control"] if len(controls) == 1 else [f"control{k}" for k in range(len(controls))]
    fields = [("state", state, None), *zip(control_names, controls, acting_dofs, strict=True)]
    panels = []
    for role, function, acting in [*fields, ("multiplier", multiplier, None)]:
        for name, part in _parts(role, function):
            shown = _viewable(part, name)
            with io.VTKFile(grid.mesh.comm, folder / f"{name}.pvd", "w") as file:
                file.write_function(shown)
            if acting is not None and part is function and _is_sparse(part, acting):
                panels.append(grid.dots(part, acting, name))
            else:
                panels.append(grid.sample(shown))
    return [panel for panel in panels if panel]


def _parts(name: str, function: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    if not function.ufl_element().is_mixed:
        yield name, function
        return
    for k in range(function.function_space.num_sub_spaces):
        yield from _parts(f"{name}_{k}", function.sub(k).collapse())


def _is_lagrange(function: fem.Function) -> bool:
    element = function.ufl_element()
    return not element.is_real and element.element_family == basix.ElementFamily.P


def _is_sparse(function: fem.Function, acting: np.ndarray) -> bool:
    """Tell whether a control acts on so few nodes that a picture of the whole domain would hide it."""
    dofmap = function.function_space.dofmap
    count = sums(function.function_space.mesh.comm, acting.size)[0]
    return _is_lagrange(function) and count < 0.3 * dofmap.index_map.size_global * dofmap.index_map_bs


def _viewable(function: fem.Function, name: str) -> fem.Function:
    """Return a named copy in a Lagrange space, as VTK knows no other."""
    space, element = function.function_space, function.ufl_element()
    if _is_lagrange(function):
        copy = fem.Function(space, name=name)
        copy.x.array[:] = function.x.array
        return copy
    degree = 0 if element.is_real or element.is_quadrature else element.embedded_superdegree
    copy = fem.Function(fem.functionspace(space.mesh, ("DG", degree, function.ufl_shape)), name=name)
    if element.is_real:
        copy.x.array[:] = np.resize(function.x.array, copy.x.array.size)
    elif element.is_quadrature:
        at_points = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
        copy.x.array.reshape(-1, space.dofmap.bs)[copy.function_space.dofmap.list[:, 0]] = at_points.mean(axis=1)
    else:
        copy.interpolate(function)
    return copy


class _Grid:
    """Evenly spaced points on a line, a plane or the mid-plane of a solid, so that little is gathered."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        x = mesh.geometry.x
        corners = maxima(mesh.comm, *(-x.min(axis=0, initial=np.inf)), *x.max(axis=0, initial=-np.inf))
        low, high = -np.array(corners[:3]), np.array(corners[3:])
        # Of equally long sides, keep the first.
        longest = np.argsort(-np.round((high - low) / (high - low).max(), 6), kind="stable")
        self._axes = np.sort(longest[: min(mesh.topology.dim, 2)])
        self._note = ""
        if mesh.topology.dim == 3:
            self._note = f" at {'xyz'[longest[2]]} = {(low + high)[longest[2]] / 2:.3g}"
        spacing = (high - low).max() / _SAMPLES[len(self._axes)]
        self._ticks = []
        for axis in self._axes:
            edges = np.linspace(low[axis], high[axis], max(round((high - low)[axis] / spacing), 20) + 1)
            self._ticks.append((edges[:-1] + edges[1:]) / 2)
        lattice = np.meshgrid(*self._ticks)
        self._shape = lattice[0].shape
        self._points = np.tile((low + high) / 2, (lattice[0].size, 1))
        self._points[:, self._axes] = np.column_stack([coordinate.ravel() for coordinate in lattice])
        self._cells = locate(mesh, self._points)

    def sample(self, function: fem.Function) -> Panel | None:
        """Sample a function, or its magnitude, on the grid. Collective."""
        inside = np.flatnonzero(self._cells >= 0)
        local = np.empty(0)
        if inside.size:
            local = _scalar(function.eval(self._points[inside], self._cells[inside]).reshape(inside.size, -1))
        pieces = self.mesh.comm.gather((inside, local))
        if pieces is None:
            return None
        values = np.full(len(self._points), np.nan)
        for places, piece in pieces:
            values[places] = piece
        return Panel(_title(function, function.name) + self._note, self._ticks, values.reshape(self._shape))

    def dots(self, function: fem.Function, dofs: np.ndarray, name: str) -> Panel | None:
        """Collect the values at some nodes, seen along the shortest side. Collective."""
        space = function.function_space
        nodes = np.unique(dofs // space.dofmap.bs)
        nodes = nodes[:: 1 + nodes.size * self.mesh.comm.size // _MOST_DOTS]
        values = _scalar(function.x.array.reshape(-1, space.dofmap.bs)[nodes])
        pieces = self.mesh.comm.gather(np.column_stack([space.tabulate_dof_coordinates()[nodes], values]))
        if pieces is None:
            return None
        table = np.concatenate(pieces)
        frame = [(ticks[0], ticks[-1]) for ticks in self._ticks]
        return Panel(_title(function, name), [table[:, axis] for axis in self._axes], table[:, 3], frame)


def _scalar(rows: np.ndarray) -> np.ndarray:
    return rows[:, 0] if rows.shape[1] == 1 else np.linalg.norm(rows, axis=1)


def _title(function: fem.Function, name: str) -> str:
    return f"|{name}|" if function.ufl_shape else name
