from pathlib import Path

import pytest
from mpi4py import MPI
from support import OPEN_MPI, WORLD, built_in

from pdeopt_fletcher import solve
from pdeopt_fletcher.core.parallel import free_communicators
from pdeopt_fletcher.core.workspace import Workspace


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


@pytest.mark.ranks
@pytest.mark.many_ranks
def test_a_view_that_outlives_its_workspace_on_one_rank_hangs_nothing():
    comm, views, sizes = WORLD.Dup(), [], []
    for _ in range(3):
        with Workspace(comm) as workspace:
            workspace.define("pairs", 2)
            sizes.append((vector := workspace.vector("pairs")).size)
            views += [vector.array_r] if comm.rank == 0 else []
    assert sizes == [2 * comm.size] * 3
    views.clear()
    del vector
    before = max(communicators_in_use() for _ in range(2))  # the first count may itself take one
    with Workspace(comm):
        pass
    assert comm.size == 1 or communicators_in_use() < before
    comm.Free()
