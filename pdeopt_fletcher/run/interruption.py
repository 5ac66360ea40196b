"""Signals and the time limit, as a flag that the ranks can agree on."""

import signal
import threading
import time
from types import FrameType
from typing import Self

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REPEAT_AFTER = 1.0  # seconds; a launcher and the terminal may both pass on one key press


class Interruption:
    """While it is open, Ctrl-C and SIGTERM set a flag. A second Ctrl-C ends the process at once."""

    def __init__(self, time_limit: float | None) -> None:
        self._began, self._time_limit = time.perf_counter(), time_limit
        self._signalled_at: float | None = None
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
        elif number == signal.SIGINT and self.seconds > self._signalled_at + _REPEAT_AFTER:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._handle) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)  # type: ignore[arg-type]
