"""--posterior."""

import csv
import json

import pytest
from support import assert_one_message, cli

FIT = """
import ufl
from dolfinx import fem
from pdeopt_fletcher import ControlProblem, PointObservations, box_mesh

def build():
    V = fem.functionspace(box_mesh(4, [0], [1]), ("Lagrange", 1))
    u, level = fem.Function(V), fem.Constant(V.mesh, 1.0)
    level.name, sensors = "level", PointObservations([0.1, 0.4, 0.6, 0.9], [1, 2, 3, 4], weights=25.0)
    residual = (u - level) * ufl.TestFunction(V) * ufl.dx
    return ControlProblem(objective=None, residual=residual, state=u, control=level, observations=sensors)
"""


def test_a_field_gets_its_variance_and_its_spectrum(tmp_path):
    finished = cli("groundwater", "--cells", 16, "--posterior", "--output", tmp_path, "--quiet", ranks=2)
    assert "18 above 1" in finished.stdout, finished.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["posterior"]["eigenvalues"][0] == pytest.approx(28771.72, rel=1e-5)
    assert {"variance.pvd", "spectrum.png", "state.pvd"} <= set(summary["files"])


def test_a_constant_gets_its_standard_error(tmp_path):
    (tmp_path / "fit.py").write_text(FIT)
    assert "± 0.1" in cli("fit.py", "--posterior", "--output", "out", cwd=tmp_path).stdout
    (row,) = csv.DictReader((tmp_path / "out/standard_errors.csv").read_text().splitlines())
    assert (row["name"], float(row["value"]), float(row["std"])) == ("level", pytest.approx(2.5), pytest.approx(0.1))


def test_a_problem_with_no_pde_is_refused_before_the_solve():
    assert_one_message(cli("hs061", "--posterior"), "--posterior takes a ControlProblem")
