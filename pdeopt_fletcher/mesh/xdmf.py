"""XDMF as DOLFINx and meshio write it, with the arrays inline or in HDF5 files.

DOLFINx's own reader needs the names of the grids in advance, and lets HDF5 print its error stack.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import shapes
from pdeopt_fletcher.mesh.source import Block, Group, Source, decode, normal_name, rows_by_value, tag_values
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
    if word == "mixed":
        return list(_mixed(nodes.ravel()))
    if nodes.ndim != 2:
        raise InputError(f"the <Topology> of type {kind!r} should have one row for each element")
    return [(_SHAPES[word], nodes)]


def _tag_sets(grid: Element, arrays: _Arrays, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the attributes that give one integer to each of `count` elements."""
    for attribute in grid.findall("Attribute"):
        name = normal_name(attribute.get("Name", ""))
        # meshio keeps Gmsh's geometric entities beside its physical groups.
        if attribute.get("Center") != "Cell" or name == "gmsh:geometrical":
            continue
        if (tags := tag_values(arrays.load(attribute), count)) is not None:
            yield name, tags


def _root(data: bytes) -> Element:
    try:
        data = data.lstrip()
        # XML that declares no other encoding is read like any other text.
        declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)", data, re.IGNORECASE)
        root = ElementTree.fromstring(data if declared else decode(data))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"the XML is truncated or damaged: {error}") from None
    if root.tag != "Xdmf":
        raise InputError(f"it is XML with the root <{root.tag}>, not a Gmsh or XDMF mesh")
    return root


def parse_xdmf(data: bytes, folder: Path, budget: int, points: np.ndarray | None = None) -> Source:
    """Parse an XDMF file of one mesh and its tags.

    Args:
        data: The XML, with no byte-order mark.
        folder: Where the paths of HDF5 files start from.
        budget: The most bytes that the arrays may take.
        points: Those of the mesh, for a file of tags that has none of its own.
    """
    grids = _root(data).findall("Domain/Grid")
    # Grids of tags include the mesh's geometry instead of having their own.
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry") if not geometry.get("Reference")]
    arrays = _Arrays(folder, budget)
    if len(geometries) == 1:
        points = arrays.load(geometries[0])
    elif geometries or points is None:
        raise InputError(f"the file holds {len(geometries)} meshes, and should hold one")
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError("<Geometry> should have one row of 1 to 3 coordinates for each point")

    parts = []
    sets_by_dim: dict[int, set[str]] = defaultdict(set)
    for grid in grids:
        if (topology := grid.find("Topology")) is None:
            continue
        elements = _elements(topology, arrays)
        sets = dict(_tag_sets(grid, arrays, sum(len(nodes) for _, nodes in elements)))
        start = 0
        for shape, nodes in elements:
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
                raise InputError(f"<Topology> uses a point that is not among the {len(points)} of <Geometry>")
            parts.append((shape, nodes, {name: tags[start : start + len(nodes)] for name, tags in sets.items()}))
            sets_by_dim[shape.dim].update(sets)
            start += len(nodes)

    blocks = []
    for shape, nodes, sets in parts:
        # Numbers are enough unless several sets tag one dimension.
        groups = {
            Group(number, f"{name}:{number}" if len(sets_by_dim[shape.dim]) > 1 else ""): rows
            for name, tags in sets.items()
            for number, rows in rows_by_value(tags).items()
        }
        blocks.append(Block(shape, nodes, groups))
    return Source(points, blocks, "vtk")
