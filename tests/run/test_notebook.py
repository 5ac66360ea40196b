"""In a real Jupyter kernel: what is shown, and what interrupts do."""

import base64
import copy
import io
import pickle
import time
from collections import defaultdict

import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel
from matplotlib.figure import Figure
from PIL import Image
from support import ROOT, WORLD, assemble_problem, built_in, environment, square
from warned import warned

from pdeopt_fletcher import solve
from pdeopt_fletcher.fem.output import panels, sketch

SET_UP = """
from mpi4py import MPI
import time
from pdeopt_fletcher import *
from staged import linear, rod
from support import curved_problem
problem = curved_problem()
"""


class Notebook:
    def __init__(self, manager, client):
        self.manager, self.client = manager, client

    def run(self, code, interrupt_at=()):
        """Return a cell's output by kind. Each time that the next of some texts is printed, interrupt it."""
        request, cues, output = self.client.execute(code), list(interrupt_at), defaultdict(str)
        while True:
            message = self.client.get_iopub_msg(timeout=120)
            content = message["content"]
            if message["parent_header"].get("msg_id") != request:
                continue
            if content.get("execution_state") == "idle":
                return output
            output["printed"] += content.get("text", "")
            output["error"] += content.get("ename", "")
            output.update(content.get("data", {}))
            if cues and cues[0] in output["printed"]:
                cues.pop(0)
                time.sleep(0.05)
                self.manager.interrupt_kernel()


@pytest.fixture(scope="module")
def notebook(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    env = environment(PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}", IPYTHONDIR=str(folder))
    manager, client = start_new_kernel(kernel_name="python3", cwd=folder, env=env)
    try:
        book = Notebook(manager, client)
        assert not book.run(SET_UP)["error"]
        yield book
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("problem", "ControlProblem(state 'u' with 16 dofs, control 'z' with 16 dofs)"),
        ("linear(rod(), bounds=(0, 1))", "TransientProblem(4 stages, state 'u' with 9 dofs, control Series(4 × 'z'"),
        ("Series(rod().alpha, 24)", "Series(24 × Constant)"),
        ("PointObservations([0.5] * 999, [1] * 999, times=range(999))", "PointObservations(999 readings)"),
        ("read_mesh(bundled_mesh('l_shape'))", "reentrant"),
        ("check_derivatives(problem)", "passed)"),
        ("solve(problem, max_iterations=1)", "Result(status='iteration_limit'"),
    ],
)
def test_short_reprs(notebook, code, text):
    shown = notebook.run(code)["text/plain"]
    assert text in shown and len(shown) < 200


def test_a_result_shows_its_status_and_its_picture(notebook):
    shown = notebook.run("result = solve(problem, max_iterations=1); result")["text/html"]
    assert "iteration_limit" in shown and "Raise it" in shown
    image = Image.open(io.BytesIO(base64.b64decode(notebook.run("result.plot()")["image/png"])))
    assert len(image.getcolors(1 << 24)) > 200


SLOW = """
def wait(row):
    if row.iteration == 1:
        print("working", flush=True)
        time.sleep({})
problem = curved_problem()
result = solve(problem, callback=wait)
"""


def test_the_first_interrupt_ends_the_run(notebook):
    output = notebook.run(SLOW.format(1.5), ["working"])
    assert not output["error"] and "Stopping" in output["printed"] and "was interrupted" in output["printed"]
    assert "interrupted" in notebook.run("result.status")["text/plain"]


def test_the_second_interrupt_raises_and_the_kernel_lives(notebook):
    assert notebook.run(SLOW.format(60), ["working", "Stopping"])["error"] == "KeyboardInterrupt"
    assert notebook.run("solve(problem).success")["text/plain"] == "True"


INSIDE_PETSC = """
import signal
from unittest.mock import patch
from pdeopt_fletcher.linalg.augmented.normal import StatePreconditioner

def twice(*_):
    signal.raise_signal(signal.SIGINT)
    signal.raise_signal(signal.SIGINT)

with patch.object(StatePreconditioner, "apply", twice):
    solve(problem := curved_problem(), paper=True)
"""


def test_so_it_does_when_petsc_has_called_back(notebook):
    assert notebook.run(INSIDE_PETSC)["error"] == "KeyboardInterrupt"
    assert notebook.run("import gc; gc.collect(); solve(problem, paper=True).success")["text/plain"] == "True"


def titles(figure):
    assert isinstance(figure, Figure)
    return [axes.get_title() for axes in figure.axes if axes.get_title()]


@pytest.mark.ranks
def test_a_plot_shows_the_solution_of_its_own_solve(monkeypatch):
    monkeypatch.setitem(panels._SAMPLES, 2, 20)
    problem = assemble_problem(p := square())
    first = solve(problem)
    monkeypatch.setattr(sketch, "_MOST_COPIED", 0)
    uncopied, largest = solve(problem), max(WORLD.allgather(p.u.x.array.max()))
    p.u.x.array[:] = 0
    figure = copy.copy(first).plot(fields=True)
    with warned("'u' has changed"):
        without = uncopied.plot(fields=True)
    if WORLD.rank == 0:
        assert titles(figure) == ["u", "z", "multiplier", "convergence"] == ["u", *titles(without)]
        assert np.max(figure.axes[0].collections[0].get_array()) == pytest.approx(largest, rel=0.2)
        assert len(titles(first.plot())) == (4 if WORLD.size == 1 else 1)


def test_a_result_without_fields_shows_the_convergence():
    result = solve(built_in("hs061"))
    assert titles(result.plot()) == titles(pickle.loads(pickle.dumps(result)).plot()) == ["convergence"]
