"""Noticing that steps have stopped making progress."""

from dataclasses import dataclass

_MOST = 30  # rejections in a row: each at least halves the step, so these span nine digits
_IN_VAIN = 6  # what a step counts for that is both lost in round-off and rejected, beside one that is only lost


@dataclass
class Stall:
    """Counts the latest steps that were rejected, and those whose effect was lost in round-off."""

    rejections: int = 0
    idle: int = 0

    def observe(self, *, accepted: bool, idle: bool) -> bool:
        """Take note of a step, and tell whether the run has stalled."""
        self.rejections = 0 if accepted else self.rejections + 1
        self.idle = 0 if accepted and not idle else self.idle + idle * (1 if accepted else _IN_VAIN)
        return max(self.rejections, self.idle) >= _MOST
