"""Writing a field with DOLFINx's VTK writer, which misplaces small tensors and ignores failed writes."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from xml.parsers import expat

import numpy as np
from dolfinx import fem, io

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.fem.output.nodal import NodalField
from pdeopt_fletcher.mesh.periodic import cut_open


def write_vtk_sequence(path: Path, frames: Iterable[tuple[float, NodalField]], name: str) -> None:
    """Write a .pvd file with its parts for each time, and raise `InputError` unless all are whole. Collective."""
    file = mesh = None
    try:
        for index, (time, field) in enumerate(frames):
            mesh = mesh or cut_open(field.mesh)  # VTK gives a dof one place, so cells at a seam would span the box
            comm, functions = mesh.comm, list(_arrays(replace(field, mesh=mesh), name))
            file = file or io.VTKFile(comm, path, "w")
            with shared_errors(comm):
                file.write_function(functions, float(time))
                _require_whole(path.with_name(f"{path.stem}_p{comm.rank}_{index:06}.vtu"))
                if comm.rank == 0:
                    _require_whole(path.with_name(f"{path.stem}{index:06}.pvtu"))
    finally:
        del file  # which writes the .pvd file; after `close` it would write it again
    with shared_errors(comm):
        if comm.rank == 0:
            _require_whole(path)


def _arrays(field: NodalField, name: str) -> Iterator[fem.Function]:
    """Yield the field as VTK has them: a scalar, 3 or 3 × 3 components, or else a scalar for each component."""
    shape = field.shape
    if np.prod(shape) == 1:
        yield field.function(field.values.reshape(field.values.shape[:2]), name)
    elif len(shape) <= 2 and max(shape) <= 3:
        yield field.function(np.pad(field.values, [(0, 0), (0, 0), *((0, 3 - size) for size in shape)]), name)
    else:
        for index in np.ndindex(shape):
            yield field.function(field.values[:, :, *index], "_".join(map(str, [name, *index])))


def _require_whole(path: Path) -> None:
    with path.open("a+b") as file:
        file.seek(0)
        try:
            _Census().parser.ParseFile(file)
        except expat.ExpatError:
            # Writing on where DOLFINx failed raises the system's own error. Zeros might be compressed away.
            file.write(os.urandom(1 << 20))
            file.flush()
            os.fsync(file.fileno())
            raise InputError(f"{path.name} was cut short, as by a disk that was full for a moment") from None
        os.fsync(file.fileno())  # a network file system may report its errors only now


class _Census:
    """Parses a VTK file as a stream, and raises `ExpatError` if an array lacks numbers that the file declares."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = self._text
        self._points = self._cells = self._rows = self._missing = 0
        self._in_number = False

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "Piece":
            self._points, self._cells = (int(attributes.get(f"NumberOf{kind}", 0)) for kind in ("Points", "Cells"))
        elif tag in ("Points", "PointData"):
            self._rows = self._points
        elif tag in ("Cells", "CellData"):
            self._rows = self._cells
        elif tag == "DataArray":
            self._missing, self._in_number = self._rows * int(attributes.get("NumberOfComponents", 1)), False

    def _text(self, text: str) -> None:
        self._missing -= len(text.split()) - (self._in_number and not text[0].isspace())
        self._in_number = not text[-1].isspace()

    def _end(self, tag: str) -> None:
        if tag == "DataArray" and self._missing > 0:
            raise expat.ExpatError("an array is short")
