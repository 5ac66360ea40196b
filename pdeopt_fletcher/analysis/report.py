"""What the command line tells and writes of a posterior."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.analysis.posterior import posterior
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.fem.base import ProblemBase
from pdeopt_fletcher.fem.output.sequences import fields_of, write_fields
from pdeopt_fletcher.run.storage.files import write_csv


class Report:
    """The posterior of a solved problem, with the default arguments. Its methods are collective.

    Attributes:
        summary: Its entry in the JSON summary.
    """

    def __init__(self, problem: ProblemBase) -> None:
        self._problem, self._posterior, evidence = problem, posterior(problem), None
        self._controls = problem.discretization.statement.given.controls
        constants = [each for each in self._controls if isinstance(each, fem.Constant)]
        self._errors = [
            {"name": row["name"], "value": row["value"], "std": np.asarray(self._posterior.std(constant)).tolist()}
            for constant, row in zip(constants, problem.control_values(), strict=True)
        ]
        with suppress(InputError):  # equalities have none
            evidence = self._posterior.log_evidence
        eigenvalues = self._posterior.eigenvalues.tolist()
        self.summary = {
            "posterior": {"eigenvalues": eigenvalues, "log_evidence": evidence, "standard_errors": self._errors}
        }

    def write(self, folder: Path) -> dict[str, Any]:
        """Write the variance of each field, the standard errors and the spectrum, and return the `summary`."""
        variances = [
            self._posterior.variance(each) if isinstance(each, fem.Function) else None for each in self._controls
        ]
        write_fields(
            folder, list(fields_of([("variance", variances, None)])), self._problem.discretization.statement.schedule
        )
        rows = [
            {
                "name": each["name"] + "".join(f"[{k}]" for k in index),
                "value": float(np.array(each["value"])[index]),
                "std": float(std),
            }
            for each in self._errors
            for index, std in np.ndenumerate(each["std"])
        ]
        with shared_errors(self._problem.comm):
            if self._problem.comm.rank == 0:
                self._posterior.plot().savefig(folder / "spectrum.png", dpi=100)
                if rows:
                    write_csv(folder / "standard_errors.csv", rows)
        return self.summary
