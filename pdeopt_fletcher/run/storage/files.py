"""Writing files so that a reader finds the old contents or the new, never a part."""

import csv
import io
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors


def partial_path(path: Path) -> Path:
    """Return the name under which a file is written before it takes its place."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def removed_on_failure(partial: Path) -> Iterator[None]:
    """Give back the room of a file that could not be finished."""
    try:
        yield
    except (OSError, InputError):
        with suppress(OSError):
            partial.unlink()
        raise


def is_stream(path: Path) -> bool:
    """Tell whether a path is a device or a pipe, which must be written and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def require_writable(comm: MPI.Intracomm, path: Path) -> None:
    """Make the folder of a file, and raise `InputError` unless the file can be written. Collective."""
    with shared_errors(comm, f"cannot write {path}"):
        if comm.rank == 0 and not is_stream(path):
            if path.is_dir():
                raise InputError("it is a folder")
            require_folder(path.parent)


def require_folder(folder: Path) -> None:
    """Make a folder, and try a file in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def write_text(path: Path, text: str) -> None:
    """Replace a text file in one step."""
    if is_stream(path):
        path.write_text(text, encoding="utf-8")
        return
    path = path.resolve()
    partial = partial_path(path)
    with removed_on_failure(partial), partial.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Replace a CSV file in one step. Its columns are the rows' keys, in the order they first appear."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())
