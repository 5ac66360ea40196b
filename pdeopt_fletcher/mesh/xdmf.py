"""XDMF as DOLFINx and meshio write it, with the arrays inline or in HDF5 files.

DOLFINx's own reader needs the names of the grids in advance, and lets HDF5 print its error stack.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import shapes
from pdeopt_fletcher.mesh.cell_data import numbered_groups, tag_values
from pdeopt_fletcher.mesh.contents import count_in, parse_xml
from pdeopt_fletcher.mesh.pieces import join
from pdeopt_fletcher.mesh.source import SAME_POINT, Block, Source, in_space, normal_name
from pdeopt_fletcher.mesh.streams import integers, leading_run, parse_numbers

# A topology type is one of these words, then a node count if the order is higher than 1.
_SHAPES = {
    "polyvertex": shapes.POINT,
    "polyline": shapes.INTERVAL,
    "edge": shapes.INTERVAL,
    "triangle": shapes.TRIANGLE,
    "quadrilateral": shapes.QUADRILATERAL,
    "tetrahedron": shapes.TETRAHEDRON,
    "hexahedron": shapes.HEXAHEDRON,
    "wedge": shapes.PRISM,
    "pyramid": shapes.PYRAMID,
}
# The element codes of a mixed topology, and their node counts.
_CODES_BY_SHAPE = {
    shapes.POINT: {1: 1},
    shapes.INTERVAL: {2: 2, 34: 3},
    shapes.TRIANGLE: {4: 3, 36: 6},
    shapes.QUADRILATERAL: {5: 4, 37: 8, 35: 9},
    shapes.TETRAHEDRON: {6: 4, 38: 10},
    shapes.HEXAHEDRON: {9: 8, 48: 20, 50: 27},
    shapes.PRISM: {8: 6},
    shapes.PYRAMID: {7: 5},
}
_CODES = {code: (shape, size) for shape, sizes in _CODES_BY_SHAPE.items() for code, size in sizes.items()}


class _Arrays:
    """Loads the arrays of one file, within a budget of bytes."""

    def __init__(self, folder: Path, budget: int) -> None:
        self._folder = folder
        self._budget = budget

    def load(self, parent: Element) -> np.ndarray:
        """Return the array under a Geometry, Topology or Attribute."""
        item = parent.find("DataItem")
        sizes = [] if item is None else item.get("Dimensions", "").split()
        if item is None or not sizes or not all(size.isdecimal() for size in sizes):
            raise InputError(f"<{parent.tag}> has no <DataItem> with valid Dimensions")
        shape = tuple(map(int, sizes))
        count, limit = math.prod(shape), self._budget // 8
        if count > limit:
            raise InputError(
                f"<{parent.tag}> declares {count:,} numbers: the limit for the available memory is {limit:,}"
            )
        self._budget -= 8 * count
        storage, text = item.get("Format", "XML"), (item.text or "").strip()
        if storage == "XML":
            values = parse_numbers(text.encode(), float, f"<{parent.tag}>")
        elif storage == "HDF":
            values = self._dataset(text, count)
        else:
            raise InputError(f"XDMF data in the format {storage!r} is not supported: use HDF or XML")
        if values.size != count:
            raise InputError(f"<{parent.tag}> declares {count:,} numbers but holds {values.size:,}")
        return values.reshape(shape)

    def _dataset(self, address: str, count: int) -> np.ndarray:
        try:
            # Imported late, so that other runs do not load a second HDF5 library.
            import h5py
        except ImportError:
            raise InputError("its arrays are in HDF5, which needs h5py: pip install h5py") from None
        name, _, key = address.rpartition(":")
        path = self._folder / name
        if not path.is_file():
            raise InputError(f"its data file {path} is missing")
        try:
            # Cluster file systems often have no locks.
            with h5py.File(path, "r", locking=False) as file:
                dataset = file.get(key)
                if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
                    raise InputError(f"its data file {path} has no array {key}")
                if dataset.size != count:
                    raise InputError(f"it declares {count:,} numbers in {address}, which has {dataset.size}")
                return np.asarray(dataset[()])
        except (OSError, RuntimeError) as error:
            raise InputError(f"its data file {path} is truncated, damaged or unreadable: {error}") from None


def _mixed(values: np.ndarray) -> Iterator[tuple[shapes.Shape, np.ndarray]]:
    while len(values):
        code = int(values[0])
        if code not in _CODES:
            raise InputError(f"XDMF element type {code} is not supported")
        shape, size = _CODES[code]
        # Points and lines give their node count after the code.
        key = [0, 1] if code <= 2 else [0]
        rows = leading_run(values, len(key) + size, key)
        if not len(rows) or (code <= 2 and rows[0, 1] != size):
            raise InputError("the mixed <Topology> is damaged, or has a polyline of several segments")
        yield shape, rows[:, len(key) :]
        values = values[rows.size :]


def _elements(topology: Element, arrays: _Arrays) -> list[tuple[shapes.Shape, np.ndarray]]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    word = kind.lower().partition("_")[0]
    if word != "mixed" and word not in _SHAPES:
        raise InputError(f"the XDMF topology type {kind!r} is not supported")
    nodes = integers(arrays.load(topology), "<Topology>")
    base = count_in(topology, "BaseOffset", "0")
    if word == "mixed":
        return [(shape, rows - base) for shape, rows in _mixed(nodes.ravel())]
    if nodes.ndim != 2:
        raise InputError(f"the <Topology> of type {kind!r} should have one row for each element")
    if word == "polyline" and nodes.shape[1] > 2:
        raise InputError("the <Topology> has polylines of several segments: use Edge_3 for curved intervals")
    return [(_SHAPES[word], nodes - base)]


def _tag_sets(grid: Element, arrays: _Arrays, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the attributes that give one integer to each of `count` elements."""
    for attribute in grid.findall("Attribute"):
        name = normal_name(attribute.get("Name", ""))
        # meshio keeps Gmsh's geometric entities beside its physical groups.
        if attribute.get("Center") != "Cell" or name == "gmsh:geometrical":
            continue
        if (tags := tag_values(arrays.load(attribute), count)) is not None:
            yield name, tags


def _parts(grid: Element, arrays: _Arrays) -> Iterator[tuple[shapes.Shape, np.ndarray, dict[str, np.ndarray]]]:
    """Yield a grid's elements of each shape, with their sets of tags."""
    topologies = grid.findall("Topology")
    if len(topologies) > 1:
        raise InputError(f"a <Grid> has {len(topologies)} of <Topology>, and should have one")
    for topology in topologies:
        elements = _elements(topology, arrays)
        sets = dict(_tag_sets(grid, arrays, sum(len(nodes) for _, nodes in elements)))
        start = 0
        for shape, nodes in elements:
            yield shape, nodes, {name: tags[start : start + len(nodes)] for name, tags in sets.items()}
            start += len(nodes)


def _grids(parent: Element) -> Iterator[Element]:
    """Yield the grids of a domain, also from its collections in space, but not the steps of a time series."""
    for child in parent:
        if child.tag.endswith("}include"):
            raise InputError(f"it takes a grid from <xi:include> in <{parent.tag}>, which is not supported")
        if child.tag != "Grid" or _is_series(child):
            continue
        if child.get("GridType", "").lower() in ("collection", "tree") and child.find("Topology") is None:
            yield from _grids(child)
        else:
            yield child


def _is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _geometries(grids: Iterable[Element]) -> list[Element]:
    # Grids of tags include the mesh's geometry instead of having their own.
    return [geometry for grid in grids for geometry in grid.findall("Geometry") if not geometry.get("Reference")]


def _refuse_other_series(root: Element, arrays: _Arrays, points: np.ndarray) -> None:
    """Refuse a time series that starts on another domain. It may well have its own copy of the mesh."""
    for series in filter(_is_series, root.iter("Grid")):
        steps = series.findall("Grid")[:1]
        if geometries := _geometries(grid for step in steps for grid in step.iter("Grid")):
            own = np.concatenate([Source(arrays.load(geometry), [], "vtk").points for geometry in geometries])
            boxes = [np.array([x.min(axis=0), x.max(axis=0)]) for x in (in_space(points), in_space(own))]
            if np.abs(boxes[0] - boxes[1]).max() > SAME_POINT * np.abs(boxes[0]).max():
                raise InputError(f"the file holds a second mesh, in the time series {series.get('Name', '')!r}")


def parse_xdmf(data: bytes, folder: Path, budget: int, points: np.ndarray | None = None) -> Source:
    """Parse an XDMF file of one mesh and its tags.

    Args:
        data: The XML, with no byte-order mark.
        folder: Where the paths of HDF5 files start from.
        budget: The most bytes that the arrays may take.
        points: Those of the mesh, for a file of tags that has none of its own.
    """
    root = parse_xml(data)
    if root.tag != "Xdmf":
        raise InputError(f"it is XML with the root <{root.tag}>, not a Gmsh or XDMF mesh")
    grids = [grid for domain in root.findall("Domain") for grid in _grids(domain)]
    geometries, arrays = _geometries(grids), _Arrays(folder, budget)
    # Only the grids of one collection are pieces of one mesh.
    if len(geometries) == len(grids) > 1 and sum(not _is_series(top) for top in root.findall("Domain/Grid")) == 1:
        if any(grid.find("Topology") is None for grid in grids):
            raise InputError("a <Grid> of the collection has no <Topology> of its own")
        pieces = [(arrays.load(geometry), [grid]) for geometry, grid in zip(geometries, grids, strict=True)]
    elif len(geometries) == 1:
        pieces = [(arrays.load(geometries[0]), grids)]
    elif geometries or points is None:
        series = ", outside a time series" if any(map(_is_series, root.iter("Grid"))) else ""
        raise InputError(f"the file holds {len(geometries)} meshes, and should hold one{series}")
    else:
        pieces = [(points, grids)]

    parts = [[part for grid in own for part in _parts(grid, arrays)] for _, own in pieces]
    sets_by_dim: dict[int, set[str]] = defaultdict(set)
    for shape, _, sets in chain(*parts):
        sets_by_dim[shape.dim].update(sets)
    sources = {}
    for number, ((own_points, _), own_parts) in enumerate(zip(pieces, parts, strict=True), start=1):
        # Numbers are enough unless several sets tag one dimension.
        blocks = [
            Block(shape, nodes, numbered_groups(sets, titled=len(sets_by_dim[shape.dim]) > 1))
            for shape, nodes, sets in own_parts
        ]
        sources[f"grid {number}"] = Source(own_points, blocks, "vtk")
    source = join(sources)
    if geometries:
        _refuse_other_series(root, arrays, source.points)
    return source
