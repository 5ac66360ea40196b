"""Imports point down the list of layers only."""

import re

from support import ROOT

LAYERS = ["cli", "run", "fem", "nlp", "mesh", "optimize", "subproblem", "penalty", "linalg", "core"]
PACKAGE = ROOT / "pdeopt_fletcher"


def imports(layer, pattern):
    texts = [path.read_text(encoding="utf-8") for path in (PACKAGE / layer).rglob("*.py")]
    return {name for text in texts for name in re.findall(rf"^\s*(?:from|import) {pattern}", text, re.MULTILINE)}


def test_no_layer_imports_one_above_it():
    assert sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")) == sorted(LAYERS)
    for index, layer in enumerate(LAYERS):
        assert imports(layer, r"pdeopt_fletcher\.(\w+)").isdisjoint(LAYERS[:index]), layer


def test_the_solver_knows_no_finite_elements():
    assert [layer for layer in LAYERS[1:] if imports(layer, "(dolfinx)")] == ["fem", "mesh"]
