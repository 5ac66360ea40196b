"""Detecting an `mpirun` that belongs to another MPI library than mpi4py's."""

import os
import time
import warnings
from importlib import import_module
from pathlib import Path

from pdeopt_fletcher.core.stack import load_failure, own_mpirun

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def _first_number(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)


def launch_rank() -> int:
    """Return this process's number according to the launcher, without asking MPI."""
    return _first_number(_RANKS, 0)


def _started_by_slurm() -> bool:
    try:
        return Path(f"/proc/{os.getppid()}/comm").read_text().startswith("slurmstepd")
    except OSError:
        return False


def _copies() -> tuple[int, int]:
    """Return how many processes the launcher started, and the lowest of them that can tell."""
    if size := _first_number(_SIZES, 0):
        return size, 0
    tasks = _first_number(("SLURM_STEP_NUM_TASKS",), 1)
    if _started_by_slurm():
        return tasks, 0
    # An interactive shell is task 0 of its step, and what is typed into it runs once.
    return tasks if launch_rank() else 1, 1


def is_spokesman() -> bool:
    """Tell whether this is the one process that explains why the job cannot start. The others are held back."""
    copies, lowest = _copies()
    speaks = launch_rank() == (lowest if copies > 1 else 0)
    if not speaks:
        time.sleep(1)  # the launcher ends all copies with the first, and one has yet to explain
    return speaks


def _load_without_starting_petsc(name: str) -> None:
    import_module(f"{name}.lib").ImportPETSc()


def start_mpi() -> str | None:
    """Start MPI, or explain why its libraries do not load or the launcher's processes cannot form one job."""
    import mpi4py

    # MPICH aborts when it is started under Open MPI's launcher, so the vendor must be known first.
    mpi4py.rc(initialize=False, finalize=True)
    if failure := load_failure("mpi4py.MPI") or load_failure("petsc4py", _load_without_starting_petsc):
        return failure
    from mpi4py import MPI

    vendor, started = MPI.get_vendor()[0], _copies()[0]
    if _SIZES[0] not in os.environ or vendor == "Open MPI":
        if not MPI.Is_initialized():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "suspicious MPI")  # every copy would say what one says below
                MPI.Init_thread()
        MPI.COMM_WORLD.Set_errhandler(MPI.ERRORS_RETURN)
        if MPI.COMM_WORLD.size > 1 or started == 1:
            return None
    own = own_mpirun() or f"the mpirun of {vendor}"
    plugin = "pmix" if vendor == "Open MPI" else "pmi2"
    return (
        f"the launcher started {started} separate copies instead of one job with {started} ranks, because it "
        f"belongs to another MPI library than this Python's ({vendor}). Use {own}, or srun --mpi={plugin} under Slurm."
    )
