"""Starting the libraries, choosing the command, and the exit code."""

import errno
import os
import sys
import time
import warnings

from pdeopt_fletcher.cli.launcher import is_spokesman, start_mpi
from pdeopt_fletcher.cli.petsc_arguments import split_arguments
from pdeopt_fletcher.core.errors import InputError, memory_shortage
from pdeopt_fletcher.core.stack import missing_libraries, unsupported_dolfinx

SUCCESS, NO_SUCCESS, BAD_INPUT = 0, 1, 2
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def main(arguments: list[str]) -> int:
    """Run the command line, and return the exit code."""
    # BLAS reads these when it is loaded. Its threads would compete with the ranks.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if explanation := missing_libraries() or start_mpi():
        return _refuse(explanation, is_spokesman())
    from mpi4py import MPI

    from pdeopt_fletcher.cli.abort import abort

    rank = MPI.COMM_WORLD.rank
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    own, for_petsc = split_arguments(arguments)
    try:
        import petsc4py

        petsc4py.init(["pdeopt_fletcher", "-no_signal_handler", *for_petsc])
        if explanation := unsupported_dolfinx():
            raise InputError(explanation)
        from pdeopt_fletcher.cli.commands import dispatch

        return SUCCESS if dispatch(own, for_petsc) else NO_SUCCESS
    except InputError as error:
        return _refuse(str(error), rank == 0)
    except KeyboardInterrupt:
        if rank == 0:
            print("Interrupted before there was an iterate to save.", file=sys.stderr, flush=True)
        if MPI.COMM_WORLD.size > 1:
            os._exit(NO_SUCCESS)  # the other ranks may be inside a collective call
        return NO_SUCCESS
    except BrokenPipeError:
        _discard_output()
        return NO_SUCCESS
    except Exception as error:
        shortage = _shortage(error)
        if MPI.COMM_WORLD.size == 1:
            if not shortage:
                raise
            return _refuse(shortage, True)
        if shortage:
            time.sleep(min(rank, 4))  # if all ranks have run short, the first ends the job before the others speak
            _refuse(f"on rank {rank}: {shortage}", True)
        else:
            sys.excepthook(*sys.exc_info())  # type: ignore[arg-type]
        abort(BAD_INPUT if shortage else NO_SUCCESS)  # or the others would wait for this rank for ever


def _shortage(error: Exception) -> str | None:
    """Word a lack of memory or of disk space, which can strike anywhere and is no bug."""
    if not (isinstance(error, OSError) and error.errno in _NO_ROOM):
        return memory_shortage(error)
    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()
    return f"cannot write {error.filename or 'a file'}: {error.strerror}"


def _discard_output() -> None:
    """Keep Python from failing again when it flushes the standard output at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _refuse(message: str, speaks: bool) -> int:
    if speaks:
        print(f"error: {message}", file=sys.stderr, flush=True)
    return BAD_INPUT
