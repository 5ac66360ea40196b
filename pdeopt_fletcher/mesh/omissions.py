"""What meshio's readers would drop or misread without an error."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.source import decode

# Of what these start, meshio keeps the first or the last.
_ONLY_ONE = {
    "dolfin-xml": rb"(<mesh)[\s>]",
    "mdpa": rb"^[ \t]*(Begin Nodes)",
    "medit": rb"^[ \t]*(Vertices)\s",
    "nastran": rb"^[ \t]*(BEGIN)\s",
    "netgen": rb"^[ \t]*(points)\s",
    "off": rb"^[ \t]*(OFF)\s",
    "permas": rb"^(\$COOR)",
    "su2": rb"^[ \t]*(NPOIN)\s*=",
    "vtk": rb"^[ \t]*(POINTS) +\d+ +[a-z]",
}
_DECLARED_CELLS = {
    "dolfin-xml": rb"<cells\s+size=.(\d+)",
    "su2": rb"NELEM=\s*(\d+)",
    "vtk": rb"(?m)^CELL_TYPES +(\d+)",
}
# The cell types that meshio skips in VTK 5.1, with their dimensions.
_SKIPPED = {2: ("poly-vertex", 0), 4: ("poly-line", 1), 6: ("triangle strip", 2), 11: ("voxel", 3)}
_DIMENSIONS = {"vertex": 0, "line": 1, "curve": 1, "triangle": 2, "quad": 2}
# The starts of Nastran's element cards by dimension, and the spellings that meshio reads.
_CARDS = {
    1: rb"CBAR|CBEAM|CBEND|CROD|CONROD|CTUBE",
    2: rb"CTRI|CTRAX|CQUAD|CSHEAR|CPLST",
    3: rb"CTETRA|CPYRA|CPENTA|CHEXA|=",
}
_CARDS_READ = (
    b"CBAR CBEAM CROD CTRIAR CTRIA3 CTRAX6 CTRIAX6 CTRIA6 CQUADR CSHEAR CQUAD4 CQUAD8 CQUAD9 "
    b"CTETRA CPYRAM CPYRA CPENTA CHEXA"
)
# Field 3 names a point's coordinate system, in the free, small and large format.
_LOCAL_POINT = (
    rb"(?m)^(?:(?:GRID\*?|GRDSET) *,[^,\n]*, *|(?:GRID  |GRDSET)  [^,\n]{8} {0,7}|GRID\*   [^,\n]{16} {0,15})[1-9]"
)


def _nastran(data: bytes) -> str | None:
    # meshio writes tags into that field, but defines no system.
    local = re.search(rb"(?im)^CORD[123]", data) and re.search(_LOCAL_POINT, data)
    return "GRID points in a local coordinate system (CORD)" if local else None


def _tecplot(data: bytes) -> str | None:
    # A zone's header ends at the first line of numbers.
    headers = re.findall(rb"(?ms)^[ \t]*ZONE\b.*?(?=^[ \t]*[-+.\d]|\Z)", data.upper())
    kinds = [rb"LINESEG", rb"TRIANGLE|QUADRILATERAL", rb"TETRAHEDRON|BRICK"]
    dims = [next((k for k, kind in enumerate(kinds) if re.search(kind, header)), len(kinds)) for header in headers]
    # Later zones may be boundaries, or the same cells with other values.
    for header, dim in zip(headers[1:], dims[1:], strict=True):
        if dim >= dims[0] and not (b"CONNECTIVITYSHAREZONE" in header and b"VARSHARELIST" in header):
            return f"a mesh in {len(headers)} of ZONE"
    return None


def _mdpa(data: bytes) -> str | None:
    nodes = data.partition(b"Begin Nodes")[2].partition(b"End Nodes")[0]
    numbers = np.array(re.findall(rb"(?m)^[ \t]*(\d+)", nodes), dtype=int)
    return None if np.array_equal(numbers, 1 + np.arange(len(numbers))) else "nodes that are not numbered 1, 2, 3, …"


_CONSTRUCTS: dict[str, Callable[[bytes], str | None]] = {"mdpa": _mdpa, "nastran": _nastran, "tecplot": _tecplot}


def refuse_constructs(data: bytes, kind: str) -> None:
    """Refuse a file of which meshio would read only a part."""
    starts = re.findall(_ONLY_ONE[kind], data, re.IGNORECASE | re.MULTILINE) if kind in _ONLY_ONE else []
    construct = _CONSTRUCTS[kind](data) if kind in _CONSTRUCTS else None
    if len(starts) > 1:
        construct = f"a mesh in {len(starts)} sections that start with {decode(starts[0])}"
    if construct:
        raise InputError(f"it has {construct}, which cannot be read in the format {kind}: save it as Gmsh, XDMF or VTU")


def _skipped(data: bytes, kind: str, warnings: bytes) -> list[tuple[str, int]]:
    """Return the name and the dimension of each type of element that meshio has passed over."""
    if kind == "nastran":
        bulk = data.partition(b"BEGIN BULK")[2].partition(b"\nENDDATA")[0]
        return [
            (decode(card), dim)
            for dim, starts in _CARDS.items()
            for card in sorted(set(re.findall(rb"(?im)^(?:%b)\w*\*?" % starts, bulk)) - set(_CARDS_READ.split()))
        ]
    codes = map(int, re.findall(rb"handle\s+\(type\s+(\d+)", warnings))
    return [_SKIPPED.get(code, (f"type {code}", 3)) for code in codes]


def refuse_losses(data: bytes, kind: str, mesh: dict[str, Any], warnings: bytes) -> None:
    """Refuse what meshio has read if cells are missing from it."""
    skipped = _skipped(data, kind, warnings)
    names = [name.lower() for name, _ in mesh["cells"]]
    top = max((next((dim for word, dim in _DIMENSIONS.items() if word in name), 3) for name in names), default=0)
    for name, dim in skipped:
        # Facets matter only for their tags.
        if dim >= top - bool(mesh["data"]):
            raise InputError(f"{name} cells are not supported in the format {kind}: save it as Gmsh or VTU")
    declared = re.search(_DECLARED_CELLS[kind], data) if kind in _DECLARED_CELLS and not skipped else None
    # For DOLFIN XML, meshio allocates what is declared.
    listed = len(re.findall(rb"<(?:triangle|tetrahedron)\s", data)) if kind == "dolfin-xml" else None
    if declared and (sum(len(nodes) for _, nodes in mesh["cells"]) if listed is None else listed) < int(declared[1]):
        raise InputError(f"the file is truncated: it has fewer elements than the {int(declared[1]):,} that it declares")
