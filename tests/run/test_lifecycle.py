from pathlib import Path

import pytest
from mpi4py import MPI
from support import OPEN_MPI, WORLD, built_in

from pdeopt_fletcher import solve
from pdeopt_fletcher.core.parallel import free_communicators


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def communicators_in_use():
    """Their number, but for a constant."""
    if not OPEN_MPI:
        return -free_communicators(WORLD, 4096)
    # Open MPI does not run out of them, but gives each the lowest free Fortran handle. These fill the gaps.
    duplicates = [MPI.COMM_SELF.Dup() for _ in range(200)]
    highest = max(duplicate.py2f() for duplicate in duplicates)
    for duplicate in duplicates:
        duplicate.Free()
    return highest


@pytest.mark.ranks
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads the memory from /proc")
def test_fifty_cycles_leave_nothing_behind():
    marks = []
    for cycle in range(50):
        with built_in("poisson-boltzmann", cells=32) as problem:
            assert solve(problem, augmented=["lnlq", "direct"][cycle % 2]).success
        if cycle in (9, 49):
            # Counting takes memory that MPI keeps, so it comes first.
            marks.append((communicators_in_use(), resident_mib()))
    (handles, memory), (last_handles, last_memory) = marks
    assert last_memory - memory < 10  # a solve takes some 5 MiB
    assert last_handles - handles < 40  # a cycle uses some 30
