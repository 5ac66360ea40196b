"""What the command line prints after a solve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.profiling import breakdown
from pdeopt_fletcher.run.result import Result, report_rows
from pdeopt_fletcher.run.table import show

_MOST_NUMBERS = 6  # of a control; the summary has all


def say(text: str) -> None:
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        show(text)


def summary(result: Result, constraints: Sequence[dict[str, Any]], controls: Sequence[dict[str, Any]]) -> str:
    """Return the summary of a solve, with a line for each of the problem's `constraint_values` and `control_values`."""
    lines = [*report_rows(result).items(), *((row["name"], _constraint(row)) for row in constraints)]
    lines += [(row["name"], _numbers(np.ravel(row["value"]))) for row in controls]
    return "\n".join([f"\n{result.status.value}: {result.message}", *(f"  {k:15} {v}" for k, v in lines)])


def uncertainty(posterior: dict[str, Any]) -> str:
    """Return the lines on a posterior, from its entry in the summary."""
    values = np.array(posterior["eigenvalues"])
    lines = [("eigenvalues", f"{(values > 1).sum()} above 1, the largest {values[0]:.6g}")] if values.size else []
    lines += [("log evidence", f"{value:.8g}") for value in [posterior["log_evidence"]] if value is not None]
    lines += [(row["name"], f"± {_numbers(np.ravel(row['std']), 4)}") for row in posterior["standard_errors"]]
    return "\n".join(["posterior:", *(f"  {name:15} {text}" for name, text in lines)])


def _numbers(values: np.ndarray, digits: int = 10) -> str:
    rest = f", and {values.size - _MOST_NUMBERS} more" * (values.size > _MOST_NUMBERS)
    return ", ".join(f"{value:.{digits}g}" for value in values[:_MOST_NUMBERS]) + rest


def _constraint(row: dict[str, Any]) -> str:
    others = [f"{key} {row[key]:.6g}" for key in ("lower", "upper", "multiplier") if row[key] is not None]
    return ", ".join([f"{row['value']:.10g}", *others])


def profile() -> str:
    """Return where rank 0's time went, by kind of work and by PETSc log stage."""
    times = breakdown()
    stages = list(next(iter(times.values())))
    total = sum(times["total"].values())
    lines = [f"\n{'seconds':24}" + "".join(f"{stage:>12}" for stage in [*stages, "all", "share"])]
    for name, row in times.items():
        cells = "".join(f"{value:12.3f}" for value in [*row.values(), sum(row.values())])
        lines.append(f"{name:24}{cells}{sum(row.values()) / total:12.1%}")
    inside = 1 - sum(times["other"].values()) / total
    lines.append(f"{inside:.1%} of the time is inside PETSc and form assembly.")
    return "\n".join(lines)
