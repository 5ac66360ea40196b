"""Imports point down the list of layers only."""

import graphlib
import re

from support import ROOT

LAYERS = ["cli", "analysis", "run", "fem", "nlp", "mesh", "optimize", "subproblem", "penalty", "linalg", "core"]
PACKAGE = ROOT / "pdeopt_fletcher"


def imports(layer, pattern):
    texts = [path.read_text(encoding="utf-8") for path in (PACKAGE / layer).rglob("*.py")]
    return {name for text in texts for name in re.findall(rf"^\s*(?:from|import) {pattern}", text, re.MULTILINE)}


def test_no_layer_imports_one_above_it():
    assert sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")) == sorted(LAYERS)
    for index, layer in enumerate(LAYERS):
        assert imports(layer, r"pdeopt_fletcher\.(\w+)").isdisjoint(LAYERS[:index]), layer


def test_no_modules_import_each_other():
    edges = {}
    for path in (path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"):
        lines = re.findall(r"^\s*from pdeopt_fletcher\.([\w.]+) import (.*)", path.read_text("utf-8"), re.MULTILINE)
        sources = {name for module, names in lines for name in (module, *(f"{module}.{n}" for n in names.split(", ")))}
        edges[".".join(path.relative_to(PACKAGE).with_suffix("").parts)] = sources
    assert "private" in list(graphlib.TopologicalSorter(edges).static_order())  # which raises at a cycle


def test_private_names_of_the_libraries_stand_in_one_module():
    foreign = r"_cpp_object|\bcpp\b|\b(?:ufl|basix|dolfinx|fem|ffcx\w*|jit)(?:\.\w+)*\._[a-zA-Z]|\._ufl_|\._symmetry"
    assert [path.name for path in PACKAGE.rglob("*.py") if re.search(foreign, path.read_text("utf-8"))] == [
        "private.py"
    ]


def test_the_examples_import_public_names_only():
    texts = [path.read_text("utf-8") for path in (ROOT / "problems").glob("*.py")]
    assert {name for text in texts for name in re.findall(r"(?:from|import) (pdeopt_fletcher\S*)", text)} == {
        "pdeopt_fletcher"
    }


def test_the_solver_knows_no_finite_elements():
    assert [layer for layer in LAYERS[1:] if imports(layer, "(dolfinx)")] == ["analysis", "fem", "mesh"]
