"""Keeping two runs out of one folder or checkpoint, by a lock that the system drops when its process ends."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.run.storage.files import require_folder


@contextmanager
def locked(comm: MPI.Intracomm, lock: Path, context: str) -> Iterator[None]:
    """Hold a lock file on rank 0, and make its folder if need be. Collective.

    Raises:
        InputError: Another run holds it, or the folder cannot be written. `context` starts the message.
    """
    with ExitStack() as stack:
        with shared_errors(comm, context):
            if comm.rank == 0:
                require_folder(lock.parent)
                stack.enter_context(_held(lock.absolute()))
        yield


@contextmanager
def _held(lock: Path) -> Iterator[None]:
    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError("another run is using it. Wait for that run, or choose another name") from None
            except OSError:
                pass  # some cluster file systems have no locks
            if not _still_named(file.fileno(), lock):
                continue  # its last holder removed it after we opened it
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()
            return


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
