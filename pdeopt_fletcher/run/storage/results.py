"""The JSON summary, the CSV history and the output folder."""

import itertools
import json
import math
import platform
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import describe, shared_errors
from pdeopt_fletcher.run.protocol import UserProblem
from pdeopt_fletcher.run.result import Result, picture_of
from pdeopt_fletcher.run.storage.files import write_csv, write_text
from pdeopt_fletcher.run.storage.locks import locked
from pdeopt_fletcher.version import __version__

FORMAT_VERSION = 1  # of the summary, and of the CSV files beside it
SUMMARY = "summary.json"
_STAGING, _READY, _LOCK = ".staging", ".ready", ".lock"

type Annex = Callable[[Path], dict[str, Any]]  # writes further files, on all ranks, and returns keys for the summary


def summary(problem: UserProblem, result: Result, label: dict[str, object] | None = None) -> dict[str, Any]:
    """Return the JSON summary of a result; `label` describes the problem."""
    names = ("objective", "infeasibility", "optimality", "iterations", "variables", "constraints", "ranks")
    return {
        "format_version": FORMAT_VERSION,
        "success": result.success,
        "status": result.status.value,
        "message": result.message,
        **{name: getattr(result, name) for name in (*names, "sigma", "seconds")},
        "constraint_values": problem.constraint_values(),
        "controls": problem.control_values(),
        "counts": asdict(result.counts),
        "problem": label or {},
        "options": result.options,
        "versions": _versions(),
    }


def to_json(document: dict[str, Any]) -> str:
    """Return strict JSON, in which a number that is not finite is a string."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        value = value.item() if isinstance(value, np.generic) else value
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(document), indent=2, default=str) + "\n"


def _versions() -> dict[str, str]:
    versions = {"pdeopt_fletcher": __version__, "python": platform.python_version()}
    versions["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    versions["mpi"] = " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")
    loaded = [name for name in ("dolfinx", "ufl", "mpi4py", "numpy") if name in sys.modules]
    return versions | {name: str(sys.modules[name].__version__) for name in loaded}


@contextmanager
def claim_folder(comm: MPI.Intracomm, folder: Path) -> Iterator[None]:
    """Check that results can be written, keep other runs out, and finish what a crash cut short. Collective."""
    with locked(comm, folder / _LOCK, folder_context(folder)):
        with shared_errors(comm, folder_context(folder)):
            if comm.rank == 0:
                _publish(folder)
        yield


def folder_context(folder: Path) -> str:
    """Return how a message about an output folder starts."""
    return f"cannot write to the output folder {folder}"


def write_folder(
    problem: UserProblem, folder: Path, result: Result, label: dict[str, object] | None, annex: Annex | None = None
) -> None:
    """Write all results aside, and only then put them in the place of earlier ones. Collective."""
    comm, staging = problem.comm, folder / _STAGING
    try:
        with shared_errors(comm):
            if comm.rank == 0:
                shutil.rmtree(staging, ignore_errors=True)
                staging.mkdir()
        problem.write_fields(staging)
        panels, further = problem.sketch()(), annex(staging) if annex else {}
        with shared_errors(comm):
            if comm.rank == 0:
                _write_reports(staging, panels, result, summary(problem, result, label) | further)
                staging.replace(folder / _READY)
                _publish(folder)
    except (InputError, OSError) as error:
        if isinstance(error, OSError) and comm.size > 1:
            raise  # the other ranks know nothing of it
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)
        raise InputError(f"{folder_context(folder)}: {describe(error)}") from error


def _write_reports(staging: Path, panels: list[Any], result: Result, document: dict[str, Any]) -> None:
    picture_of(result, panels).savefig(staging / "solution.png", dpi=100)
    if document["controls"]:
        write_csv(staging / "controls.csv", _control_rows(document["controls"]))
    write_csv(staging / "history.csv", [vars(row) for row in result.history])
    files = sorted(path.name for path in staging.iterdir())
    write_text(staging / SUMMARY, to_json(document | {"files": files}))


def _control_rows(controls: list[dict[str, Any]]) -> list[dict[str, object]]:
    """Return a column for each number, and a row for each stage if some control is a Series."""
    series = next((each for each in controls if "stages" in each), {})
    rows: list[dict[str, object]] = [{"stage": n} for n in range(series["stages"])] if series else [{}]
    for row, time in zip(rows, series.get("times", []), strict=False):
        row["time"] = time
    for control, (n, row) in itertools.product(controls, enumerate(rows)):
        for index, number in np.ndenumerate(control["value"][n] if "stages" in control else control["value"]):
            row[control["name"] + "".join(f"[{k}]" for k in index)] = float(number)
    return rows


def _publish(folder: Path) -> None:
    """Move complete results into place. The summary is absent meanwhile, and the step can be repeated."""
    ready, old_summary = folder / _READY, folder / SUMMARY
    if not ready.is_dir():
        return
    if (ready / SUMMARY).exists():
        if old_summary.exists():
            old_summary.replace(ready / ".replaced")
        for name in set(_listed_files(ready / ".replaced")) - set(_listed_files(ready / SUMMARY)):
            (folder / Path(name).name).unlink(missing_ok=True)
        for path in ready.iterdir():
            if path.name not in (SUMMARY, ".replaced"):
                path.replace(folder / path.name)
        (ready / SUMMARY).replace(old_summary)
    shutil.rmtree(ready)


def _listed_files(path: Path) -> list[str]:
    try:
        return [str(name) for name in json.loads(path.read_text(encoding="utf-8"))["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []
