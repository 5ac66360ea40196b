"""The command line on full disks, in batch systems, short of memory, and with what editors and locales make."""

import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import ROOT, environment, python_command

from pdeopt_fletcher.cli import launcher
from pdeopt_fletcher.cli.main import main
from pdeopt_fletcher.core.memory import free_address_space


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def refusal(capsys):
    """Run a command that must fail with one line, and return that with the standard output."""

    def run(command):
        assert main(command.split()) == 2
        output, errors = capsys.readouterr()
        assert errors.startswith("error: ")
        assert errors.count("\n") == 1
        return errors, output

    return run


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="writes to /dev/full")
def test_a_full_disk_under_the_summary_or_the_log(refusal):
    errors, output = refusal("hs061 --json /dev/full")
    assert ("cannot write /dev/full: No space left" in errors, "\nconverged" in output) == (True, True)
    with Path("/dev/full").open("w") as full:
        command = python_command("-m", "pdeopt_fletcher", "list")
        finished = subprocess.run(command, env=environment(), stdout=full, stderr=subprocess.PIPE, timeout=60)
    assert finished.returncode == 2
    assert finished.stderr == b"error: cannot write the standard output: No space left on device\n"


def test_the_optimum_is_printed_and_summarised_though_the_fields_fail(refusal):
    assert main(["poisson", "--cells", "2"]) == 0  # compiles the forms
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        errors, output = refusal("poisson --cells 32 --output out --json s.json")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "output folder out: File too large; the checkpoint out/checkpoint holds" in errors
    assert f"{json.loads(Path('s.json').read_text())['objective']:.10e}" in output
    assert [path.name for path in Path("out").iterdir()] == ["checkpoint"]


def test_a_lock_ends_with_its_process(refusal):
    Path("idle.py").write_text("def build():\n    print('holding', flush=True)\n    input()\n")
    command = python_command("-m", "pdeopt_fletcher", "idle.py", "--output", "out")
    with subprocess.Popen(command, env=environment(), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        next(line for line in first.stdout if line == b"holding\n")
        errors, output = refusal("hs061 --output out")
        first.kill()
    assert ("another run is using it" in errors, output) == (True, "")
    assert main(["hs061", "--output", "out", "--resume-if-present"]) == 0


def test_a_requeued_command_goes_on(capsys):
    for most, first_row in ((1, 0), (2, 1)):
        assert main(f"hs061 --checkpoint saved --resume-if-present --max-iterations {most}".split()) == 1
        assert int(capsys.readouterr().out.split("seconds\n")[1].split()[0]) == first_row


@pytest.mark.parametrize(
    ("size", "words"),
    [
        ("--cells 3000", "left under ulimit -v"),
        ("--cells 2 --waste 1", "line 3: out of memory"),
        ("--cells 2", "out of memory"),
    ],
)
def test_the_address_space_is_heeded(refusal, size, words):
    Path("mine.py").write_text(
        "from pdeopt_fletcher.cli.loading import ProblemFile\n"
        "def build(cells=2, waste=0):\n"
        "    bytes(waste << 33)\n"
        "    problem = ProblemFile('poisson').build(cells=cells)\n"
        "    problem.objective_at = lambda x: bytes(1 << 33)\n"
        "    return problem\n"
    )
    limits = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30, limits[1]))
    try:
        assert free_address_space() == pytest.approx(2**30, rel=0.05)
        errors, _ = refusal(f"mine.py {size}")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert words in errors


@pytest.mark.parametrize(
    ("task", "parent_is_slurm", "code", "speaks"),
    [(0, False, 0, False), (1, False, 2, True), (0, True, 2, True), (1, True, 2, False)],
)
def test_a_shell_in_a_slurm_step_is_no_launcher(monkeypatch, capsys, task, parent_is_slurm, code, speaks):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", str(task))
    monkeypatch.setattr(launcher, "_started_by_slurm", lambda: parent_is_slurm)
    assert main(["list"]) == code
    assert ("4 separate copies" in capsys.readouterr().err) == speaks


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("utf-16", "UTF-16"),
        ("utf-16-be", "UTF-16"),
        ("utf-32", "UTF-32"),
        ("cp1252", "line 3: the text is in a legacy"),
    ],
)
def test_the_encoding_of_a_problem_file_is_named(refusal, encoding, words):
    Path("mine.py").write_text("import os\n\n# température\n", encoding=encoding)
    assert words in refusal("mine.py")[0]


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--lower -0,5", "decimal point"),
        ("--upper=0,5", "decimal point"),
        ("--alpha 1,5e-3", "decimal point"),
        ("--lower −1", "minus sign"),
    ],
)
def test_numbers_as_other_locales_write_them(refusal, option, words):
    assert words in refusal(f"poisson {option}")[0]


def test_mesh_tags_come_from_a_second_file(refusal):
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    meshio.write_points_cells("mesh.xdmf", points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    meshio.write_points_cells("tags.xdmf", points, [("line", [[0, 3]])], cell_data={"sides": [[4]]})
    command = "boundary-control --mesh mesh.xdmf --boundary 4"
    assert "no facet tags" in refusal(command)[0]
    assert main(f"{command} --mesh-tags tags.xdmf".split()) == 0


def run_script(**tools):
    """Run a copy of ./run, with some tools replaced by lines of shell."""
    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, name)
    Path("tools").mkdir()
    for name, body in ({"uname": "echo Linux x86_64"} | tools).items():
        Path("tools", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("tools", name).chmod(0o755)
    env = os.environ | {"PATH": f"{Path.cwd()}/tools:{os.environ['PATH']}", "PYTHON": "python"}
    return subprocess.run(["bash", "run", "setup"], env=env, capture_output=True, text=True, timeout=60)


def test_run_names_an_old_glibc():
    finished = run_script(getconf="echo glibc 2.28", python="exit 1")
    assert finished.returncode == 2
    assert "needs glibc 2.34 or later, and this system has glibc 2.28" in finished.stderr


def test_run_rebuilds_a_venv_whose_interpreter_is_gone():
    venv = Path.cwd() / ".venv"
    (venv / "bin").mkdir(parents=True)
    (venv / "bin/python").symlink_to("/gone/python")
    (venv / "bin/pip").write_text(f"#!{venv}/bin/python\n")
    finished = run_script(
        getconf="echo glibc 2.34", python=f'[ "$1" = -c ] && exec {sys.executable} "$@"; echo "$@"; exit 7'
    )
    assert (finished.returncode, finished.stdout) == (7, f"-m venv --clear {venv}\n")
