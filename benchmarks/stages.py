"""Time steps and experiments: python -m benchmarks.stages [peer] [growth] [large]

peer    the time beside dolfinx-adjoint, to an objective within 1e-6 of the best
growth  the work, time and memory against the number of steps and against alpha
large   heat with two million unknowns

Each run has a process of its own, after one that compiles the forms. With --ranks, `growth` runs under mpirun.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

ACCURACY = 1e-6
_RECORD = "record: "
_SYMMETRIC = {"heat": True, "burgers-transient": False, "tomography": True}
# Small enough for the peer to finish, which shows that both solve the same problem.
_SMALL: dict[str, dict[str, Any]] = {
    "heat": {"cells": 16, "steps": 10, "alpha": 1e-3},
    "burgers-transient": {"cells": 64, "steps": 10, "alpha": 0.05},
    "tomography": {"cells": 16, "alpha": 1e-4},
}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _timed[T](action: Callable[[], T]) -> tuple[T, dict[str, float]]:
    wall, cpu = time.perf_counter(), time.process_time()
    outcome = action()
    return outcome, {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu, "peak": _peak()}


def _work(name: str, parameters: dict[str, Any], goal: float | None, limit: float) -> None:
    """Run our solver, or with a goal the peer, and print a record."""
    from pdeopt_fletcher import solve
    from pdeopt_fletcher.cli.loading import ProblemFile

    build = ProblemFile(name).build
    solve(build(**(parameters | {"cells": 4} | ({"sources": 2} if name == "tomography" else {"steps": 2}))))
    before, problem = _peak(), build(**parameters)
    record: dict[str, Any]
    if goal is None:
        result, times = _timed(lambda: solve(problem))
        record = {"objective": result.objective, "status": result.status.value, "iterations": result.iterations}
        record |= vars(result.counts) | {"unknowns": result.variables}
    else:
        from benchmarks.peers.adjoint_stages import prepare

        run = prepare(problem, symmetric=_SYMMETRIC[name])
        (objective, evaluations), times = _timed(lambda: run(goal, limit))
        record = {"objective": objective, "evaluations": evaluations}
    if problem.comm.rank == 0:
        print(_RECORD + json.dumps(record | times | {"added": times["peak"] - before}))


def measure(
    name: str, *, ranks: int = 1, goal: float | None = None, limit: float = 0, **parameters: Any
) -> dict[str, Any]:
    """Run one solver once, in a new process."""
    command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", "benchmarks.stages", "--work"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command.append(json.dumps([name, parameters, goal, limit]))
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment, check=True).stdout
    return json.loads(output.rpartition(_RECORD)[2])


def _label(name: str, parameters: dict[str, Any]) -> str:
    return f"`{name}{''.join(f' --{key} {value:g}' for key, value in parameters.items())}`"


def _peer(values: argparse.Namespace) -> None:
    print("| Problem | Ours: CPU / wall s | Iterations | Peer: CPU / wall s | Evaluations | Its error | CPU ratio |")
    print("|---" * 7 + "|")
    for name, size in itertools.product(values.problems, (_SMALL, {})):
        parameters = size.get(name, {})
        ours = measure(name, **parameters)
        peer = measure(name, goal=ours["objective"] * (1 + ACCURACY), limit=values.limit, **parameters)
        error = peer["objective"] / ours["objective"] - 1
        ratio = f"{'over ' * (error > ACCURACY)}{peer['cpu'] / ours['cpu']:.0f}"
        if ours["status"] != "converged" or error < -ACCURACY:
            ratio = "none: ours is not the best"
        print(
            f"| {_label(name, parameters)} | {ours['cpu']:.2f} / {ours['wall']:.2f} | {ours['iterations']} | "
            f"{peer['cpu']:.1f} / {peer['wall']:.1f} | {peer['evaluations']} | {error:.0e} | {ratio} |",
            flush=True,
        )


def _table(cases: list[tuple[str, dict[str, Any]]], ranks: int) -> None:
    print("| Problem | Unknowns | Status | Iterations | Sweeps | Factorisations | CPU / wall s | MiB: added / peak |")
    print("|---" * 8 + "|")
    for name, parameters in cases:
        row = measure(name, ranks=ranks, **parameters)
        cells = [_label(name, parameters), f"{row['unknowns']:,}"]
        cells += [str(row[key]) for key in ("status", "iterations", "state_solves", "factorizations")]
        cells += [f"{row['cpu']:.2f} / {row['wall']:.2f}", f"{row['added']:.0f} / {row['peak']:.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="peer, growth or large (default: all)")
    parser.add_argument("--problems", nargs="+", choices=list(_SYMMETRIC), default=list(_SYMMETRIC))
    parser.add_argument("--limit", type=float, default=45, help="CPU seconds, after which the peer is stopped")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--work", help=argparse.SUPPRESS)
    values = parser.parse_args()
    if values.work:
        _work(*json.loads(values.work))
        return
    growth: list[tuple[str, dict[str, Any]]] = [
        (name, {"steps": steps}) for name in ("heat", "burgers-transient", "pollution") for steps in (20, 200)
    ]
    growth += [("heat", {"alpha": alpha}) for alpha in (1e-3, 1e-5, 1e-7)]
    parts: dict[str, Callable[[], None]] = {
        "peer": lambda: _peer(values),
        "growth": lambda: _table(growth, values.ranks),
        "large": lambda: _table([("heat", {"cells": 100, "steps": 100})], 1),
    }
    if unknown := set(values.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for part in values.parts or parts:
        parts[part]()
        print()


if __name__ == "__main__":
    main()
