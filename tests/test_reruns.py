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
    ("ranks", "selection"),
    [
        (2, "many_ranks and ranks"),
        pytest.param(2, "ranks and not many_ranks", marks=pytest.mark.rerun),
        pytest.param(3, "many_ranks and ranks", marks=pytest.mark.rerun),
        pytest.param(8, "many_ranks and ranks and not many_solves", marks=pytest.mark.rerun),
    ],
)
def test_collective_tests_pass(ranks, selection):
    folders = [path for path in (ROOT / "tests").iterdir() if path.is_dir()]
    rerun("-m", selection, *files_with(selection.split()[0], folders), ranks=ranks)


@pytest.mark.rerun
@pytest.mark.timeout(920)
@pytest.mark.parametrize("paths", ["factors", "multigrid"])
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_fast_paths_give_the_same_answers(paths, ranks):
    selection = (
        ["-n", "2", *ANSWERS] if ranks == 1 else ["-m", "many_ranks and ranks", *files_with("many_ranks", ANSWERS)]
    )
    rerun("--paths", paths, *selection, ranks=ranks)
