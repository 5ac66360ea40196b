"""Checkpoints: one file, replaced in one step, that any number of ranks can read.

Format 1, little-endian: the 8 bytes of `_MAGIC`; the format version, the header's length and its CRC-32
as three uint64; the header as JSON; then records of an int64 key and a float64 value. The header holds the
number of records, the sum of all their 64-bit words, the problem's fingerprint and the solver's state.

Format 2 has further vectors, whose number is `extras` in the header. The records of each follow those of x,
and are as many. A checkpoint without any is written in format 1.
"""

import fcntl
import json
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Structure, define_layouts
from pdeopt_fletcher.core.parallel import anywhere, shared_errors
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.run.protocol import UserProblem
from pdeopt_fletcher.run.storage.files import is_stream, partial_path, removed_on_failure
from pdeopt_fletcher.run.storage.fingerprint import Fingerprint
from pdeopt_fletcher.run.storage.locks import locked

FORMAT_VERSION = 2
FILE_NAME = "checkpoint"  # in an output folder

_MAGIC = b"PDEOPTCK"
_PREAMBLE = struct.Struct("<8sQQQ")
_RECORD = np.dtype([("key", "<i8"), ("value", "<f8")])
_CHUNK = 1 << 18  # records read at a time
_BOUND_RULES = 2  # under the first, a node took the bound of any one of its cells


class Checkpoints:
    """Writes and reads the checkpoints of one problem. Its methods are collective."""

    def __init__(self, workspace: Workspace, problem: UserProblem, structure: Structure) -> None:
        self._comm, self._problem = workspace.comm, problem
        self._fingerprint = Fingerprint(workspace, problem, structure)

    def write(self, path: Path, x: PETSc.Vec, state: dict[str, Any], extras: Sequence[np.ndarray] = ()) -> None:
        """Save an iterate with the solver's state, and with further vectors that are laid out like it."""
        comm = self._comm
        fingerprint = self._fingerprint.at(x.array_r)
        # x goes last, as the problem is left with what it exports.
        *others, first = (np.rec.fromarrays(self._problem.export(each), dtype=_RECORD) for each in (*extras, x.array_r))
        sections = [first, *others]
        parts = comm.allgather((len(first), sum(map(_checksum, sections))))
        length = sum(count for count, _ in parts)
        header: dict[str, Any] = {
            "records": length * len(sections),
            "checksum": sum(checksum for _, checksum in parts) % 2**64,
            "sizes": self._fingerprint.sizes,
            "ranks": comm.size,
            "bounds": _BOUND_RULES,
            "fingerprint": fingerprint,
            "state": state,
        }
        if others:
            header["extras"] = len(others)
        text = comm.bcast(json.dumps(header).encode())
        head = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION if others else 1, len(text), zlib.crc32(text)) + text
        offset = len(head) + sum(count for count, _ in parts[: comm.rank]) * _RECORD.itemsize
        context, path = f"cannot write the checkpoint {path}", _target(path)
        partial = partial_path(path)
        with removed_on_failure(partial):
            with shared_errors(comm, context):
                if comm.rank == 0:
                    partial.write_bytes(head)
            with shared_errors(comm, context):
                for k, records in enumerate(sections):
                    _write_at(partial, offset + k * length * _RECORD.itemsize, np.asarray(records).view(np.uint8))
            with shared_errors(comm, context):
                if comm.rank == 0:
                    partial.replace(path)

    def read(self, path: Path) -> tuple[np.ndarray, dict[str, Any], list[np.ndarray]]:
        """Return the saved iterate, the solver's state and the further vectors. Vectors are their local parts."""
        context = f"cannot resume from {path}"
        with shared_errors(self._comm, context):
            path = _file_of(path)
            _require_regular(path)
            header, offset = _read_header(path)
            chunks = _chunks(path, offset, header["records"])
            if self._comm.rank == 0 and sum(map(_checksum, chunks)) % 2**64 != header["checksum"]:
                raise InputError("the file is damaged")
        extras = header.get("extras", 0)
        length = header["records"] // (1 + extras)

        def section(problem: UserProblem, k: int = 0) -> np.ndarray:
            start = offset + k * length * _RECORD.itemsize
            return problem.restore(lambda: ((chunk["key"], chunk["value"]) for chunk in _chunks(path, start, length)))

        x = section(self._problem)
        with_bounds = "bounds" in header or not self._problem.corrects_bounds()
        cause = self._mismatch(self._fingerprint, x, header, with_bounds)
        # Only the first release left out the rank count. Its quadrature and its unknowns have since been corrected.
        if cause and "ranks" not in header and (earlier := self._problem.as_first_released()):
            with Workspace(self._comm) as workspace:
                structure = earlier.structure()
                define_layouts(workspace, structure)
                cause = self._mismatch(
                    Fingerprint(workspace, earlier, structure), section(earlier), header, with_bounds
                )
        if cause:
            raise InputError(f"{context}: it belongs to another problem, {cause}")
        return x, header["state"], [section(self._problem, k + 1) for k in range(extras)]

    def _mismatch(
        self, fingerprint: Fingerprint, x: np.ndarray, header: dict[str, Any], with_bounds: bool
    ) -> str | None:
        """Say how the problem of a checkpoint differs from that of a fingerprint, if it does."""
        if header["sizes"] != fingerprint.sizes:
            sizes = (*header["sizes"], *self._fingerprint.sizes)
            return "with {} variables and {} constraints; this one has {} and {}".format(*sizes)
        whole = not anywhere(self._comm, np.isnan(x).any())
        if whole and fingerprint.matches(x, header["fingerprint"], with_bounds=with_bounds):
            return None
        cause = "of this size but with other forms, data or bounds"
        if (ranks := header.get("ranks", self._comm.size)) != self._comm.size:
            cause += (
                "; or the mesh's numbering depends on the rank count, as after a refinement, "
                f"and it must be resumed on {ranks} rank{'s' * (ranks > 1)}"
            )
        return cause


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


def _checksum(records: np.ndarray) -> int:
    return int(np.asarray(records).view("<u8").sum(dtype=np.uint64))


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    size = path.stat().st_size
    with path.open("rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if len(preamble) < _PREAMBLE.size or not preamble.startswith(_MAGIC):
            raise InputError("it is not a checkpoint")
        _, version, length, crc = _PREAMBLE.unpack(preamble)
        if not 1 <= version <= FORMAT_VERSION:
            raise InputError(f"it has format {version}, and this release reads up to format {FORMAT_VERSION}: upgrade")
        text = file.read(min(length, size))
    header = json.loads(text) if text and zlib.crc32(text) == crc else None
    if header is None or size != _PREAMBLE.size + length + header["records"] * _RECORD.itemsize:
        raise InputError("the file is truncated or damaged")
    return header, _PREAMBLE.size + length


def _chunks(path: Path, offset: int, count: int) -> Iterator[np.ndarray]:
    with path.open("rb") as file:
        file.seek(offset)
        for done in range(0, count, _CHUNK):
            yield np.frombuffer(file.read(min(_CHUNK, count - done) * _RECORD.itemsize), dtype=_RECORD)
