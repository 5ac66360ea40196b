"""The problems of the speed benchmark."""

from dataclasses import dataclass
from typing import Any

from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.cli.loading import ProblemFile


@dataclass(frozen=True)
class Case:
    """A built-in problem at one size."""

    problem: str
    cells: int
    lower: float | None = None
    grading: float | None = None

    def build(self) -> ControlProblem:
        """Build it, with its forms compiled."""
        parameters = {"cells": self.cells} | ({"grading": self.grading} if self.grading else {})
        problem = ProblemFile(self.problem).build(**parameters)
        if self.lower is not None:
            problem.bounds = (self.lower, None)
        return problem

    @property
    def paper_options(self) -> dict[str, Any]:
        """What the paper uses for it."""
        return ProblemFile(self.problem).paper_options


CASES = {
    "burgers-65536": Case("burgers", 2**16),
    "poisson-boltzmann-100": Case("poisson-boltzmann", 100),
    "poisson-boltzmann-256": Case("poisson-boltzmann", 256),
    "poisson-boltzmann-512": Case("poisson-boltzmann", 512),
    "inverse-poisson-128": Case("inverse-poisson", 128, lower=0.5),
    "stokes-64": Case("stokes", 64),
    "semilinear-3d-38": Case("semilinear-3d", 38),
}
