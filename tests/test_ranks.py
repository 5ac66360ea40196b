"""The collective tests again, under mpirun."""

import pytest
from support import ROOT, run_python


@pytest.mark.timeout(620)
@pytest.mark.parametrize(
    ("ranks", "selection"), [(2, "ranks"), (3, "ranks and many_ranks"), (8, "ranks and many_ranks")]
)
def test_collective_tests_pass(ranks, selection):
    arguments = ["-m", "pytest", "-q", "-m", selection, "-p", "no:cacheprovider"]
    finished = run_python(*arguments, ranks=ranks, cwd=ROOT, timeout=600)
    assert finished.returncode == 0, finished.stderr[-6000:] + finished.stdout[-2000:]
    assert " passed" in finished.stdout
