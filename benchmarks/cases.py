"""The problems of the speed benchmark. It uses the public interface alone, so an earlier release can run them."""

import runpy
from functools import cached_property
from pathlib import Path
from typing import Any

from pdeopt_fletcher import ControlProblem

_FOLDERS = Path(__file__).parent / "problems", Path(__file__).parent.parent / "problems"


class NotApplicable(Exception):
    """The solver cannot take this case; the message says why."""


class Case:
    """A problem file with the arguments of its `build`, and perhaps bounds on its control."""

    def __init__(self, problem: str, cells: int, bounds: Any = None, **parameters: float) -> None:
        self.problem, self._bounds, self._parameters = problem, bounds, {"cells": cells, **parameters}

    @cached_property
    def _file(self) -> dict[str, Any]:
        paths = (folder / f"{self.problem.replace('-', '_')}.py" for folder in _FOLDERS)
        return runpy.run_path(str(next(path for path in paths if path.exists())))

    def build(self) -> ControlProblem:
        """Build it."""
        problem = self._file["build"](**self._parameters)
        if self._bounds is not None:
            problem.bounds = tuple(self._bounds)
        return problem

    @property
    def is_weak(self) -> bool:
        """Whether its regulariser is weaker than the problem's own."""
        return "alpha" in self._parameters

    @property
    def paper_options(self) -> dict[str, Any]:
        """What the paper uses for it."""
        return self._file.get("PAPER", {})


CASES = {
    "poisson-boltzmann-256": Case("poisson-boltzmann", 256),
    "poisson-boltzmann-512": Case("poisson-boltzmann", 512),
    "poisson-boltzmann-256-weak": Case("poisson-boltzmann", 256, alpha=1e-8),
    "advection-256-weak": Case("advection-diffusion", 256, alpha=1e-8),
    "semilinear-3d-38": Case("semilinear-3d", 38),
    "semilinear-3d-38-weak": Case("semilinear-3d", 38, alpha=1e-8),
    "burgers-65536": Case("burgers-wave", 2**16),
    "stokes-64": Case("stokes", 64),
    "navier-stokes-48": Case("navier-stokes", 48),
    "inverse-poisson-128": Case("inverse-poisson", 128, (0.5, None)),
    "subsurface-128": Case("subsurface", 128),
    "allen-cahn-128": Case("allen-cahn", 128),
    "bang-bang-128": Case("bang-bang", 128),
    "state-limit-128": Case("state-limit", 128),
}
