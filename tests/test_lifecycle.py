import gc
from pathlib import Path

import pytest
from support import WORLD, built_in

from pdeopt_fletcher import solve


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def free_communicator():
    """MPICH hands out the lowest free handle, so a leak shows as a rising one."""
    duplicates = [WORLD.Dup() for _ in range(200)]
    highest = max(duplicate.py2f() & 0xFFFF for duplicate in duplicates)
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
            gc.collect()
            marks.append((resident_mib(), free_communicator()))
    (memory, handles), (last_memory, last_handles) = marks
    assert last_memory - memory < 10  # a solve takes some 5 MiB
    assert last_handles - handles < 40
