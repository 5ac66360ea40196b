"""Running a user's code, which may fail on some ranks while the others wait for them."""

import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from pdeopt_fletcher.cli.abort import abort
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import describe

_PATIENCE = 3.0  # seconds that a failed rank waits for the others
_BAD_INPUT = 2


def guarded[T](action: Callable[[], T], source: Path) -> T:
    """Return what an action returns, or raise one `InputError` on all ranks. Collective.

    If other ranks are stuck in a collective call that the failed one never reached, the lowest failed
    rank prints the message and ends the job.
    """
    comm = MPI.COMM_WORLD.Dup()  # apart from whatever the action has left unfinished
    message = None
    try:
        value = action()
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # sys.exit and some errors of UFL are no Exception
        message = _explain(error, source)
    notices = [comm.isend(None, higher) for higher in range(comm.rank + 1, comm.size)] if message else []
    everyone, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not everyone.Test():
        if message and time.monotonic() > deadline and not comm.iprobe():
            print(f"error: on rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            abort(_BAD_INPUT)
        time.sleep(0.001)
    messages = comm.allgather(message)
    failed = [rank for rank, text in enumerate(messages) if text]
    for rank in failed:
        if rank < comm.rank:
            comm.recv(source=rank)
    MPI.Request.waitall(notices)
    comm.Free()
    if failed:
        raise InputError(("" if all(messages) else f"on rank {failed[0]}: ") + messages[failed[0]])
    return value


def _explain(error: BaseException, source: Path) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(source)]
    what = f"{type(error).__name__}: {error}" if isinstance(error, OSError) else describe(error)
    return f"{source}, line {lines[-1]}: {what}" if lines else f"{source}: {what}"
