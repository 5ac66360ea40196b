"""Opening a mesh file, and telling its format and encoding from its first bytes."""

import codecs
import stat
from pathlib import Path

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.memory import free_memory
from pdeopt_fletcher.mesh.msh import parse_msh
from pdeopt_fletcher.mesh.source import Source
from pdeopt_fletcher.mesh.xdmf import parse_xdmf

# Parsing and checking take about this many times the size of the data.
_EXPANSION = 12

# UTF-32 comes first, as its mark starts with that of UTF-16.
_WIDE_STARTS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-16-le": (b"$\0", b"<\0"),
    "utf-16-be": (b"\0$", b"\0<"),
}
_LOOKALIKES = {
    b"\x89HDF": "it is an HDF5 file: give the .xdmf file that goes with it",
    b"\x1f\x8b": "it is compressed: unpack it first",
    b"PK\x03\x04": "it is a zip archive: unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer: run git lfs pull",
}


def _narrow(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 or UTF-32 into UTF-8."""
    for encoding, starts in _WIDE_STARTS.items():
        if data.startswith(starts):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def parse_file(path: Path) -> Source:
    """Parse a Gmsh or XDMF file, whatever its suffix."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a folder" if path.is_dir() else "it is not a regular file")
    budget = free_memory() // _EXPANSION
    if status.st_size > budget:
        raise InputError(f"the file has {status.st_size:,} bytes: the limit for the available memory is {budget:,}")
    with path.open("rb") as file:
        head = _narrow(file.read(4096)).lstrip()
    if head.startswith(b"$"):
        return parse_msh(_narrow(path.read_bytes()))
    if head.startswith(b"<"):
        return parse_xdmf(_narrow(path.read_bytes()), path.parent, budget)
    if not head:
        raise InputError("the file is empty")
    for start, advice in _LOOKALIKES.items():
        if head.startswith(start):
            raise InputError(advice)
    raise InputError(f"it is not a Gmsh or XDMF mesh: it starts with {repr(head[:20])[1:]}")
