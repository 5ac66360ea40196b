"""The bytes of a file, whatever its packing and encoding, and those of the files that it names."""

import bz2
import codecs
import gzip
import lzma
import re
import stat
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import describe
from pdeopt_fletcher.mesh.source import decode

_MAX_DIGITS = 18  # which 64 bits hold

# UTF-32 comes first, as its mark starts with that of UTF-16.
_WIDE_STARTS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-16-le": (b"$\0", b"<\0"),
    "utf-16-be": (b"\0$", b"\0<"),
}
_PACKINGS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def narrow(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 or UTF-32 into UTF-8."""
    for encoding, starts in _WIDE_STARTS.items():
        if data.startswith(starts):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def contents(path: Path, budget: int) -> tuple[bytes, Path]:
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


def parse_xml(data: bytes) -> ElementTree.Element:
    """Parse XML that has no byte-order mark."""
    try:
        data = data.lstrip()
        # XML that declares no other encoding is read like any other text.
        declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)", data, re.IGNORECASE)
        return ElementTree.fromstring(data if declared else decode(data))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"the XML is truncated or damaged: {error}") from None


def count_in(element: ElementTree.Element, attribute: str, default: str = "") -> int:
    """Return an attribute that should be a count."""
    text = element.get(attribute, default).strip()
    if not text.isdecimal() or len(text) > _MAX_DIGITS:
        raise InputError(f"a <{element.tag}> has no valid {attribute}")
    return int(text)


def plain_text(data: bytes) -> str:
    """Decode text that has no byte-order mark, and end its lines with line feeds."""
    return decode(data).replace("\r\n", "\n").replace("\r", "\n")


class Neighbours:
    """Opens the files that a mesh file names.

    Attributes:
        path: The mesh file.
        budget: The bytes that may still be loaded.
    """

    def __init__(self, path: Path, budget: int) -> None:
        self.path = path
        self.budget = budget

    def spend(self, size: int, what: str) -> None:
        """Count some bytes against the budget."""
        if size > self.budget:
            raise InputError(f"{what} takes {size:,} bytes: the limit for the available memory is {self.budget:,}")
        self.budget -= size

    def load(self, name: str, beside: Path | None = None) -> tuple[bytes, Path]:
        """Return the bytes and the path of a file that is named from the mesh file's folder, or from another's."""
        spellings = (name, name.replace("\\", "/"))
        paths = [file.parent / spelling for file in (self.path, beside or self.path) for spelling in spellings]
        path = next(filter(Path.exists, paths), paths[0])
        try:
            data = narrow(contents(path, self.budget)[0])
        except (OSError, InputError) as error:
            raise InputError(f"it needs {path}: {describe(error)}") from None
        self.budget -= len(data)
        return data, path

    def expand(self, text: str, include: re.Pattern[str], within: tuple[Path, ...] = ()) -> str:
        """Replace each match by its group "keep", if it has one, and the text of the file in its group "name"."""

        def included(match: re.Match[str]) -> str:
            data, path = self.load(match["name"].strip().strip('"'), within[-1] if within else None)
            if path.resolve() in within:
                raise InputError(f"{path} includes itself")
            kept = match.groupdict().get("keep") or ""
            return f"{kept}\n{self.expand(plain_text(data), include, (*within, path.resolve()))}\n"

        return include.sub(included, text)
