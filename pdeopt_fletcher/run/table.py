"""The live iteration table."""

import time
from contextlib import suppress

from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.run.result import Iteration

_PATIENCE = 10.0  # seconds without a line, after which one shows progress

HEADER = (
    f"{'iter':>5} {'objective':>17} {'infeasibility':>14} {'optimality':>11} "
    f"{'sigma':>9} {'radius':>9} {'cg':>5} {'seconds':>8}"
)


def show(text: str) -> None:
    """Print at once. If that fails, the error names the standard output."""
    try:
        print(text, flush=True)
    except OSError as error:
        error.filename = "the standard output"
        raise


class Progress:
    """Shows that a long iteration is going on."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts
        self.restart()

    def restart(self) -> None:
        """Note that a row of the table has been shown."""
        self._began = self._shown = time.perf_counter()

    def tick(self) -> None:
        """Print a line, if there has been none for a while."""
        if (now := time.perf_counter()) - self._shown >= _PATIENCE:
            self._shown, counts = now, self._counts
            work = f"{counts.state_solves} state solves and {counts.factorizations} factorisations in all"
            with suppress(OSError):  # the next row reports it
                show(f"  ... working for {now - self._began:.0f} s; {work}")


def format_row(row: Iteration, *, unsaved: bool = False) -> str:
    """Return one line of the table."""
    notes = [row.outcome] if row.outcome in ("rejected", "recovered") else []
    if row.delta:
        notes.append(f"delta {row.delta:.1e}")
    if unsaved:
        notes.append("not saved")
    return (
        f"{row.iteration:5d} {row.objective:17.10e} {row.infeasibility:14.2e} {row.optimality:11.2e} "
        f"{row.sigma:9.2e} {row.radius:9.2e} {row.cg_iterations:5d} {row.seconds:8.2f}  {', '.join(notes)}"
    ).rstrip()
