"""Ending the whole job from one rank."""

import os
import time
from typing import NoReturn

from mpi4py import MPI


def abort(exit_code: int) -> NoReturn:
    """End all ranks, after what this one has printed."""
    time.sleep(0.2)  # lets the launcher pass the message on
    MPI.COMM_WORLD.Abort(exit_code)
    # MPICH only asks its launcher for the end, and may return before that comes.
    time.sleep(2)
    os._exit(exit_code)
