"""Checkpoints: one file, replaced in one step, that any number of ranks can read.

Format 1, little-endian: the 8 bytes of `_MAGIC`; the format version, the header's length and its CRC-32
as three uint64; the header as JSON; then records of an int64 key and a float64 value. The header holds the
number of records, the sum of all their 64-bit words, the problem's fingerprint and the solver's state.
"""

import fcntl
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Structure
from pdeopt_fletcher.core.parallel import anywhere, shared_errors, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.run.protocol import UserProblem
from pdeopt_fletcher.run.storage.files import is_stream, partial_path, removed_on_failure
from pdeopt_fletcher.run.storage.locks import locked

FORMAT_VERSION = 1
FILE_NAME = "checkpoint"  # in an output folder

_MAGIC = b"PDEOPTCK"
_PREAMBLE = struct.Struct("<8sQQQ")
_RECORD = np.dtype([("key", "<i8"), ("value", "<f8")])
_CHUNK = 1 << 18  # records read at a time


class Checkpoints:
    """Writes and reads the checkpoints of one problem. Its methods are collective."""

    def __init__(self, workspace: Workspace, problem: UserProblem, structure: Structure) -> None:
        self._comm, self._problem, self._structure = workspace.comm, problem, structure
        self._x, self._c = workspace.vector(VARIABLES), workspace.vector(CONSTRAINTS)
        self._sizes = [self._x.getSize(), self._c.getSize()]

    def _fingerprint(self, x: np.ndarray) -> list[float]:
        """Return numbers that another mesh, form or datum would change, and another partition would not.

        They are taken beside x, where c is more than round-off even if it is linear and homogeneous.
        Their definition is part of the format.
        """
        self._x.array[:] = 0.98 * x
        self._x.array[: self._structure.constraints] *= 1.03
        self._problem.constraints_at(self._x, self._c)
        structure = self._structure
        bounds = []
        for bound in (structure.lower, structure.upper):
            finite = np.zeros(x.size, dtype=bool) if bound is None else np.isfinite(bound)
            bounds += [finite.sum(), 0.0 if bound is None else np.abs(bound[finite]).sum()]
        rows = 0 if structure.linear_rows is None else len(structure.linear_rows)
        return [self._problem.objective_at(self._x), self._c.norm(), rows, *sums(self._comm, *bounds)]

    def write(self, path: Path, x: PETSc.Vec, state: dict[str, Any]) -> None:
        """Save an iterate with the solver's state."""
        comm = self._comm
        fingerprint = self._fingerprint(x.array_r)
        records = np.rec.fromarrays(self._problem.export(x.array_r), dtype=_RECORD)
        parts = comm.allgather((len(records), _checksum(records)))
        header: dict[str, Any] = {
            "records": sum(count for count, _ in parts),
            "checksum": sum(checksum for _, checksum in parts) % 2**64,
            "sizes": self._sizes,
            "ranks": comm.size,
            "fingerprint": fingerprint,
            "state": state,
        }
        text = comm.bcast(json.dumps(header).encode())
        head = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(text), zlib.crc32(text)) + text
        offset = len(head) + sum(count for count, _ in parts[: comm.rank]) * _RECORD.itemsize
        context, path = f"cannot write the checkpoint {path}", _target(path)
        partial = partial_path(path)
        with removed_on_failure(partial):
            with shared_errors(comm, context):
                if comm.rank == 0:
                    partial.write_bytes(head)
            with shared_errors(comm, context):
                _write_at(partial, offset, np.asarray(records).view(np.uint8))
            with shared_errors(comm, context):
                if comm.rank == 0:
                    partial.replace(path)

    def read(self, path: Path) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the local part of the saved iterate, and the solver's state."""
        context = f"cannot resume from {path}"
        with shared_errors(self._comm, context):
            path = _file_of(path)
            _require_regular(path)
            header, offset = _read_header(path)
            if self._comm.rank == 0 and sum(map(_checksum, _chunks(path, offset))) % 2**64 != header["checksum"]:
                raise InputError("the file is damaged")
            if header["sizes"] != self._sizes:
                raise InputError(
                    "it belongs to another problem, with {} variables and {} constraints; "
                    "this one has {} and {}".format(*header["sizes"], *self._sizes)
                )
        x = self._problem.restore(lambda: ((chunk["key"], chunk["value"]) for chunk in _chunks(path, offset)))
        if anywhere(self._comm, np.isnan(x).any()) or not all(map(_agree, self._fingerprint(x), header["fingerprint"])):
            cause = "it belongs to another problem, of this size but with other forms, data or bounds"
            if (ranks := header.get("ranks", self._comm.size)) != self._comm.size:
                cause += (
                    "; or the mesh's numbering depends on the rank count, as after a refinement, "
                    f"and it must be resumed on {ranks} rank{'s' * (ranks > 1)}"
                )
            raise InputError(f"{context}: {cause}")
        return x, header["state"]


@contextmanager
def claim_file(comm: MPI.Intracomm, path: Path) -> Iterator[None]:
    """Check that a checkpoint can be written, and keep other runs from writing it. Collective."""
    context = f"cannot write the checkpoint {path}"
    with shared_errors(comm, context):
        _require_regular(path)
    path = _target(path)
    with locked(comm, path.with_name(f".{path.name}.lock"), context):
        yield


def is_present(comm: MPI.Intracomm, path: Path) -> bool:
    """Tell whether there is a checkpoint, sound or not, at a path or in an output folder. Collective."""
    present = False
    with shared_errors(comm, f"cannot resume from {path}"):
        present = _file_of(path).exists()
    return anywhere(comm, present)


def _file_of(path: Path) -> Path:
    return path / FILE_NAME if path.is_dir() else path


def _target(path: Path) -> Path:
    """Follow links, so that the file is replaced and the link stays."""
    return Path(os.path.realpath(path))


def _require_regular(path: Path) -> None:
    if path.is_dir():
        raise InputError("it is a folder")
    if is_stream(path):
        raise InputError("it is a pipe or a device, and a checkpoint must be a regular file")


def _write_at(path: Path, offset: int, data: np.ndarray) -> None:
    """Write one rank's part. MPI-IO would hide the system's error, and take a colon in the path for a prefix."""
    with path.open("r+b") as file:
        if data.size:
            with suppress(OSError):  # without a lock on its range, an NFS client may write back whole pages
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, data.size, offset)
        file.seek(offset)
        file.write(data.data)
        file.flush()
        os.fsync(file.fileno())


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-7) or not (math.isfinite(first) or math.isfinite(second))


def _checksum(records: np.ndarray) -> int:
    return int(np.asarray(records).view("<u8").sum(dtype=np.uint64))


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    size = path.stat().st_size
    with path.open("rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if len(preamble) < _PREAMBLE.size or not preamble.startswith(_MAGIC):
            raise InputError("it is not a checkpoint")
        _, version, length, crc = _PREAMBLE.unpack(preamble)
        if version != FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this release reads format {FORMAT_VERSION}: upgrade")
        text = file.read(min(length, size))
    header = json.loads(text) if text and zlib.crc32(text) == crc else None
    if header is None or size != _PREAMBLE.size + length + header["records"] * _RECORD.itemsize:
        raise InputError("the file is truncated or damaged")
    return header, _PREAMBLE.size + length


def _chunks(path: Path, offset: int) -> Iterator[np.ndarray]:
    with path.open("rb") as file:
        file.seek(offset)
        while data := file.read(_CHUNK * _RECORD.itemsize):
            yield np.frombuffer(data, dtype=_RECORD)
