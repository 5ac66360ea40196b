"""Signals and the time limit, as a flag that the ranks can agree on."""

import signal
import sys
import threading
import time
from contextlib import suppress
from types import FrameType
from typing import Self

from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REPEAT_AFTER = 1.0  # seconds; a launcher and the terminal may both pass on one key press
_STOPPING = "Stopping the solve with its best iterate. Interrupt again to give up at once."


class Interruption:
    """While it is open, Ctrl-C and SIGTERM set a flag.

    A second Ctrl-C raises KeyboardInterrupt. It ends the process instead if that is the command line's own, or if
    other ranks would be left waiting.
    """

    def __init__(self, time_limit: float | None, *, owns_process: bool) -> None:
        self._began, self._time_limit = time.perf_counter(), time_limit
        self._speaks = not owns_process and MPI.COMM_WORLD.rank == 0
        self._raises = not owns_process and MPI.COMM_WORLD.size == 1
        self._signalled_at: float | None = None
        self._given_up = False
        self._handlers: dict[int, object] = {}

    @property
    def seconds(self) -> float:
        """The time since it was created."""
        return time.perf_counter() - self._began

    @property
    def signalled(self) -> bool:
        """Whether this rank has had a signal."""
        return self._signalled_at is not None

    @property
    def timed_out(self) -> bool:
        """Whether this rank's clock is past the limit."""
        return self._time_limit is not None and self.seconds >= self._time_limit

    def pending(self) -> bool:
        """Tell whether this rank has a reason to stop. The ranks must agree before they act on it."""
        return self.signalled or self.timed_out

    def _handle(self, number: int, _: FrameType | None) -> None:
        if self._signalled_at is None:
            self._signalled_at = self.seconds
            if self._speaks:
                with suppress(OSError, RuntimeError):  # the signal may have come in the middle of a write
                    print(_STOPPING, file=sys.stderr, flush=True)
        elif number == signal.SIGINT and self._raises:
            if not isinstance(sys.exception(), KeyboardInterrupt):  # or it would cut the clean-up short
                self._given_up = True
                raise KeyboardInterrupt
        elif number == signal.SIGINT and self.seconds > self._signalled_at + _REPEAT_AFTER:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._handle) for number in _SIGNALS}
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)  # type: ignore[arg-type]
        if self._given_up and not isinstance(error, KeyboardInterrupt):
            # Where PETSc has called back, it passes on an error of its own. That is the cause that `Workspace` needs.
            raise KeyboardInterrupt from (error.__cause__ if isinstance(error, InputError) else error)
