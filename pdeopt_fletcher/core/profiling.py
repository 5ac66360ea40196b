"""PETSc log stages and events, which `--profile` and `-log_view` report."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from petsc4py import PETSc

ASSEMBLY = PETSc.Log.Event("FormAssembly")
SETUP = PETSc.Log.Event("StateSetUp")
STATE_SOLVE = PETSc.Log.Event("StateSolve")
PRODUCT = PETSc.Log.Event("DerivativeProduct")
CONTROL_SOLVE = PETSc.Log.Event("ControlSolve")
CONJUGATION = PETSc.Log.Event("StoredDirections")
REDUCTION = PETSc.Log.Event("FusedReduction")

# These do not nest, so their times add up.
_WORK = {
    "form assembly": ASSEMBLY,
    "factorisation, set-up": SETUP,
    "state solves": STATE_SOLVE,
    "derivative products": PRODUCT,
    "control preconditioner": CONTROL_SOLVE,
    "stored CG directions": CONJUGATION,
}
_STAGES = {name: PETSc.Log.Stage(name) for name in ("Start", "Step", "Trial point")}
_seconds = dict.fromkeys(_STAGES, 0.0)


def begin() -> None:
    """Turn PETSc's log on, before the solves that `breakdown` is to describe."""
    PETSc.Log.begin()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log a block under "Start", "Step" or "Trial point"."""
    began = time.perf_counter()
    try:
        with _STAGES[name]:
            yield
    finally:
        _seconds[name] += time.perf_counter() - began


def breakdown() -> dict[str, dict[str, float]]:
    """Return this process's seconds by kind of work and by stage."""
    times = {
        kind: {name: event.getPerfInfo(logged.id)["time"] for name, logged in _STAGES.items()}
        for kind, event in _WORK.items()
    }
    other = {name: total - sum(row[name] for row in times.values()) for name, total in _seconds.items()}
    return times | {"other": other, "total": dict(_seconds)}
