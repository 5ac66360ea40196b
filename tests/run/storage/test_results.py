import csv
import json
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from staged import linear, rod
from support import WORLD, assemble_problem, built_in, extremes

from pdeopt_fletcher import InputError, Series, solve
from pdeopt_fletcher.run.storage import picture, results

pytestmark = pytest.mark.ranks


def contents(folder):
    WORLD.Barrier()
    files = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file() and path.name != "checkpoint"}
    WORLD.Barrier()
    return files


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("name", "parameters"),
    [("burgers", {"cells": 2}), ("poisson", {"cells": 4}), ("boundary-control", {}), ("semilinear-3d", {"cells": 3})],
)
def test_the_output_folder(shared_path, name, parameters):
    problem, folder = built_in(name, **parameters), shared_path / "résultats de l'essai"
    result = solve(problem, output=folder)
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format_version"], summary["objective"]) == (1, result.objective)
    assert summary["options"]["metric"] == "l2"
    assert {"dolfinx", "petsc", "pdeopt_fletcher"} <= set(summary["versions"])
    with (folder / "history.csv").open() as history:
        assert [float(row["objective"]) for row in csv.DictReader(history)] == [row.objective for row in result.history]
    assert matplotlib.image.imread(folder / "solution.png").std() > 0.05
    for field, function in (
        ("state", problem.state),
        ("control", problem.controls[0]),
        ("multiplier", result.multiplier),
    ):
        whole = folder / ElementTree.parse(folder / f"{field}.pvd").find(".//DataSet").get("file")
        pieces = [folder / piece.get("Source") for piece in ElementTree.parse(whole).iter("Piece")]
        arrays = [ElementTree.parse(piece).find(f".//DataArray[@Name='{field}']").text or "" for piece in pieces]
        values = np.array(" ".join(arrays).split(), dtype=float)
        assert (values.min(), values.max()) == pytest.approx(extremes(function))


def test_an_unwritable_folder_is_reported_before_the_solve(shared_path):
    if WORLD.rank == 0:
        (shared_path / "file").write_text("")
    rows = []
    with pytest.raises(InputError, match="cannot write to the output folder"):
        solve(built_in("burgers", cells=8), output=shared_path / "file" / "results", callback=rows.append)
    assert not rows


def test_a_failure_while_writing_leaves_earlier_results_whole(shared_path, monkeypatch):
    solve(built_in("burgers", cells=8), output=shared_path)
    before = contents(shared_path)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(picture, "draw", full_disk)
    with pytest.raises(InputError, match="No space left"):
        solve(built_in("burgers", cells=16), output=shared_path)
    assert contents(shared_path) == before


def test_new_results_replace_all_of_the_old_and_nothing_else(shared_path):
    solve(built_in("stokes", cells=3), output=shared_path)
    if WORLD.rank == 0:
        (shared_path / "notes.txt").write_text("mine")
    solve(built_in("burgers", cells=8), output=shared_path)
    files = contents(shared_path)
    assert set(files) == {*json.loads(files["summary.json"])["files"], "summary.json", "notes.txt"}


def test_a_replacement_that_was_cut_short_is_finished(shared_path):
    solve(built_in("burgers", cells=8), output=shared_path)
    before = contents(shared_path)
    if WORLD.rank == 0:
        (shared_path / ".ready").mkdir()
        for name in ("summary.json", "state.pvd"):
            (shared_path / name).rename(shared_path / ".ready" / name)
    with results.claim_folder(WORLD, shared_path):
        pass
    assert contents(shared_path) == before


@pytest.mark.parametrize("in_time", [True, False])
def test_constants_among_the_controls_are_in_the_summary_and_a_table(shared_path, in_time):
    p = rod(steps=3)
    shape, rate = fem.Constant(p.mesh, [0.0, 0.0]), fem.Constant(p.mesh, 0.0)
    rate.name, rates = "rate", Series(rate, 3)
    forms = {"residual": (p.u - p.old - rate * p.x**2 - shape[0] - shape[1] * p.x - p.z) * p.v * ufl.dx}
    forms["objective"] = ((p.u - p.target) ** 2 + p.z**2 + rate**2) * ufl.dx
    if in_time:
        problem = linear(p, **forms, control=[p.z, shape, rates])
    else:
        problem = assemble_problem(p, **forms, control=[p.z, shape, rate])
    assert solve(problem, output=shared_path).success
    summary = json.loads((shared_path / "summary.json").read_text())
    values = [float(each.value) for each in rates] if in_time else float(rate.value)
    assert [(each["name"], each["value"]) for each in summary["controls"]] == [
        ("control1", shape.value.tolist()),
        ("rate", values),
    ]
    columns = {"stage": [0, 1, 2], "time": p.times[1:]} if in_time else {}
    columns |= {"control1[0]": shape.value[0], "control1[1]": shape.value[1], "rate": np.ravel(values)}
    table = pd.read_csv(shared_path / "controls.csv")
    assert table.equals(pd.DataFrame(columns)) and table["rate"].abs().min() > 0 and "controls.csv" in summary["files"]
