"""The collective tests again, under mpirun."""

import pytest
from support import ROOT, run_python


@pytest.mark.timeout(620)
@pytest.mark.parametrize(("ranks", "mark"), [(2, "ranks"), (3, "many_ranks"), (8, "many_ranks")])
def test_collective_tests_pass(ranks, mark):
    # Every rank collects for itself, so it is given only the files that have the mark.
    files = sorted(path for path in ROOT.glob("tests/*/**/test_*.py") if f"mark.{mark}" in path.read_text("utf-8"))
    selection = f"ranks and {mark}" + (" and not many_solves" if ranks == 8 else "")
    arguments = ["-m", "pytest", "-q", "-m", selection, "-p", "no:cacheprovider", *files]
    finished = run_python(*arguments, ranks=ranks, cwd=ROOT, timeout=600)
    assert finished.returncode == 0, finished.stderr[-6000:] + finished.stdout[-2000:]
    assert " passed" in finished.stdout
