"""Opening a mesh file, and telling its format and encoding from its first bytes."""

import bz2
import codecs
import gzip
import lzma
import stat
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.memory import free_address_space, free_memory
from pdeopt_fletcher.mesh.foreign import foreign_format, parse_foreign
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
_PACKINGS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_LOOKALIKES = {
    b"\x89HDF": "it is an HDF5 file: give the .xdmf file that goes with it",
    b"PK\x03\x04": "it is a zip archive: unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer: run git lfs pull",
}


def _narrow(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 or UTF-32 into UTF-8."""
    for encoding, starts in _WIDE_STARTS.items():
        if data.startswith(starts):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _contents(path: Path, budget: int) -> tuple[bytes, Path]:
    """Return a file's bytes and its path, both as they are once it is unpacked."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a folder" if path.is_dir() else "it is not a regular file")
    if status.st_size > budget:
        raise InputError(f"the file has {status.st_size:,} bytes: the limit for the available memory is {budget:,}")
    with path.open("rb") as file:
        head = file.read(8)
    unpack = next((opener for start, opener in _PACKINGS.items() if head.startswith(start)), None)
    if unpack is None:
        return path.read_bytes(), path
    data = bytearray()
    try:
        with unpack(path) as file:
            while len(data) <= budget and (chunk := file.read(1 << 20)):
                data += chunk
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"it is compressed, and truncated or damaged: {error}") from None
    if len(data) > budget:
        raise InputError(f"it unpacks to more than the limit for the available memory, which is {budget:,} bytes")
    return bytes(data), path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path


def parse_file(path: Path, points: np.ndarray | None = None) -> Source:
    """Parse a mesh file. `points` are those of the mesh, if this file holds its tags."""
    budget = min(free_memory(), free_address_space()) // _EXPANSION
    raw, path = _contents(path, budget)
    head = _narrow(raw[:4096]).lstrip()
    if not head:
        raise InputError("the file is empty")
    advice = next((advice for start, advice in _LOOKALIKES.items() if head.startswith(start)), None)
    kind = foreign_format(path.name, head)
    if kind and (advice is None or (kind in ("exodus", "med", "h5m") and head.startswith(b"\x89HDF"))):
        # An XML parser heeds the encoding by itself.
        return parse_foreign(raw if head.startswith(b"<") else _narrow(raw), path, kind)
    if head.startswith(b"$"):
        return parse_msh(_narrow(raw))
    if head.startswith(b"<"):
        return parse_xdmf(_narrow(raw), path.parent, budget, points)
    raise InputError(
        advice or f"it is not a Gmsh or XDMF mesh, and has no suffix of meshio's: it starts with {repr(head[:20])[1:]}"
    )
