"""Starting the libraries, choosing the command, and the exit code."""

import os
import sys
import time
import warnings

from pdeopt_fletcher.cli.launcher import launch_rank, start_mpi
from pdeopt_fletcher.cli.petsc_arguments import split_arguments
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.stack import missing_libraries

SUCCESS, NO_SUCCESS, BAD_INPUT = 0, 1, 2


def main(arguments: list[str]) -> int:
    """Run the command line, and return the exit code."""
    # BLAS reads these when it is loaded. Its threads would compete with the ranks.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if explanation := missing_libraries() or start_mpi():
        return _refuse(explanation, launch_rank())
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"  # type: ignore[assignment]
    own, for_petsc = split_arguments(arguments)
    try:
        import petsc4py

        petsc4py.init(["pdeopt_fletcher", "-no_signal_handler", *for_petsc])
        from pdeopt_fletcher.cli.commands import dispatch

        return SUCCESS if dispatch(own, for_petsc) else NO_SUCCESS
    except InputError as error:
        return _refuse(str(error), rank)
    except KeyboardInterrupt:
        if rank == 0:
            print("Interrupted before there was an iterate to save.", file=sys.stderr, flush=True)
        if MPI.COMM_WORLD.size > 1:
            os._exit(NO_SUCCESS)  # the other ranks may be inside a collective call
        return NO_SUCCESS
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NO_SUCCESS
    except Exception:
        if MPI.COMM_WORLD.size == 1:
            raise
        sys.excepthook(*sys.exc_info())  # type: ignore[arg-type]
        time.sleep(0.2)  # lets the launcher pass the message on
        MPI.COMM_WORLD.Abort(NO_SUCCESS)  # or the other ranks would wait for this one for ever


def _refuse(message: str, rank: int) -> int:
    if rank == 0:
        print(f"error: {message}", file=sys.stderr, flush=True)
    return BAD_INPUT
