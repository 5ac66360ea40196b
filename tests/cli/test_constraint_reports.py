"""Bounds on the state and constraints, on the command line."""

import json

import pytest

from pdeopt_fletcher.cli.commands import dispatch
from pdeopt_fletcher.core.errors import InputError


def summary_of(folder, *arguments):
    dispatch([*map(str, arguments), "--max-iterations", "0", "--json", str(folder / "summary.json")], [])
    return json.loads((folder / "summary.json").read_text())


def test_constraints_are_printed_and_summarised(tmp_path, capfd):
    (row,) = summary_of(tmp_path, "stokes-topology", "--cells", 3, "--volume", 0.4)["constraint_values"]
    assert (row["name"], row["lower"], row["upper"]) == ("volume", None, 0.4)
    assert row["value"] == pytest.approx(0.4, abs=0.02)
    assert f"  volume          {row['value']:.10g}, upper 0.4" in capfd.readouterr().out


def test_state_bounds_replace_one_side():
    with pytest.raises(InputError, match=r"lower bound 0\.7 and below the upper bound 0\.6"):
        dispatch(["state-limit", "--cells", "3", "--state-lower", "0.7"], [])
    with pytest.raises(InputError, match="at 0, above its upper bound -1"):
        dispatch(["state-limit", "--cells", "3", "--state-upper", "-1"], [])
    with pytest.raises(InputError, match="bound states, and hs061 has none"):
        dispatch(["hs061", "--state-upper", "1"], [])


def test_a_parameter_of_the_problem_keeps_such_a_flag(tmp_path):
    source = tmp_path / "own.py"
    source.write_text("from support import built_in\ndef build(state_upper=0.0): return built_in('hs061')\n")
    label = summary_of(tmp_path, source, "--state-upper", 2)["problem"]
    assert (label["parameters"], label["state_upper"]) == ({"state_upper": 2}, None)
