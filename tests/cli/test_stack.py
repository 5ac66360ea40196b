"""What a user is told whose DOLFINx is missing or will not do."""

import os
import subprocess
import venv

import dolfinx
import pytest
from support import ROOT, assert_one_message, cli, environment

import pdeopt_fletcher
from pdeopt_fletcher.cli.main import main
from pdeopt_fletcher.core.stack import CONDA_PACKAGES


def assert_advises_a_new_environment(message):
    assert "Make a new environment" in message
    assert f"conda create -n pdeopt-env {CONDA_PACKAGES}" in message
    assert "[binary]" not in message


@pytest.mark.parametrize("present", [None, "dolfinx.py", "petsc4py.py", "mpi4py.py", "ufl.py", "bin/mpirun"])
def test_the_binary_extra_is_advised_only_where_it_overwrites_nothing(tmp_path, present):
    venv.create(tmp_path, symlinks=True)
    if present:
        (tmp_path / present).touch(0o755)
    command = [tmp_path / "bin/python", "-m", "pdeopt_fletcher", "burgers"]
    finished = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=60)
    assert_one_message(finished, "this Python lacks")
    if present:
        assert_advises_a_new_environment(finished.stderr)
    else:
        assert 'pip install ".[binary]"' in finished.stderr


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ("__version__", "0.10.0", "has 0.10.0"),
        ("__version__", "0.1.1", "has 0.1.1"),
        ("__version__", "0.12.0.dev0", "has 0.12.0.dev0"),
    ],
)
def test_an_unsupported_dolfinx(monkeypatch, capsys, attribute, value, words):
    monkeypatch.setattr(dolfinx, attribute, value)
    with pytest.raises(ImportError, match=f"needs DOLFINx 0.11, and this Python {words}") as caught:
        pdeopt_fletcher.solve  # noqa: B018
    assert_advises_a_new_environment(str(caught.value))
    assert (main(["burgers"]), capsys.readouterr().err) == (2, f"error: {caught.value}\n")


@pytest.mark.parametrize(("package", "module"), [("dolfinx", "__init__"), ("petsc4py", "lib"), ("mpi4py", "MPI")])
def test_a_library_that_fails_to_load(tmp_path, package, module):
    (tmp_path / package).mkdir()
    (tmp_path / package / "__init__.py").write_text("rc = dict")
    (tmp_path / package / f"{module}.py").write_text("raise RuntimeError('libgone.so:\\nno such file')")
    finished = cli("burgers", ranks=2, timeout=60, PYTHONPATH=f"{tmp_path}{os.pathsep}{ROOT}")
    assert_one_message(finished, f"cannot import {package}")
    assert "(RuntimeError: libgone.so: no such file)" in finished.stderr
    assert_advises_a_new_environment(finished.stderr)


@pytest.mark.parametrize("name", [".ci/conda", "docs/install.md"])
def test_the_advised_packages_are_the_tested_and_documented_ones(name):
    assert CONDA_PACKAGES in (ROOT / name).read_text(encoding="utf-8")
