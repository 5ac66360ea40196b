import gc
import os
import sys
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# DOLFINx finds its compiler flags here, in subprocesses too. Optimising a form takes longer than a test runs it.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))
os.environ.setdefault("MPLCONFIGDIR", str(Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "matplotlib")))

import pytest
from hypothesis import settings
from mpi4py import MPI

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--all", action="store_true", help="add the slow tests, and the reruns on many ranks and fast paths"
    )
    parser.addoption("--paths", choices=["factors", "multigrid"], help="take the paths of large problems at any size")


def pytest_collection_modifyitems(config, items):
    unwanted = dict.fromkeys(["rerun", "slow"], not config.getoption("--all")) | {
        "usual_paths": config.getoption("--paths")
    }
    left_out = [item for item in items if any(unwanted.get(mark.name) for mark in item.iter_markers())]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True, scope="session")
def chosen_paths(request):
    with pytest.MonkeyPatch.context() as patch:
        if solver := request.config.getoption("--paths"):
            from support import take_fast_paths

            take_fast_paths(patch, solver)
        yield


@pytest.fixture
def inexact(request):
    """Whether all solves with the state Jacobian are iterative, which costs a few iterations."""
    return request.config.getoption("--paths") == "multigrid"


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()


def pytest_collection_finish():
    # Each new problem collects garbage, which need not go through the libraries every time.
    gc.freeze()


def pytest_runtest_logreport(report):
    # The other ranks would wait for this one until the timeout.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nrank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.stderr)
        sys.stderr.flush()
        time.sleep(0.5)  # lets the launcher pass the message on
        MPI.COMM_WORLD.Abort(1)
