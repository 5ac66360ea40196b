"""How work, time and memory grow with the mesh and the ranks: python -m benchmarks.scaling"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.collectives import build_counter, mpi_tool
from benchmarks.worker import RECORD, peak_memory

type Record = dict[str, Any]


def work(problem: str, cells: int, parameters: dict[str, Any]) -> None:
    """Solve once, and print the record on rank 0. Collective."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from benchmarks.cases import Case
    from pdeopt_fletcher import solve
    from pdeopt_fletcher.core import profiling
    from pdeopt_fletcher.core.model import Needs

    built = Case(problem, cells, **parameters).build()
    built.prepare(Needs())
    profiling.begin()
    result = solve(built)
    times = {kind: sum(row.values()) for kind, row in profiling.breakdown().items()}
    record = {name: getattr(result, name) for name in ("success", "seconds", "iterations", "variables")}
    record |= vars(result.counts) | {"memory": built.comm.allreduce(peak_memory()), "times": times}
    if built.comm.rank == 0:
        print(f"{RECORD}{json.dumps(record)}", flush=True)


def launch(ranks: int, *arguments: str, **variables: str) -> str:
    command = [*([mpi_tool("mpirun"), "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", *arguments]
    return subprocess.check_output(command, text=True, timeout=1800, env=os.environ | variables)


def measure(problem: str, cells: int, ranks: int = 1, **parameters: object) -> Record:
    output = launch(ranks, "benchmarks.scaling", "--work", json.dumps([problem, cells, parameters]))
    record = json.loads(output.rpartition(RECORD)[2])
    if not record["success"]:
        raise SystemExit(f"{problem} on {cells} cells did not converge")
    return record


def table(header: list[str], rows: Sequence[Sequence[object]]) -> Iterator[str]:
    lines: list[Sequence[object]] = [header, ["---"] * len(header), *rows]
    for row in lines:
        yield "| " + " | ".join(map(str, row)) + " |"
    yield ""


def meshes(_: int) -> Iterator[str]:
    """Operation counts against the mesh, and where the time goes."""
    runs = {f"{cells}²": measure("poisson-boltzmann", cells) for cells in (64, 128, 256, 512)}
    runs |= {f"{cells}², graded": measure("poisson-boltzmann", cells, grading=3.0) for cells in (64, 256)}
    names = ["iterations", "state_solves", "factorizations"]
    yield from table(["Poisson–Boltzmann", *names], [[mesh, *(run[n] for n in names)] for mesh, run in runs.items()])
    times = runs["256²"]["times"]
    yield from table(["Work at 256²", "Share"], [[kind, f"{t / times['total']:.1%}"] for kind, t in times.items()][:-1])
    sizes = (32, 64, 128, 256)
    rows = [
        [f"{name}, {words}", *(measure(name, cells, bounds=(lower, upper))["iterations"] for cells in sizes)]
        for name, words, lower, upper in (
            ("inverse-poisson", "z ≥ 0.5", 0.5, None),
            ("poisson-boltzmann", "0 ≤ z ≤ 100", 0, 100),
        )
    ]
    yield from table(["Iterations with bounds", *(f"{cells}²" for cells in sizes)], rows)


def weights(_: int) -> Iterator[str]:
    """State solves against the weight of the control's cost and the mesh."""
    alphas, problems = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10), ("poisson-boltzmann", "advection-diffusion")
    solves = {
        f"{problem}, {cells}²": [measure(problem, cells, alpha=alpha)["state_solves"] for alpha in alphas]
        for problem in problems
        for cells in (64, 128, 256)
    }
    yield from table(
        ["State solves", *(f"α = {a:.0e}" for a in alphas)], [[name, *row] for name, row in solves.items()]
    )
    yield f"The most is {max(map(max, solves.values()))}.\n"


def million(repeats: int) -> Iterator[str]:
    """The multigrid path at 100,000 and a million unknowns, with a weak regulariser, and on two ranks."""
    configurations = [(37, 1, 1e-4), (80, 1, 1e-4), (80, 1, 1e-8), (80, 2, 1e-4)]
    rounds = [[measure("semilinear-3d", n, ranks, alpha=a) for n, ranks, a in configurations] for _ in range(repeats)]
    small, large, weak, shared = (
        runs[0] | {key: statistics.median(run[key] for run in runs) for key in ("seconds", "memory")}
        for runs in zip(*rounds, strict=True)
    )
    rows = [
        [
            f"{r['variables']:,}",
            f"{alpha:.0e}",
            ranks,
            r["iterations"],
            r["state_solves"],
            r["factorizations"],
            f"{r['seconds']:.1f}",
            f"{r['memory']:.0f}",
        ]
        for r, (_, ranks, alpha) in zip((small, large, weak, shared), configurations, strict=True)
    ]
    yield from table(
        ["Unknowns", "α", "Ranks", "Iterations", "State solves", "Hierarchies", "Seconds", "MiB in all"], rows
    )
    unknowns, seconds, memory = (large[key] / small[key] for key in ("variables", "seconds", "memory"))
    yield f"{unknowns:.1f} times the unknowns take {seconds:.1f} times the time and {memory:.1f} times the memory."
    seconds, memory = (weak[key] / large[key] for key in ("seconds", "memory"))
    yield f"α = 1e-8 takes {seconds:.2f} times the time of α = 1e-4, and {memory:.2f} times the memory."
    yield f"Two ranks are {large['seconds'] / shared['seconds']:.2f} times as fast as one.\n"


def collectives(_: int) -> Iterator[str]:
    """Global collective calls, counted in MPI itself, as PETSc's log misses most of them."""
    with tempfile.TemporaryDirectory() as scratch:
        library = build_counter(Path(scratch))
        rows = []
        for problem, cells in (("semilinear-3d", 37), ("semilinear-3d", 60)):
            output = launch(2, "benchmarks.collectives", problem, str(cells), LD_PRELOAD=str(library))
            rows.append([f"{problem}, {cells} cells", *json.loads(output.rpartition(RECORD)[2])])
    yield from table(["Collective calls", "Start", "An iteration, in state solves", "An iteration, elsewhere"], rows)


def oversubscribed(repeats: int) -> Iterator[str]:
    """The main job on more ranks than cores."""
    samples: dict[int, list[tuple[float, float]]] = {1: [], 8: []}
    launch(1, "pdeopt_fletcher", "burgers")
    for ranks in [1, 8] * repeats:
        began = time.perf_counter()
        launch(ranks, "pdeopt_fletcher", "burgers")
        samples[ranks].append((time.perf_counter() - began, measure("burgers", 512, ranks)["seconds"]))
    one, eight = ([statistics.median(column) for column in zip(*runs, strict=True)] for runs in samples.values())
    rows = [
        [name, f"{a:.3f}", f"{b:.3f}", f"{b / a:.1f}"]
        for name, a, b in zip(("whole command", "solve alone"), one, eight, strict=True)
    ]
    yield from table(["Burgers, seconds", "1 rank", "8 ranks", "Ratio"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (meshes, weights, million, collectives, oversubscribed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--work", help=argparse.SUPPRESS)
    values = parser.parse_args()
    if values.work:
        work(*json.loads(values.work))
        return
    for name in values.parts:
        for line in parts[name](values.repeats):
            print(line, flush=True)


if __name__ == "__main__":
    main()
