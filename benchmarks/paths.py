"""What each path for large problems gains: python -m benchmarks.paths [PATH ...]

With --release, it compares time and memory with an earlier checkout instead, on all cases or on those named.
A figure is the median of the ratios within the rounds. The two runs of a round have a process and a core each, and run
at the same time, so that a drift in the machine's speed meets both. They compile before their clocks start.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.worker import RECORD, peak_memory

_NEVER = dict.fromkeys((1, 2, 3), math.inf)
# For each threshold, the value that turns its path off, and the cases that take it.
PATHS: dict[str, tuple[object, list[str]]] = {
    "batches": (math.inf, ["poisson-boltzmann-256", "reaction-128"]),
    "affine_terms": (math.inf, ["semilinear-3d-38", "heat-64"]),
    "pairs": (_NEVER, ["poisson-boltzmann-256", "reaction-128"]),
    "kept_factors": (_NEVER, ["poisson-boltzmann-512", "reaction-128", "reaction-3d-20"]),
    "multigrid": (_NEVER, ["semilinear-3d-38"]),
    "native_up_to": (dict.fromkeys((1, 2, 3), (0, 0)), ["burgers-65536"]),
    "incomplete_factors": (math.inf, ["reaction-32-smooth"]),
}
MORE_CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "heat-64": ("heat", 64, {"steps": 50}),
    "burgers-transient-256": ("burgers-transient", 256, {"steps": 200}),
    "pollution-32": ("pollution", 32, {"steps": 100}),
    "tomography-64": ("tomography", 64, {}),
    "reaction-128": ("reaction-transient", 128, {}),
    "reaction-3d-20": ("reaction-transient", 20, {"steps": 10, "dimension": 3}),
    "reaction-3d-26": ("reaction-transient", 26, {"steps": 10, "dimension": 3}),
    "reaction-32-smooth": ("reaction-transient", 32, {"steps": 40, "rate": 1e3}),
}


def _work(name: str, without: str, checkout: str) -> None:
    sys.path[:0] = [checkout] if checkout else []
    from benchmarks.cases import CASES, Case
    from pdeopt_fletcher import solve
    from pdeopt_fletcher.core.model import Needs

    if without:
        from pdeopt_fletcher.core.thresholds import THRESHOLDS

        setattr(THRESHOLDS, without, PATHS[without][0])
    problem = (CASES.get(name) or Case(*MORE_CASES[name][:2], **MORE_CASES[name][2])).build()
    problem.prepare(Needs())
    began = time.process_time()
    result = solve(problem)
    record = {"cpu": time.process_time() - began, "memory": peak_memory(), "objective": result.objective}
    print(RECORD + json.dumps(record | {"success": result.success}))


def _measure(name: str, without: str = "", checkout: str = "") -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.paths", "--work", name, without, checkout]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment, check=True).stdout
    return json.loads(output.rpartition(RECORD)[2])


def _compare(name: str, rounds: int, **other: str) -> str:
    """Return the cells of a row: our seconds, and the other's time and memory over ours."""
    with ThreadPoolExecutor(1) as beside:
        started = ((beside.submit(_measure, name, **other), _measure(name)) for _ in range(rounds))
        pairs = [(ours, theirs.result()) for theirs, ours in started]
    if not all(
        a["success"] and b["success"] and math.isclose(a["objective"], b["objective"], rel_tol=1e-6) for a, b in pairs
    ):
        return "| the answers differ | | |"
    times, sizes = ([b[key] / a[key] for a, b in pairs] for key in ("cpu", "memory"))
    seconds, spread = statistics.median(a["cpu"] for a, _ in pairs), f"({min(times):.2f}–{max(times):.2f})"
    return f"| {seconds:.2f} | {statistics.median(times):.2f}× {spread} | {statistics.median(sizes):.2f}× |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="paths, or with --release cases (default: all)")
    parser.add_argument("--release", type=Path, help="a checkout of commit 08ece99 or later")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    values = parser.parse_args()
    if values.work:
        _work(*values.work)
        return
    from benchmarks.cases import CASES

    known = [*CASES, *MORE_CASES] if values.release else list(PATHS)
    if unknown := set(values.names) - set(known):
        parser.error(f"unknown name {unknown.pop()}; there are {', '.join(known)}")
    if values.release:
        print("| Case | Our CPU s | The release's time | Its memory |\n" + "|---" * 4 + "|")
        for name in values.names or known:
            print(f"| {name} {_compare(name, values.rounds, checkout=str(values.release.resolve()))}", flush=True)
        return
    print("| Path | Case | CPU s | Time without it | Memory without it |\n" + "|---" * 5 + "|")
    for path in values.names or known:
        for name in PATHS[path][1]:
            print(f"| `{path}` | {name} {_compare(name, values.rounds, without=path)}", flush=True)


if __name__ == "__main__":
    main()
