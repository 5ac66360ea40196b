"""The command line, as a user runs it."""

import csv
import json
import signal
import subprocess
import time
from pathlib import Path

import pytest
from support import INVERSE_POISSON, OPEN_MPI, ROOT, assert_one_message, cli, environment, python_command

from pdeopt_fletcher.cli import main
from pdeopt_fletcher.cli.commands import dispatch
from pdeopt_fletcher.cli.petsc_arguments import split_arguments
from pdeopt_fletcher.cli.reproduce import command as reproduce
from pdeopt_fletcher.core.errors import InputError

SLOW_PROBLEM = """
import time
from pdeopt_fletcher.cli.loading import ProblemFile

def build():
    problem = ProblemFile("inverse-poisson").build()
    evaluate = problem.objective_at
    problem.objective_at = lambda x: time.sleep(0.15) or evaluate(x)
    return problem
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_main_job_on_eight_ranks():
    finished = cli("burgers", "--json", "out/summary.json", ranks=8)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert [finished.stdout.count(word) for word in ("compiling", "iter ", "converged")] == [1, 1, 1]
    summary = json.loads(Path("out/summary.json").read_text())
    expected = {
        "format_version": 1,
        "success": True,
        "status": "converged",
        "variables": 1024,
        "constraints": 511,
        "ranks": 8,
    }
    assert expected.items() <= summary.items()
    assert summary["objective"] < 1e-12
    assert max(summary["infeasibility"], summary["optimality"]) <= 1e-8
    assert min(summary["iterations"], summary["sigma"], summary["seconds"]) > 0
    assert list(summary["counts"]) == [
        "hessian_products",
        "jacobian_products",
        "adjoint_products",
        "state_solves",
        "factorizations",
    ]


def test_no_convergence_exits_with_1_and_a_remedy():
    finished = cli("inverse-poisson", "--max-iterations", 1)
    assert finished.returncode == 1
    assert "iteration_limit: The iteration limit was reached. Raise it" in finished.stdout


def test_paper_takes_its_settings_from_the_problem_file():
    assert dispatch(["burgers", "--cells", "16", "--paper", "--json", "s.json"], [])
    options = json.loads(Path("s.json").read_text())["options"]
    assert [options[name] for name in ("sigma", "hessian", "metric", "step")] == [1e3, "b1", "euclidean", "full"]


def test_bounds_replace_one_side_only(capsys):
    assert dispatch(["control-bounds", "--cells", "8", "--lower=0.25", "--output", "out", "--threshold"], [])
    values = (
        Path("out/control_p0_000000.vtu").read_text().split('Name="control"')[1].split(">")[1].split("<")[0].split()
    )
    assert (min(map(float, values)), max(map(float, values))) == (0.25, 1)
    assert "threshold sigma* is about 0.5" in capsys.readouterr().out


def test_petsc_options_monitor_the_solvers_and_the_profile_adds_up():
    finished = cli(
        "poisson-boltzmann", "--cells", 16, "-augmented_ksp_monitor", "-state_ksp_view", "--profile", "-log_view"
    )
    assert finished.returncode == 0
    for words in ("Residual norms for augmented_ solve", "KSP Object: (state_)", "Event Stage 2: Step", "inside PETSc"):
        assert words in finished.stdout
    (other,) = (line for line in finished.stdout.splitlines() if line.startswith("other"))
    assert 0 < float(other.split()[-1].rstrip("%")) < 100


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "name a problem"),
        ("burger", "did you mean 'burgers'"),
        ("missing.py", "no problem file"),
        ("burgers --cell 8", "did you mean '--cells'"),
        ("burgers -cells 8", "did you mean --cells"),
        ("burgers --cells 0", "cells"),
        ("burgers --cells many", "invalid int"),
        ("burgers --cells 1000000000", "limit"),
        ("poisson-boltzmann --cells 1000000", "limit"),
        ("burgers --alpha -1e-3", "not negative"),
        ("burgers --weight 0", "weight must be finite and positive"),
        ("burgers --weight inf", "weight must be finite and positive"),
        ("burgers --eta 2", "eta must be"),
        ("burgers --metric h1", "invalid choice"),
        ("burgers --lower 2 --upper 1", "lower bound 2"),
        ("burgers --json /dev/null/summary.json", "cannot write"),
        ("burgers --resume", "cannot resume from burgers.checkpoint"),
        ("hs061 --lower 0", "has none"),
        ("hs061 --metric state", "a state and a control"),
        ("boundary-control --boundary obstacel", "obstacle"),
        ("poisson --mesh missing.msh", "missing.msh"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        dispatch(*split_arguments(arguments.split()))


@pytest.mark.parametrize("option", ["-stat_ksp_type cg", "-state_ksp_type nonsense"])
def test_a_misspelt_petsc_option_is_an_error(option):
    assert_one_message(cli("burgers", *option.split(), ranks=2), "stat_ksp_type" if "cg" in option else "nonsense")


def test_splitting_the_arguments():
    own, petsc = split_arguments(
        ["a.py", "-log_view", "--lower", "-1e-3", "-x_rtol", "-1", "-y", "-h", "--upper", "-inf"]
    )
    assert own == ["a.py", "--lower=-1e-3", "-h", "--upper=-inf"]
    assert petsc == ["-log_view", "-x_rtol", "-1", "-y"]


@pytest.mark.parametrize(("size", "rank"), [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK")])
def test_a_foreign_launcher_is_explained_by_its_first_copy(monkeypatch, capsys, size, rank):
    monkeypatch.setenv(size, "4")
    for number in (0, 1):
        monkeypatch.setenv(rank, str(number))
        assert main.main(["burgers"]) == 2
        assert ("4 separate copies" in capsys.readouterr().err) == (number == 0)


@pytest.mark.skipif(OPEN_MPI, reason="its launcher is not foreign here")
def test_open_mpis_launcher_is_refused_before_mpich_aborts():
    variables = {"OMPI_COMM_WORLD_SIZE": "3", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0", "PMIX_NAMESPACE": "1"}
    assert_one_message(cli("burgers", **variables), "3 separate copies")


@pytest.mark.skipif(not OPEN_MPI, reason="its launcher is not foreign here")
def test_mpichs_launcher_is_refused_without_a_warning():
    finished = cli("burgers", PMI_SIZE="3", PMI_RANK="0")
    assert_one_message(finished, "3 separate copies")
    assert ("--mpi=pmix" in finished.stderr, "Warning" in finished.stderr) == (True, False)


def test_a_new_problem_is_solved_and_checked_but_never_overwritten(capsys):
    assert dispatch(["new", "plate"], [])
    assert dispatch(["plate.py", "--cells", "8", "--mesh", str(ROOT / "meshes/l_shape.msh")], [])
    assert dispatch(["check", "plate.py", "--cells", "4"], [])
    assert dispatch(["plate.py", "--help"], [])
    assert dispatch(["list"], [])
    output = capsys.readouterr().out
    for words in ("566 triangles", "All checks passed", "Squares along each side. (default: 32)", "inverse-poisson"):
        assert words in output
    with pytest.raises(InputError, match="exists already"):
        dispatch(["new", "plate.py"], [])


def test_parameters_become_options():
    Path("mine.py").write_text(
        "from pdeopt_fletcher.cli.loading import ProblemFile\n"
        "def build(size: int, sigma=1, wall_speed: float | None = None, fast=True, name='a'):\n"
        "    return ProblemFile('burgers').build(cells=size)\n"
    )
    arguments = "mine.py --size 8 --problem-sigma 0.5 --wall-speed 2 --no-fast --json s.json"
    assert dispatch(arguments.split(), [])
    parameters = json.loads(Path("s.json").read_text())["problem"]["parameters"]
    assert parameters == {"size": 8, "sigma": 0.5, "wall_speed": 2.0, "fast": False, "name": "a"}


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def build(:", "line 1: SyntaxError"),
        ("x = 1", "must define build"),
        ("def build():\n    return 3", "must return a ControlProblem"),
        ("def build():\n    open('data.csv')", "mine.py, line 2: FileNotFoundError.*data.csv"),
        ("import sys\nsys.exit(0)", "line 2: SystemExit"),
    ],
)
def test_faulty_problem_files(source, words):
    Path("mine.py").write_text(source)
    with pytest.raises(InputError, match=words):
        dispatch(["mine.py"], [])


@pytest.mark.parametrize("others", ["pass", "WORLD.Barrier()"])
def test_an_exception_on_some_ranks_only(others):
    Path("mine.py").write_text(
        "from mpi4py.MPI import COMM_WORLD as WORLD\n"
        f"def build():\n    1 / (WORLD.rank == 0)\n    {others}\n"
        "    return type('Problem', (), {'linearizations': None})\n"
    )
    assert_one_message(cli("mine.py", ranks=3, timeout=30), "on rank 1: mine.py, line 3: ZeroDivisionError")


def test_one_message_from_an_mpi_whose_abort_returns():
    Path("mine.py").write_text(
        "from unittest.mock import Mock\n"
        "from mpi4py.MPI import COMM_WORLD as WORLD\n"
        "from pdeopt_fletcher.cli import abort\n"
        "abort.MPI = Mock()\n"
        "def build():\n    1 / (WORLD.rank == 0)\n    WORLD.Barrier()\n"
    )
    finished = cli("mine.py", ranks=2, timeout=30)
    assert finished.returncode != 0
    assert finished.stderr.count("ZeroDivisionError") == 1


def test_a_general_problem_under_mpi():
    finished = cli("hs061", "--output", "out", ranks=2)
    assert (finished.returncode, finished.stdout.count("-1.4364614220e+02")) == (0, 2)


@pytest.mark.parametrize(
    ("number", "ranks", "later_ranks", "options"),
    [
        (signal.SIGINT, 1, 2, []),
        (signal.SIGTERM, 2, 3, []),
        (signal.SIGINT, 2, 1, []),
        (signal.SIGKILL, 1, 2, ["--output", "out"]),
    ],
)
def test_a_signalled_run_resumes_on_another_rank_count(number, ranks, later_ranks, options):
    Path("slow.py").write_text(SLOW_PROBLEM)
    killed = number == signal.SIGKILL
    if OPEN_MPI and ranks > 1:  # its launcher leaves the ranks no time to save
        killed, options = True, ["--checkpoint", "saved"]
    command = python_command("-m", "pdeopt_fletcher", "slow.py", *options, ranks=ranks)
    with subprocess.Popen(
        command, env=environment(MPIEXEC_TIMEOUT="60"), stdout=subprocess.PIPE, encoding="utf-8"
    ) as process:
        next(line for line in process.stdout if line.startswith("    3 "))
        time.sleep(0.05)
        process.send_signal(number)
        rest = process.communicate(timeout=60)[0]
    if not killed:
        assert "interrupted" in rest
        assert "The checkpoint is slow.checkpoint" in rest
    finished = cli("slow.py", *options, "--resume", "--json", "s.json", ranks=later_ranks)
    assert finished.returncode == 0
    assert "\n    1 " not in finished.stdout
    assert json.loads(Path("s.json").read_text())["objective"] == pytest.approx(INVERSE_POISSON)


def test_a_solution_of_a_homogeneous_pde_resumes_on_another_rank_count():
    assert dispatch(["stokes", "--cells", "6", "--checkpoint", "saved"], [])
    finished = cli("stokes", "--cells", 6, "--resume", "saved", ranks=3)
    assert (finished.returncode, finished.stderr) == (0, "")


def test_an_unexpected_error_on_one_rank_ends_the_job():
    Path("mine.py").write_text(SLOW_PROBLEM.replace("time.sleep(0.15)", "(problem.comm.rank and [][0])"))
    finished = cli("mine.py", ranks=2, timeout=30)
    assert finished.returncode == 1
    assert "IndexError" in finished.stderr


def test_the_quick_reproduction_marks_a_failed_run_and_goes_on(monkeypatch):
    solve = reproduce.solve

    def failing_once(problem, **options):
        if (options.get("eta"), options.get("termination"), options["sigma"]) == (1e-4, "error", 0.1):
            raise RuntimeError("out of luck")
        return solve(problem, **options)

    monkeypatch.setattr(reproduce, "solve", failing_once)
    assert not dispatch(["reproduce", "--quick"], [])
    rows, weighted = (
        list(csv.DictReader(Path("reproduction", name).read_text(encoding="utf-8").splitlines()))
        for name in ("tables.csv", "burgers_weighted.csv")
    )
    assert sorted(row["status"] for row in rows) == ["RuntimeError: out of luck"] + ["converged"] * 29
    assert (rows[0]["paper_hessian_products"], int(rows[0]["hessian_products"]) > 0) == ("19112", True)
    assert list(weighted[0]) == list(rows[0])
    for plain, heavy in zip(rows[:10], weighted, strict=True):
        for name in ("format_version", "problem", "status", "termination", "eta", "paper_iterations"):
            assert plain[name] == heavy[name]
        assert int(heavy["iterations"]) < int(plain["iterations"])
    markdown = Path("reproduction/tables.md").read_text(encoding="utf-8")
    assert markdown.count("FAILED") == 4
    assert "-143.646142" in markdown
    assert f"| {weighted[0]['iterations']} (37)" in markdown.split("### burgers, objective × cells")[1].split("###")[0]
    assert Path("reproduction/work.png").read_bytes().startswith(b"\x89PNG")
