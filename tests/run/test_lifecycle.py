import contextlib
from pathlib import Path

import pytest
from mpi4py import MPI
from support import WORLD, built_in

from pdeopt_fletcher import solve


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def free_communicators():
    duplicates = []
    with contextlib.suppress(MPI.Exception):
        while len(duplicates) < 3000:
            duplicates.append(WORLD.Dup())
    for duplicate in duplicates:
        duplicate.Free()
    return len(duplicates)


@pytest.mark.ranks
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads the memory from /proc")
def test_fifty_cycles_leave_nothing_behind():
    marks = []
    for cycle in range(50):
        with built_in("poisson-boltzmann", cells=32) as problem:
            assert solve(problem, augmented=["lnlq", "direct"][cycle % 2]).success
        if cycle in (9, 49):
            marks.append((resident_mib(), free_communicators()))
    (memory, handles), (last_memory, last_handles) = marks
    assert last_memory - memory < 10  # a solve takes some 5 MiB
    assert handles - last_handles < 40  # a cycle uses some 30
