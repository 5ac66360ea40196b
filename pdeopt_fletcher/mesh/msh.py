"""Gmsh's MSH format, versions 2.2 and 4.1, as text or binary.

No library reads it as the package needs. Gmsh's own wants OpenGL libraries that clusters lack. meshio
allocates whatever a header declares, prints warnings, accepts some truncated files, and refuses a
byte-order mark or names in a legacy code page.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import shapes
from pdeopt_fletcher.mesh.source import Block, Group, Source, decode, normal_name, rows_by_value
from pdeopt_fletcher.mesh.streams import ArrayStream, BinaryStream, Stream, leading_run, parse_numbers

# Gmsh's element types and their node counts. Some are here only to be refused by name.
_TYPES_BY_SHAPE = {
    shapes.POINT: {15: 1},
    shapes.INTERVAL: {1: 2, 8: 3, 26: 4},
    shapes.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10},
    shapes.QUADRILATERAL: {3: 4, 16: 8, 10: 9, 36: 16},
    shapes.TETRAHEDRON: {4: 4, 11: 10, 29: 20},
    shapes.HEXAHEDRON: {5: 8, 17: 20, 12: 27, 92: 64},
    shapes.PRISM: {6: 6, 18: 15, 13: 18},
    shapes.PYRAMID: {7: 5, 19: 13, 14: 14},
}
ELEMENT_TYPES = {code: (shape, size) for shape, sizes in _TYPES_BY_SHAPE.items() for code, size in sizes.items()}

_BLANK = re.compile(rb"[\s\x1a]*")
_HEADING = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r)")
_NAME = re.compile(rb'\s*(\d)\s+(-?\d{1,18})\s+"?(.*?)"?\s*')

# An element type, its rows of node numbers, and the rows in each physical group by number.
type _Elements = tuple[int, np.ndarray, dict[int, np.ndarray]]


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and body of each section."""
    position = 0
    while (blank := _BLANK.match(data, position)) and blank.end() < len(data):
        heading = _HEADING.match(data, blank.end())
        if heading is None:
            found = decode(data[blank.end() : blank.end() + 30])
            raise InputError(f"the file is truncated or damaged: a section should start at {found!r}")
        name, closing = heading[1].decode(), b"$End" + heading[1]
        end = data.find(closing, heading.end())
        if end < 0:
            raise InputError(f"the file is truncated: ${name} has no $End{name}")
        yield name, data[heading.end() : end]
        position = end + len(closing)


class _File:
    """The sections of a file, and how their numbers are stored."""

    def __init__(self, data: bytes) -> None:
        self.bodies: dict[str, bytes] = {}
        for name, body in _sections(data):
            if name in ("Nodes", "Elements") and name in self.bodies:
                raise InputError(f"the file has more than one ${name} section: save it again from Gmsh")
            if name in ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements"):
                self.bodies[name] = body
            elif name == "PartitionedEntities":
                raise InputError("the mesh is partitioned: save it from Gmsh in one piece")
            elif name == "NOD":
                raise InputError("MSH version 1 is not supported: save the mesh as version 4.1 or 2.2")
        header = re.match(rb"\s*(\d+\.?\d*)\s+([01])\s+([48])\s*(.*)", self.body("MeshFormat"), re.DOTALL)
        if header is None:
            raise InputError("$MeshFormat is damaged: it should read like '4.1 0 8'")
        version = header[1].decode()
        if float(version) not in (2.0, 2.1, 2.2, 4.1):
            raise InputError(f"MSH version {version} is not supported: save the mesh as version 4.1 or 2.2")
        self.legacy = float(version) < 4
        self.binary = header[2] == b"1"
        self._size = int(header[3])
        # A binary file stores the integer 1 here to show its byte order.
        self._order = "<" if header[4].startswith(b"\x01") else ">"

    def body(self, name: str) -> bytes:
        if name not in self.bodies:
            raise InputError(f"the file has no ${name} section: it is truncated, or was saved before meshing")
        return self.bodies[name]

    def stream(self, name: str, dtype: type, start: int = 0) -> Stream:
        where, body = f"${name}", self.body(name)[start:]
        if self.binary:
            return BinaryStream(where, body, self._order, self._size)
        return ArrayStream(where, parse_numbers(body, dtype, where))

    def counted_stream(self, name: str, dtype: type) -> tuple[int, Stream]:
        """Open a section of version 2, whose count is text even in a binary file."""
        line = re.match(rb"\s*(\d{1,30})[ \t]*(?:\r\n|\n|\r)", self.body(name))
        if line is None:
            raise InputError(f"${name} is damaged: it should start with a count")
        stream = self.stream(name, dtype, line.end())
        return stream.require(int(line[1]), name.lower()), stream


def _element_type(code: int) -> tuple[shapes.Shape, int]:
    if code not in ELEMENT_TYPES:
        raise InputError(f"Gmsh element type {code} is not supported: use complete elements of order 1 to 3")
    return ELEMENT_TYPES[code]


def _names(file: _File) -> dict[tuple[int, int], str]:
    """Return the name of each physical group, by dimension and number."""
    lines = [line for line in file.bodies.get("PhysicalNames", b"").splitlines() if line.strip()]
    names = {}
    for line in lines[1:]:
        match = _NAME.fullmatch(line)
        if match is None:
            raise InputError(f"$PhysicalNames is damaged at {decode(line[:60])!r}")
        names[int(match[1]), abs(int(match[2]))] = normal_name(decode(match[3]))
    return names


def _nodes_2(file: _File) -> tuple[np.ndarray, np.ndarray]:
    count, stream = file.counted_stream("Nodes", float)
    nodes = stream.numbered_points(count)
    stream.finish()
    return nodes


def _run_2(stream: Stream, binary: bool) -> tuple[int, int, np.ndarray]:
    """Read elements that share a layout: their type, their tag count, and rows of tags and nodes."""
    values = stream.rest("int")
    if len(values) < 3:
        raise stream.shortfall()
    # Text has "number type tags" on each row. Binary has "type rows tags" before some rows of "number".
    first, second, tags = values[:3].tolist()
    code = first if binary else second
    width = stream.require(tags, "tags") + _element_type(code)[1]
    if binary and second != 1:
        stream.skip("int", 3)
        rows = stream.take("int", second * (1 + width)).reshape(second, 1 + width)
    else:
        rows = leading_run(values, 4 + width, [0, 1, 2]) if binary else leading_run(values, 3 + width, [1, 2])
        stream.skip("int", rows.size)
    if not len(rows):
        raise stream.shortfall()
    return code, tags, rows[:, -width:]


def _elements_2(file: _File) -> Iterator[_Elements]:
    count, stream = file.counted_stream("Elements", int)
    nodes, physical = defaultdict(list), defaultdict(list)
    while count > 0:
        code, tags, rows = _run_2(stream, file.binary)
        nodes[code].append(rows[:, tags:])
        physical[code].append(rows[:, 0] if tags else np.zeros(len(rows), dtype=int))
        count -= len(rows)
    if count < 0:
        raise InputError("$Elements holds more than it declares: the file is damaged")
    stream.finish()
    for code in nodes:
        groups = rows_by_value(np.abs(np.concatenate(physical[code])))
        groups.pop(0, None)  # Zero stands for no group.
        yield code, np.concatenate(nodes[code]), groups


def _entities_4(file: _File) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each geometric entity, by dimension and number."""
    if "Entities" not in file.bodies:
        return {}
    stream = file.stream("Entities", float)
    physical = {}
    for dim, count in enumerate(stream.take("size", 4).tolist()):
        for _ in range(stream.require(count, "entities")):
            number = stream.one("int")
            stream.take("real", 6 if dim else 3)
            # The sign of a group's number only gives an orientation.
            physical[dim, number] = np.abs(stream.take("int", stream.one("size"))).tolist()
            if dim:
                stream.take("int", stream.one("size"))
    stream.finish()
    return physical


def _blocks_4(stream: Stream, things: str) -> Iterator[tuple[int, int, int, int]]:
    """Yield the header of each block, whose contents the caller reads, then check the total."""
    blocks, total = stream.take("size", 4).tolist()[:2]
    stream.require(total, things)
    for _ in range(stream.require(blocks, "blocks")):
        dim, entity, kind = stream.take("int", 3).tolist()
        count = stream.require(stream.one("size"), things)
        if not 0 <= dim <= 3:
            raise InputError(f"{stream.where} is damaged: it has a block of dimension {dim}")
        total -= count
        yield dim, entity, kind, count
    if total > 0:
        raise stream.shortfall()
    stream.finish()


def _nodes_4(file: _File) -> tuple[np.ndarray, np.ndarray]:
    stream = file.stream("Nodes", float)
    numbers, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for dim, _, parametric, count in _blocks_4(stream, "nodes"):
        width = 3 + dim if parametric else 3
        numbers.append(stream.take("size", count))
        points.append(stream.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(file: _File) -> Iterator[_Elements]:
    physical = _entities_4(file)
    stream = file.stream("Elements", int)
    for dim, entity, code, count in _blocks_4(stream, "elements"):
        width = 1 + _element_type(code)[1]
        rows = stream.take("size", count * width).reshape(count, width)
        yield code, rows[:, 1:], dict.fromkeys(physical.get((dim, entity), []), np.arange(count))


def parse_msh(data: bytes) -> Source:
    """Parse a Gmsh file whose text is in UTF-8 or a code page, with no byte-order mark."""
    file = _File(data)
    names = _names(file)
    numbers, points = _nodes_2(file) if file.legacy else _nodes_4(file)
    # Node numbers may have gaps of any size, so they are searched rather than used as indices.
    distinct, first = np.unique(numbers, return_index=True)
    if len(distinct) < len(numbers):
        raise InputError(f"$Nodes defines node {np.delete(numbers, first)[0]} twice")
    if not len(numbers):
        raise InputError("the file has no nodes: it was saved before meshing")

    blocks = []
    for code, nodes, members in _elements_2(file) if file.legacy else _elements_4(file):
        indices = np.searchsorted(distinct, nodes).clip(max=len(distinct) - 1)
        missing = nodes[distinct[indices] != nodes]
        if len(missing):
            raise InputError(f"an element uses node {missing[0]}, which $Nodes does not define")
        shape = ELEMENT_TYPES[code][0]
        groups = {Group(tag, names.get((shape.dim, tag), "")): rows for tag, rows in members.items()}
        blocks.append(Block(shape, indices, groups))
    declared = defaultdict(list)
    for (dim, number), name in names.items():
        declared[dim].append(Group(number, name))
    return Source(points[first], blocks, "gmsh", declared)
