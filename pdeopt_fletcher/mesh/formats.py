"""Opening a mesh file, and telling its format and encoding from its first bytes."""

import re
from pathlib import Path

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.memory import free_address_space, free_memory
from pdeopt_fletcher.mesh.abaqus import parse_abaqus
from pdeopt_fletcher.mesh.contents import Neighbours, contents, narrow
from pdeopt_fletcher.mesh.foreign import foreign_format, parse_foreign
from pdeopt_fletcher.mesh.msh import parse_msh
from pdeopt_fletcher.mesh.source import Source
from pdeopt_fletcher.mesh.vtu import parse_vtu
from pdeopt_fletcher.mesh.xdmf import parse_xdmf

# Parsing and checking take about this many times the size of the data.
_EXPANSION = 12

_LOOKALIKES = {
    b"\x89HDF": "it is an HDF5 file: give the .xdmf file that goes with it",
    b"PK\x03\x04": "it is a zip archive: unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer: run git lfs pull",
}


def parse_file(path: Path, points: np.ndarray | None = None) -> Source:
    """Parse a mesh file. `points` are those of the mesh, if this file holds its tags."""
    budget = min(free_memory(), free_address_space()) // _EXPANSION
    raw, path = contents(path, budget)
    head = narrow(raw[:4096]).lstrip()
    if not head:
        raise InputError("the file is empty")
    advice = next((advice for start, advice in _LOOKALIKES.items() if head.startswith(start)), None)
    neighbours = Neighbours(path, budget)
    if re.match(rb"(?s)(?=<).*<VTKFile[^>]*type", head):
        return parse_vtu(narrow(raw), neighbours)
    kind = foreign_format(path.name, head)
    if kind == "abaqus" and advice is None:
        return parse_abaqus(narrow(raw), neighbours)
    if kind and (advice is None or (kind in ("exodus", "med", "h5m") and head.startswith(b"\x89HDF"))):
        # An XML parser heeds the encoding by itself.
        return parse_foreign(raw if head.startswith(b"<") else narrow(raw), neighbours, kind)
    if head.startswith(b"$"):
        return parse_msh(narrow(raw))
    if head.startswith(b"<"):
        return parse_xdmf(narrow(raw), path.parent, budget, points)
    raise InputError(
        advice or f"it is not a Gmsh or XDMF mesh, and has no suffix of meshio's: it starts with {repr(head[:20])[1:]}"
    )
