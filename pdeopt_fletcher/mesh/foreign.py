"""The formats that meshio reads: DOLFIN XML, Exodus, legacy VTK, Medit and the like."""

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
from pdeopt_fletcher.mesh.cell_data import with_cell_data
from pdeopt_fletcher.mesh.contents import Neighbours, plain_text
from pdeopt_fletcher.mesh.omissions import refuse_constructs, refuse_losses
from pdeopt_fletcher.mesh.source import Block, Group, Source, normal_name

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
_ALWAYS_TEXT = ("avsucd", "mdpa", "nastran", "netgen", "obj", "permas", "su2", "tecplot", "tetgen")
_NASTRAN_INCLUDE = re.compile(r"^[ \t]*INCLUDE[ \t]*(['\"]?)(?P<name>(?<=')[^']+|.+)\1.*", re.IGNORECASE | re.MULTILINE)


def foreign_format(name: str, head: bytes) -> str | None:
    """Return the name of a file's format as meshio spells it, from its first bytes or else from its suffix."""
    if marked := next((kind for kind, mark in _MARKS.items() if re.match(mark, head)), None):
        return marked
    kind = next((kind for kind, suffixes in _SUFFIXES.items() if Path(name).suffix.lower() in suffixes.split()), None)
    # Gmsh's sections start with $, and so do Nastran's comments.
    if head.startswith(b"<") or (head.startswith(b"$") and (kind != "nastran" or head.startswith(b"$MeshFormat"))):
        return None
    return None if kind == "ansys" and not head.startswith(b"(") else kind


def parse_foreign(data: bytes, neighbours: Neighbours, kind: str) -> Source:
    """Parse the contents of a file, once unpacked, with meshio."""
    if kind == "dolfin-xml" and not re.search(rb"<mesh[\s>]", data[:4096].replace(b"\0", b"")):
        raise InputError(
            "it is DOLFIN XML without a mesh. Cell tags are read from NAME_physical_region.xml beside the mesh; "
            "for facet tags, use the Gmsh file that it came from, or XDMF"
        )
    if kind in _ALWAYS_TEXT:
        text = plain_text(data)
        if kind == "nastran":
            control, mark, bulk = text.partition("BEGIN BULK")
            text = control + mark + neighbours.expand(bulk, _NASTRAN_INCLUDE)
        data = text.encode()
    refuse_constructs(data, kind)
    with tempfile.TemporaryDirectory() as scratch:
        copy, result = _lay_out(Path(scratch), data, neighbours.path, kind), Path(scratch, "result")
        seconds = 5 + sum(file.stat().st_size for file in Path(scratch).iterdir()) // 200_000
        script = Path(__file__).with_name("meshio_child.py")
        command = [sys.executable, "-P", "-Xutf8", *map(str, (script, copy, kind, result, seconds))]
        finished = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        mesh = "it is truncated or damaged" if finished.returncode else pickle.loads(result.read_bytes())
    if isinstance(mesh, str):
        raise InputError(f"it is not a Gmsh or XDMF mesh, and cannot be read as {kind}: {mesh}")
    refuse_losses(data, kind, mesh, finished.stderr)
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
    if word not in _SHAPES or (name in _VTK_ONLY and kind != "vtk"):
        raise InputError(f"{name} cells are not supported in the format {kind}: remesh, or save it from Gmsh")
    return _SHAPES[word]


def _source(mesh: dict[str, Any], kind: str) -> Source:
    blocks, data, start = [], [], 0
    for k, (name, nodes) in enumerate(mesh["cells"]):
        if not len(nodes):
            continue
        # Named sets have no numbers of their own, and are counted in the file's order.
        # meshio counts the rows of FLAC3D's from the first block on.
        groups = {
            Group(number, normal_name(title)): members[k] - (start if kind == "flac3d" else 0)
            for number, (title, members) in enumerate(mesh["sets"].items(), start=1)
            if k < len(members) and len(members[k])
        }
        blocks.append(Block(_shape(name, kind), nodes.astype(np.int64), groups))
        data.append({title: arrays[k] for title, arrays in mesh["data"].items()})
        start += len(nodes)
    if not blocks:
        raise InputError(f"it is not a Gmsh or XDMF mesh, and read as {kind} it has no cells")
    return Source(mesh["points"], with_cell_data(blocks, data), "vtk")
