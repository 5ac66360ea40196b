"""An earlier checkout of our solver, which the worker has put first on the path."""

from collections.abc import Callable
from typing import Any
from unittest import mock

from benchmarks.cases import Case, NotApplicable
from pdeopt_fletcher import ControlProblem, solve

SETTINGS = "The checkout given as `--baseline`, with its default options."


def build(case: Case) -> ControlProblem:
    initialize = ControlProblem.__init__

    def keeping_sensors(problem: ControlProblem, **arguments: Any) -> None:
        """The judge needs them, and the first release does not keep them."""
        initialize(problem, **arguments)
        sensors = arguments.get("observations")
        vars(problem).setdefault("observations", [sensors] if sensors else [])

    try:
        with mock.patch.object(ControlProblem, "__init__", keeping_sensors):
            return case.build()
    except TypeError:
        raise NotApplicable("cannot state it") from None


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Callable[[], tuple[int, str]]:
    def run() -> tuple[int, str]:
        result = solve(problem)
        return result.iterations, result.status.value

    return run
