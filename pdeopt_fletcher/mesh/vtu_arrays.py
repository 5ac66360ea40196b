"""The arrays of VTK's XML files: as text, in base64 or appended raw, and compressed or not."""

import binascii
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.contents import Neighbours, count_in, parse_xml
from pdeopt_fletcher.mesh.streams import parse_numbers

_TYPES = {f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)} | {"Float32", "Float64"}
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def is_numeric(array: Element) -> bool:
    """Tell whether an array holds numbers, and not strings or bits."""
    return array.get("type") in _TYPES


def _from_base64(text: bytes) -> bytes:
    # A header may be encoded apart from its data, and then has padding of its own.
    return b"".join(binascii.a2b_base64(run + b"==") for run in text.split(b"=") if run.strip())


class VtkFile:
    """An XML file of VTK's.

    Attributes:
        root: Its <VTKFile>.
    """

    def __init__(self, data: bytes, neighbours: Neighbours) -> None:
        self._neighbours = neighbours
        self._appended = memoryview(b"")
        # Raw bytes are not XML.
        if start := re.search(rb"(<AppendedData[^>]*>)\s*_", data):
            end = data.rfind(b"</AppendedData>")
            if end < start.end():
                raise InputError("the file is truncated: <AppendedData> does not end")
            self._appended = memoryview(data)[start.end() : end]
            data = data[: start.end(1)] + data[end:]
        self.root = parse_xml(data)
        self._raw = self.root.find("AppendedData[@encoding='raw']") is not None
        self._order = {"BigEndian": ">", "LittleEndian": "<"}.get(self.root.get("byte_order", ""), "=")
        offsets = sorted({count_in(array, "offset") for array in self.root.iterfind(".//*[@format='appended']")})
        self._ends = dict(zip(offsets, [*offsets[1:], len(self._appended)], strict=False))

    def load(self, array: Element) -> np.ndarray:
        """Return the numbers of a <DataArray> in one row."""
        where = f"the <DataArray> {array.get('Name', 'of points')}"
        dtype, storage = self._dtype(array.get("type", "")), array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if storage == "ascii":
            values = parse_numbers(text, float, where)
            return values.astype(dtype) if dtype.kind == "f" else values
        if storage not in ("binary", "appended"):
            raise InputError(f"{where} has the unknown format {storage!r}")
        if storage == "appended":
            offset = count_in(array, "offset")
            text = bytes(self._appended[offset : self._ends[offset]])
        try:
            data = text if storage == "appended" and self._raw else _from_base64(text)
            return np.frombuffer(self._unpack(data, where), dtype)
        except InputError:
            raise
        except (ValueError, EOFError, OverflowError, zlib.error, lzma.LZMAError):
            raise InputError(f"{where} is truncated or damaged") from None

    def _dtype(self, name: str) -> np.dtype:
        if name not in _TYPES:
            raise InputError(f"an array has the type {name!r}, and should hold numbers")
        return np.dtype(self._order + np.dtype(name.lower()).char)

    def _unpack(self, data: bytes, where: str) -> bytes:
        header, compressor = self._dtype(self.root.get("header_type", "UInt32")), self.root.get("compressor")
        count = int(np.frombuffer(data, header, 1)[0])
        if not compressor:
            return data[header.itemsize : header.itemsize + count]
        if compressor not in _UNPACKERS:
            raise InputError(f"{compressor} is not supported: save the file with zlib, LZMA or no compression")
        # The header counts the blocks, then has the size of a whole one, that of the last, and each one's packed size.
        _, whole, last, *sizes = np.frombuffer(data, header, 3 + count).tolist()
        self._neighbours.spend(whole * max(count - 1, 0) + (last or whole), where)
        blocks, start = [], (3 + count) * header.itemsize
        for size in sizes:
            unpacker = _UNPACKERS[compressor]()
            blocks.append(unpacker.decompress(data[start : start + size], max(whole, last) + 1))
            if not unpacker.eof:
                raise EOFError
            start += size
        return b"".join(blocks)
