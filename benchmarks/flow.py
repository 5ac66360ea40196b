"""Optimising a 3D flow, beside one block-preconditioned solve of it: python -m benchmarks.flow"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

_HEADER = "| Cells | Re | Ranks | Unknowns | Iterations | State solves | Seconds | In block solves | GiB a rank |"


def optimise(cells: int, reynolds: float, ranks: int) -> dict[str, Any]:
    """Return the summary of a run in a new process, with the peak memory of its largest rank."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    with tempfile.NamedTemporaryFile("r") as file:
        options = ["--cells", str(cells), "--reynolds", str(reynolds), "--quiet", "--json", file.name]
        command = [*launcher, sys.executable, "-m", "pdeopt_fletcher", "stokes-3d", *options]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, ending, usage = os.wait4(process.pid, 0)
        if ending:
            sys.exit(f"no success: {' '.join(command)}")
        return json.loads(Path(file.name).read_text()) | {"memory": usage.ru_maxrss / 2**20}


def block_solve(cells: int) -> float:
    """Return the seconds of the peer's solve, on one core."""
    return float(subprocess.check_output([sys.executable, "-m", "benchmarks.peers.block_solve", str(cells)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=24)
    parser.add_argument("--fine", type=int, default=32, help="cells of the runs that show the growth, and two ranks")
    values = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(f"{_HEADER}\n{'|---' * (_HEADER.count('|') - 1)}|")
    for cells, runs in ((values.cells, [(0, 1), (30, 1)]), (values.fine, [(0, 1), (0, 2)])):
        unit = block_solve(cells)
        for reynolds, ranks in runs:
            run = optimise(cells, reynolds, ranks)
            row = [cells, reynolds, ranks, f"{run['variables']:,}", run["iterations"], run["counts"]["state_solves"]]
            row += [f"{run['seconds']:.0f}", f"{run['seconds'] / unit:.1f}", f"{run['memory']:.2f}"]
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
