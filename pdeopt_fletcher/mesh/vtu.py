"""VTK's unstructured grids in XML: .vtu with any number of pieces, and .pvtu.

meshio keeps only the last piece, skips cells that it does not know, and refuses the version that DOLFINx writes.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from xml.etree.ElementTree import Element

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import shapes
from pdeopt_fletcher.mesh.cell_data import with_cell_data
from pdeopt_fletcher.mesh.contents import Neighbours, count_in
from pdeopt_fletcher.mesh.pieces import join
from pdeopt_fletcher.mesh.source import Block, Source, rows_by_value
from pdeopt_fletcher.mesh.streams import integers
from pdeopt_fletcher.mesh.vtu_arrays import VtkFile, is_numeric

# VTK's cell types and their node counts, with 0 for any. Some are here only to be refused by name.
_TYPES_BY_SHAPE = {
    shapes.POINT: {1: 1, 2: 0},
    shapes.INTERVAL: {3: 2, 4: 0, 21: 3, 35: 4, 68: 0},
    shapes.TRIANGLE: {5: 3, 6: 0, 22: 6, 34: 7, 69: 0},
    shapes.QUADRILATERAL: {8: 4, 9: 4, 23: 8, 28: 9, 30: 6, 70: 0},
    shapes.TETRAHEDRON: {10: 4, 24: 10, 71: 0},
    shapes.HEXAHEDRON: {11: 8, 12: 8, 25: 20, 29: 27, 33: 24, 72: 0},
    shapes.PRISM: {13: 6, 26: 15, 31: 12, 32: 18, 73: 0},
    shapes.PYRAMID: {14: 5, 27: 13, 74: 0},
}
_TYPES = {code: (shape, size) for shape, sizes in _TYPES_BY_SHAPE.items() for code, size in sizes.items()}
_EMPTY = 0
# In poly-vertices, poly-lines and triangle strips, each run of nodes is a simplex.
_STRIPS = (2, 4, 6)
# Pixels and voxels number their corners along the axes.
_CORNERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_UNSUPPORTED = {7: "polygon", 42: "polyhedron"} | dict.fromkeys(range(75, 82), "Bézier")


def _pieces(file: VtkFile, neighbours: Neighbours) -> Iterator[tuple[VtkFile, Element]]:
    files: Iterator[VtkFile] = iter([file])
    if file.root.get("type") == "PUnstructuredGrid":
        names = [piece.get("Source", "") for piece in file.root.iterfind("*/Piece")]
        files = (VtkFile(neighbours.load(name)[0], neighbours) for name in names)
    for each in files:
        if (kind := each.root.get("type")) != "UnstructuredGrid":
            raise InputError(f"it is a VTK file of the type {kind}: give a .vtu or .pvtu file")
        yield from ((each, piece) for piece in each.root.iterfind("UnstructuredGrid/Piece"))


def _array(file: VtkFile, piece: Element, path: str, count: int | None = None) -> np.ndarray:
    if (array := piece.find(path)) is None:
        raise InputError(f"a <Piece> has no {path}")
    values = file.load(array)
    if count not in (None, len(values)):
        raise InputError(f"a <Piece> has {len(values):,} numbers in {path}, and should have {count:,}")
    return values


def _points(file: VtkFile, piece: Element) -> np.ndarray:
    count = count_in(piece, "NumberOfPoints")
    widths = [count_in(array, "NumberOfComponents") for array in piece.iterfind("Points/DataArray")] or [3]
    return _array(file, piece, "Points/DataArray", count * widths[0]).astype(float).reshape(count, widths[0])


def _blocks(file: VtkFile, piece: Element) -> Iterator[tuple[Block, dict[str, np.ndarray]]]:
    """Yield the cells of each type and size, with their data."""
    count = count_in(piece, "NumberOfCells")
    nodes, ends, types = (
        integers(_array(file, piece, f"Cells/DataArray[@Name='{name}']", length), name)
        for name, length in (("connectivity", None), ("offsets", count), ("types", count))
    )
    sizes = np.diff(ends, prepend=0)
    if sizes.min() < 0 or ends[-1] > len(nodes):
        raise InputError("the offsets of a <Piece> do not fit its connectivity: the file is truncated or damaged")
    data = {}
    for array in filter(is_numeric, piece.iterfind("CellData/DataArray")):
        name, values = array.get("Name", ""), file.load(array)
        if not len(values) or len(values) % count:
            raise InputError(f"a <Piece> has {len(values):,} numbers in {name!r} for {count:,} cells")
        data[name] = values.reshape(count, -1)
    for code, of_type in rows_by_value(types).items():
        if code == _EMPTY:
            continue
        if code not in _TYPES:
            raise InputError(f"{_UNSUPPORTED.get(code, 'these')} cells (VTK's type {code}) are not supported: remesh")
        shape, expected = _TYPES[code]
        for size, of_size in rows_by_value(sizes[of_type]).items():
            if size <= shape.dim or expected not in (0, size):
                raise InputError(f"a cell of VTK's type {code} ({shape.name}) has {size} nodes")
            cells = of_type[of_size]
            rows = nodes[ends[cells, None] - size + _CORNERS.get(code, np.arange(size))]
            if code in _STRIPS:
                rows = sliding_window_view(rows, shape.dim + 1, axis=1).reshape(-1, shape.dim + 1)
                cells = np.repeat(cells, size - shape.dim)
            yield Block(shape, rows), {name: values[cells] for name, values in data.items()}


def parse_vtu(data: bytes, neighbours: Neighbours) -> Source:
    """Parse a .vtu or .pvtu file that has no byte-order mark."""
    pieces, cell_data = {}, []
    for number, (file, piece) in enumerate(_pieces(VtkFile(data, neighbours), neighbours), start=1):
        if count_in(piece, "NumberOfCells"):
            blocks = list(_blocks(file, piece))
            pieces[f"piece {number}"] = Source(_points(file, piece), [block for block, _ in blocks], "vtk")
            cell_data += [arrays for _, arrays in blocks]
    if not pieces:
        raise InputError("the file has no cells")
    # Which arrays are tags is decided for all pieces at once.
    tagged = iter(with_cell_data([block for source in pieces.values() for block in source.blocks], cell_data))
    return join({name: replace(each, blocks=list(islice(tagged, len(each.blocks)))) for name, each in pieces.items()})
