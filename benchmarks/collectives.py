"""Counting global collective calls through MPI's profiling interface. `benchmarks.scaling` runs this."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.worker import RECORD


def mpi_tool(name: str) -> str:
    """Find a program of this Python's own MPI."""
    return shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}") or name


def build_counter(folder: Path) -> Path:
    """Compile collectives.c into a library to preload."""
    library, source = folder / "collectives.so", Path(__file__).with_suffix(".c")
    subprocess.run([mpi_tool("mpicc"), "-shared", "-fPIC", "-o", library, source], check=True)
    return library


def main(problem: str, cells: str) -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.cases import Case
    from pdeopt_fletcher import solve
    from pdeopt_fletcher.core.model import Needs
    from pdeopt_fletcher.linalg.state.solver import StateSolver

    calls = ctypes.c_long.in_dll(ctypes.CDLL(None), "collective_calls")
    in_solves, marks, original = 0, [], StateSolver._solve

    def counted(*arguments: Any, **keywords: Any) -> None:
        nonlocal in_solves
        before = calls.value
        original(*arguments, **keywords)
        in_solves += calls.value - before

    built = Case(problem, int(cells)).build()
    built.prepare(Needs())
    before = calls.value
    with patch.object(StateSolver, "_solve", counted):
        result = solve(built, callback=lambda _: marks.append((calls.value, in_solves)))
    total, inside = ((last - first) / result.iterations for first, last in zip(marks[0], marks[-1], strict=True))
    if built.comm.rank == 0:
        print(f"{RECORD}{json.dumps([marks[0][0] - before, round(inside), round(total - inside)])}")


if __name__ == "__main__":
    main(*sys.argv[1:])
