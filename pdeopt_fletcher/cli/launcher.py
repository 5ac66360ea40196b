"""Detecting an `mpirun` that belongs to another MPI library than mpi4py's."""

import os
import shutil
import sys
from pathlib import Path

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def _first_number(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)


def launch_rank() -> int:
    """Return this process's number according to the launcher, without asking MPI."""
    return _first_number(_RANKS, 0)


def separate_copies(world_size: int, vendor: str) -> str | None:
    """Explain the trouble if the launcher started several processes that MPI sees as unrelated."""
    started = _first_number(_SIZES, 1)
    if world_size > 1 or started == 1:
        return None
    own = shutil.which("mpirun", path=Path(sys.executable).parent) or f"the mpirun of {vendor}"
    return (
        f"the launcher started {started} separate copies instead of one job with {started} ranks, because it "
        f"belongs to another MPI library than this Python's ({vendor}). Use {own}, or srun --mpi=pmi2 under Slurm."
    )
