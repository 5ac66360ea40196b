"""The formats that meshio reads: DOLFIN XML, Exodus, VTK, Abaqus, Medit and the like."""

import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import shapes
from pdeopt_fletcher.mesh.source import Block, Group, Source, decode, normal_name, rows_by_value, tag_values

_SUFFIXES = {
    "abaqus": ".inp",
    "ansys": ".msh",
    "avsucd": ".avs",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "flac3d": ".f3grid",
    "h5m": ".h5m",
    "mdpa": ".mdpa",
    "med": ".med",
    "medit": ".mesh .meshb",
    "nastran": ".bdf .fem .nas",
    "netgen": ".vol",
    "obj": ".obj",
    "off": ".off",
    "permas": ".post .dato",
    "ply": ".ply",
    "stl": ".stl",
    "su2": ".su2",
    "tecplot": ".dat .tec",
    "tetgen": ".ele .node",
    "ugrid": ".ugrid",
    "vtk": ".vtk",
}
_MARKS = {
    "dolfin-xml": rb"(?s)(?=<).*<dolfin\b",
    "vtu": rb"(?s)(?=<).*<VTKFile[^>]*type=.UnstructuredGrid",
    "vtk": rb"# vtk DataFile",
    "exodus": rb"CDF[\x01\x02\x05]",
}
_SHAPES = {
    "vertex": shapes.POINT,
    "line": shapes.INTERVAL,
    "curve": shapes.INTERVAL,
    "triangle": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL,
    "quadrilateral": shapes.QUADRILATERAL,
    "tetra": shapes.TETRAHEDRON,
    "tetrahedron": shapes.TETRAHEDRON,
    "hexahedron": shapes.HEXAHEDRON,
    "wedge": shapes.PRISM,
    "pyramid": shapes.PYRAMID,
}
# Formats disagree on the order of these elements' nodes, and meshio passes on what it finds.
_VTK_ONLY = ("hexahedron27", "line4", "triangle10", "quad16", "tetra20")
_ALWAYS_TEXT = ("abaqus", "avsucd", "mdpa", "nastran", "netgen", "obj", "permas", "su2", "tecplot", "tetgen")
_NO_TAGS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")


def foreign_format(name: str, head: bytes) -> str | None:
    """Return meshio's name for the format of a file, from its first bytes or else from its suffix."""
    if marked := next((kind for kind, mark in _MARKS.items() if re.match(mark, head)), None):
        return marked
    kind = next((kind for kind, suffixes in _SUFFIXES.items() if Path(name).suffix.lower() in suffixes.split()), None)
    # Gmsh's sections start with $, and so do Nastran's comments.
    if head.startswith(b"<") or (head.startswith(b"$") and (kind != "nastran" or head.startswith(b"$MeshFormat"))):
        return None
    return None if kind == "ansys" and not head.startswith(b"(") else kind


def parse_foreign(data: bytes, path: Path, kind: str) -> Source:
    """Parse the contents of a file, once unpacked, with meshio."""
    if kind == "dolfin-xml" and not re.search(rb"<mesh[\s>]", data[:4096].replace(b"\0", b"")):
        raise InputError(
            "it is DOLFIN XML without a mesh. Cell tags are read from NAME_physical_region.xml beside the mesh; "
            "for facet tags, use the Gmsh file that it came from, or XDMF"
        )
    if kind in _ALWAYS_TEXT:
        data = decode(data).encode()
    with tempfile.TemporaryDirectory() as scratch:
        copy, result = _lay_out(Path(scratch), data, path, kind), Path(scratch, "result")
        seconds = 5 + sum(file.stat().st_size for file in Path(scratch).iterdir()) // 200_000
        script = Path(__file__).with_name("meshio_child.py")
        command = [sys.executable, "-P", "-Xutf8", *map(str, (script, copy, kind, result, seconds))]
        # Abaqus files include others by relative paths.
        finished = subprocess.run(command, cwd=path.parent, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        mesh = "it is truncated or damaged" if finished.returncode else pickle.loads(result.read_bytes())
    if isinstance(mesh, str):
        raise InputError(f"it is not a Gmsh or XDMF mesh, and cannot be read as {kind}: {mesh}")
    # meshio does not check this count.
    declared = re.search(rb"NELEM=\s*(\d+)", data) if kind == "su2" else None
    if declared and sum(len(nodes) for _, nodes in mesh["cells"]) < int(declared[1]):
        raise InputError("the file is truncated: it has fewer elements than NELEM declares")
    return _source(mesh, kind)


def _lay_out(scratch: Path, data: bytes, path: Path, kind: str) -> Path:
    """Put the file in a folder with just the neighbours that belong to it.

    Beside DOLFIN XML, meshio would take the facet tags for cell tags, and fail.
    """
    copy = scratch / (".".join(["mesh", *path.name.lower().split(".")[1:]]))
    neighbours = {}
    if kind == "dolfin-xml":
        copy, neighbours = scratch / "mesh.xml", {"mesh_region.xml": f"{path.stem}_physical_region.xml"}
    elif kind == "tetgen":
        neighbours = {copy.with_suffix(suffix).name: path.stem + suffix for suffix in (".ele", ".node")}
    for name, original in neighbours.items():
        if name != copy.name and path.with_name(original).is_file():
            (scratch / name).symlink_to(path.with_name(original).absolute())
    copy.write_bytes(data)
    return copy


def _shape(name: str, kind: str) -> shapes.Shape:
    word = name.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if word not in _SHAPES or (name in _VTK_ONLY and kind not in ("vtk", "vtu")):
        raise InputError(f"{name} cells are not supported in the format {kind}: remesh, or save it from Gmsh")
    return _SHAPES[word]


def _source(mesh: dict[str, Any], kind: str) -> Source:
    points = mesh["points"]
    if not any(len(nodes) for _, nodes in mesh["cells"]):
        raise InputError(f"it is not a Gmsh or XDMF mesh, and read as {kind} it has no cells")
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError("its points should have 1 to 3 coordinates")
    numbered = {}
    for name, arrays in mesh["data"].items():
        tags = [tag_values(values, len(nodes)) for values, (_, nodes) in zip(arrays, mesh["cells"], strict=True)]
        if name not in _NO_TAGS and all(values is not None for values in tags):
            numbered[normal_name(name)] = tags
    blocks = []
    for k, (name, nodes) in enumerate(mesh["cells"]):
        if not len(nodes):
            continue
        if nodes.ndim != 2 or not 0 <= nodes.min() <= nodes.max() < len(points):
            raise InputError(f"an element uses a point that is not among the file's {len(points)}")
        groups = {
            Group(number, f"{title}:{number}" if len(numbered) > 1 else ""): rows
            for title, tags in numbered.items()
            for number, rows in rows_by_value(np.asarray(tags[k])).items()
        }
        # Named sets have no numbers of their own, and are counted in the file's order.
        for number, (title, members) in enumerate(mesh["sets"].items(), start=1):
            if k < len(members) and len(members[k]):
                groups[Group(number, normal_name(title))] = members[k]
        blocks.append(Block(_shape(name, kind), nodes.astype(np.int64), groups))
    return Source(points, blocks, "vtk")
