"""The tests again: the collective ones under mpirun, and those of answers on the paths of large problems."""

import pytest
from support import ROOT, run_python

ANSWERS = [ROOT / "tests" / name for name in ("fem", "optimize", "run")]


def rerun(*arguments, ranks=1):
    finished = run_python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments, ranks=ranks, cwd=ROOT, timeout=900
    )
    assert finished.returncode == 0, finished.stderr[-6000:] + finished.stdout[-4000:]
    assert " passed" in finished.stdout


def files_with(mark, folders):
    """Every rank collects for itself, so it is given only the files that have the mark."""
    files = (path for folder in folders for path in folder.rglob("test_*.py"))
    return sorted(path for path in files if f"mark.{mark}" in path.read_text("utf-8"))


@pytest.mark.timeout(920)
@pytest.mark.parametrize(
    ("ranks", "mark"), [(2, "ranks"), *(pytest.param(n, "many_ranks", marks=pytest.mark.rerun) for n in (3, 8))]
)
def test_collective_tests_pass(ranks, mark):
    folders = [path for path in (ROOT / "tests").iterdir() if path.is_dir()]
    selection = f"ranks and {mark}" + (" and not many_solves" if ranks == 8 else "")
    rerun("-m", selection, *files_with(mark, folders), ranks=ranks)


@pytest.mark.rerun
@pytest.mark.timeout(920)
@pytest.mark.parametrize("paths", ["factors", "multigrid"])
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_fast_paths_give_the_same_answers(paths, ranks):
    selection = ["-n", "2", *ANSWERS] if ranks == 1 else ["-m", "many_ranks", *files_with("many_ranks", ANSWERS)]
    rerun("--paths", paths, *selection, ranks=ranks)
