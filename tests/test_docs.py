"""The manual runs, and covers the interface."""

import re
from dataclasses import fields

import pytest
from support import ROOT, run_python

import pdeopt_fletcher
from pdeopt_fletcher.cli.loading import built_in
from pdeopt_fletcher.run.options import Options


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        pytest.param("docs/tutorial.md", 1, marks=pytest.mark.slow),
        ("docs/tutorial.md", 2),
        pytest.param("docs/uncertainty.md", 2, marks=pytest.mark.slow),
        ("README.md", 1),
    ],
)
def test_the_code_runs(tmp_path, name, ranks):
    blocks = re.findall(r"```python\n(.*?)```", page(name), re.DOTALL)
    assert blocks
    (tmp_path / "script.py").write_text("\n".join(blocks), encoding="utf-8")
    finished = run_python("script.py", ranks=ranks, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr


def test_the_reference_names_everything():
    public = [name for name in pdeopt_fletcher.__all__ if getattr(pdeopt_fletcher, name) and name[0] != "_"]
    attributes = [
        field.name for kind in (Options, pdeopt_fletcher.Result, pdeopt_fletcher.Iteration) for field in fields(kind)
    ]
    reference = page("docs/reference.md")
    assert [name for name in [*public, *attributes, *built_in()] if not re.search(rf"`{name}\b", reference)] == []


def test_each_status_has_a_row():
    rows = re.findall(r"^\| `(\w+)` \|", page("docs/statuses.md"), re.MULTILINE)
    assert rows == list(pdeopt_fletcher.Status)
