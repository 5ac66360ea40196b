"""Samples of fields for a picture. Little is gathered, however large the mesh."""

import itertools
import math
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt_fletcher.core.panel import Panel, Patches
from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.fem.location import nearest_cells
from pdeopt_fletcher.fem.output.nodal import NodalField

_SAMPLES = {1: 1200, 2: 300}  # along the longer side of a line or a picture
_MOST_DOTS = 20_000
_PATCHES = {1: 600, 2: 8000}  # a coarser curve or surface is cut into about so many
_MOST_PATCHES = 100_000


class View:
    """How the fields of one mesh are shown. Its methods are collective, and return a panel on rank 0.

    A line, a plane or the mid-plane of a solid is sampled on a grid. A curve or a surface is drawn where it lies.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._dim = mesh, mesh.topology.dim
        x = mesh.geometry.x
        corners = maxima(mesh.comm, *(-x.min(axis=0, initial=np.inf)), *x.max(axis=0, initial=-np.inf))
        self._low, self._high = -np.array(corners[:3]), np.array(corners[3:])
        sides = self._high - self._low
        self._spanned = np.flatnonzero(sides > 1e-12 * sides.max())
        # Of equally long sides, keep the first.
        longest = np.argsort(-np.round(sides / sides.max(), 6), kind="stable")
        self._axes = np.sort(longest[: min(self._dim, 2)])
        self._note = ""
        if self._dim == 3:
            self._note = f" at {'xyz'[longest[2]]} = {(self._low + self._high)[longest[2]] / 2:.3g}"

    def panel(self, field: NodalField, title: str, kept: np.ndarray | None) -> Panel | Patches | None:
        """Show a field, or its magnitude."""
        if kept is not None and self._is_sparse(field, kept):
            return self._dots(field, title, kept)
        if not self._is_embedded and anywhere(self._mesh.comm, (self._grid[2] >= 0).any()):
            return self._sample(field, title)
        return self._patches(field, title)

    @property
    def _is_embedded(self) -> bool:
        return len(self._spanned) > self._dim

    @cached_property
    def _grid(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The ticks of each axis, the points, and the owned cell of each or −1."""
        low, high = self._low, self._high
        spacing = (high - low).max() / _SAMPLES[len(self._axes)]
        ticks = []
        for axis in self._axes:
            edges = np.linspace(low[axis], high[axis], max(round((high - low)[axis] / spacing), 20) + 1)
            ticks.append((edges[:-1] + edges[1:]) / 2)
        lattice = np.meshgrid(*ticks)
        points = np.tile((low + high) / 2, (lattice[0].size, 1))
        points[:, self._axes] = np.column_stack([coordinate.ravel() for coordinate in lattice])
        return ticks, points, nearest_cells(self._mesh, points)[0]

    def _sample(self, field: NodalField, title: str) -> Panel | None:
        ticks, points, cells = self._grid
        function, inside, local = field.function(), np.flatnonzero(cells >= 0), np.empty(0)
        if inside.size:
            local = _scalar(_evaluate(function, points[inside], cells[inside]).reshape(inside.size, *field.shape), 1)
        pieces = self._mesh.comm.gather((inside, local))
        if pieces is None:
            return None
        values = np.full(len(points), np.nan)
        for places, piece in pieces:
            values[places] = piece
        return Panel(title + self._note, ticks, values.reshape([len(axis) for axis in reversed(ticks)]))

    def _is_sparse(self, field: NodalField, kept: np.ndarray) -> bool:
        """Tell whether a field matters at so few nodes that a picture of the whole domain would hide it."""
        if field.source is None:
            return False
        dofmap = field.source.dofmap
        return 0 < sums(self._mesh.comm, kept.size)[0] < 0.3 * dofmap.index_map.size_global * dofmap.index_map_bs

    def _dots(self, field: NodalField, title: str, dofs: np.ndarray) -> Panel | Patches | None:
        """Collect the values at some nodes. In a solid they are seen along the shortest side."""
        assert field.source is not None
        coordinates, dofmap = field.source.tabulate_dof_coordinates(), field.source.dofmap
        values = np.zeros(len(coordinates))
        values[dofmap.list] = _scalar(field.values, 2)
        nodes = np.unique(dofs // dofmap.bs)
        nodes = nodes[:: 1 + nodes.size * self._mesh.comm.size // _MOST_DOTS]
        if self._is_embedded:
            return self._gathered(title, coordinates[nodes, None], values[nodes])
        pieces = self._mesh.comm.gather(np.column_stack([coordinates[nodes], values[nodes]]))
        if pieces is None:
            return None
        table = np.concatenate(pieces)
        frame = [(self._low[axis], self._high[axis]) for axis in self._axes]
        return Panel(title, [table[:, axis] for axis in self._axes], table[:, 3], frame)

    def _patches(self, field: NodalField, title: str) -> Patches | None:
        """Cut the cells into small flat pieces. Of a solid, or of too many cells, take some midpoints instead."""
        mesh, index_map = self._mesh, self._mesh.topology.index_map(self._dim)
        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        cells, total = np.arange(index_map.size_local), index_map.size_global
        if self._dim == 3 or total > _MOST_PATCHES:
            cells = np.random.default_rng(0).permutation(cells)[:: 1 + total // _MOST_DOTS]
            corners = geometry.points.mean(axis=0)[None, None]
        else:
            corners = reference_patches(mesh.topology.cell_name(), _PATCHES[self._dim] / total)
        placing = geometry.tabulate(0, corners.reshape(-1, self._dim))[0, :, :, 0]
        basis = field.element.basix_element.tabulate(0, corners.mean(axis=1))[0, :, :, 0]
        points = placing @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        values = _scalar(np.einsum("pn,cn...->cp...", basis, field.values[cells]), 2)
        return self._gathered(title, points.reshape(-1, corners.shape[1], 3), values.ravel())

    def _gathered(self, title: str, corners: np.ndarray, values: np.ndarray) -> Patches | None:
        pieces = self._mesh.comm.gather((corners, values))
        if pieces is None:
            return None
        corners, values = map(np.concatenate, zip(*pieces, strict=True))
        axes = self._spanned if len(self._spanned) > 1 else np.union1d(self._spanned, [int(self._spanned[0] == 0)])
        return Patches(title, corners[:, :, axes], values, "".join("xyz"[axis] for axis in axes))


def reference_patches(cell: str, wanted: float) -> np.ndarray:
    """Cut the reference cell into about so many like pieces, and return the corners of each."""
    if cell == "interval":
        n = math.ceil(wanted)
        return (np.arange(n)[:, None, None] + np.array([[0], [1]])) / n
    n = max(1, round(math.sqrt(wanted)))
    origins = np.array(list(itertools.product(range(n), repeat=2)))[:, None]
    if cell == "quadrilateral":
        return (origins + np.array([[0, 0], [1, 0], [1, 1], [0, 1]])) / n
    halves = np.concatenate([origins + np.array([[k, k], [1, 0], [0, 1]]) for k in (0, 1)])
    return halves[halves.sum(axis=2).max(axis=1) <= n] / n


def _evaluate(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a row for each point, with NaN where DOLFINx cannot invert the map of a nearly flat cell."""
    try:
        return function.eval(points, cells).reshape(len(points), -1)
    except RuntimeError:
        if (half := len(points) // 2) == 0:
            return np.full((1, math.prod(function.ufl_shape)), np.nan)
        return np.vstack([_evaluate(function, points[part], cells[part]) for part in (slice(half), slice(half, None))])


def _scalar(values: np.ndarray, leading: int) -> np.ndarray:
    """Return the magnitude over all axes but the leading ones, if there are such."""
    return values if values.ndim == leading else np.sqrt((values**2).sum(axis=tuple(range(leading, values.ndim))))
