"""Time and memory beside other solvers: python -m benchmarks.speed"""

import argparse
import json
import math
import os
import signal
import statistics
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.cases import CASES
from benchmarks.judge import PASS, TARGET
from benchmarks.worker import RECORD

OURS = "default"
SOLVERS = {
    OURS: "pdeopt_fletcher",
    "newton_cg": "Newton-CG",
    "ipopt": "Ipopt",
    "adjoint_lbfgsb": "dolfinx-adjoint",
    "tao_lcl": "TAO LCL",
    "rol": "ROL",
    "paper": "--paper",
}

type Record = dict[str, Any]


def measure(case: str, solver: str, tolerance: float, timeout: float) -> Record:
    """Run one solver once, in a new process."""
    command = [sys.executable, "-m", "benchmarks.worker", case, solver, repr(tolerance), repr(timeout)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, ending, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(ending) == -signal.SIGALRM:
        return {"status": f"timed out at {timeout:.0f} s", "timeout": timeout, "memory": usage.ru_maxrss / 1024}
    if RECORD not in output:
        return {"status": f"crashed: {output.strip().rpartition('\n')[2]}"}
    return json.loads(output.rpartition(RECORD)[2].splitlines()[0])


def passed(record: Record) -> bool:
    """Tell whether a run's answer meets the judge's measure, whatever the solver says of it."""
    return "optimality" in record and record["optimality"] <= PASS and record["infeasibility"] <= PASS


def run_case(case: str, solvers: list[str], repeats: int, patience: float, longest: float) -> dict[str, list[Record]]:
    """Interleave the solvers' runs. One that fails is not repeated."""
    first = measure(case, OURS, 0, 0)  # compiles the forms, and finds the gradient's scale
    if not passed(first):
        return {OURS: [first]}
    records: dict[str, list[Record]] = {solver: [] for solver in solvers}
    timeout = min(max(patience * first["seconds"], 15), longest)
    for _ in range(repeats):
        for solver, own in records.items():
            if all(map(passed, own)):
                own.append(measure(case, solver, TARGET * first["scale"], timeout))
                print(f"{case:22} {solver:15} {own[-1].get('seconds', 0):8.2f} s  {own[-1]['status']}", flush=True)
    return records


def median(records: list[Record], key: str) -> float:
    return statistics.median(record[key] for record in records)


def ratio(records: list[Record], ours: list[Record], key: str) -> float:
    """Return the median of the ratios within each round, which a drift in the machine's speed leaves alone."""
    return statistics.median(theirs[key] / own[key] for theirs, own in zip(records, ours, strict=True))


def cell(records: list[Record], ours: list[Record], key: str) -> str:
    """Word one solver's time or memory, as a multiple of ours."""
    last = records[-1]
    if not passed(last):
        if key == "memory":
            return f"{last[key] / median(ours, key):.2f}× by then" if key in last else "–"
        if "timeout" in last:
            return f"timed out (> {math.floor(last['timeout'] / median(ours, key))}×)"
        if "optimality" not in last:
            return last["status"]
        worst = max(last["optimality"], last["infeasibility"])
        return f"stopped at {worst:.0e} ({last[key] / median(ours, key):.1f}×)"
    if records is ours:
        return f"{median(ours, key):.2f} s" if key == "seconds" else f"{median(ours, key):.0f} MiB"
    return f"{ratio(records, ours, key):.2f}×"


def report(results: dict[str, dict[str, list[Record]]], solvers: list[str]) -> str:
    """Return the tables of time and memory, and the settings, as Markdown."""
    lines = []
    for key, title in (("seconds", "Time"), ("memory", "Peak memory")):
        lines += [f"| {title} | Unknowns | " + " | ".join(SOLVERS[s] for s in solvers) + " |"]
        lines += ["|---" * (len(solvers) + 2) + "|"]
        for case, records in results.items():
            cells = [cell(records[s], records[OURS], key) if s in records else "not run" for s in solvers]
            lines.append(f"| {case} | {records[OURS][0].get('variables', 0):,} | " + " | ".join(cells) + " |")
        lines.append("")
    lines += ["| Solver | Settings |", "|---|---|"]
    for solver in solvers:
        try:
            lines.append(f"| {SOLVERS[solver]} | {import_module(f'benchmarks.peers.{solver}').SETTINGS} |")
        except ImportError:
            lines.append(f"| {SOLVERS[solver]} | not installed |")
    return "\n".join(lines) + "\n"


def plot(path: Path, results: dict[str, dict[str, list[Record]]], peers: list[str]) -> None:
    """Draw each peer's time over ours. A hollow mark is a run that ended short of the tolerance."""
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots()
    for index, (peer, marker) in enumerate(zip(peers, "osD^vP", strict=False)):
        colour = f"C{index}"
        axes.plot([], [], marker, color=colour, label=SOLVERS[peer])
        for row, records in enumerate(results.values()):
            own = records.get(peer, [{}])
            good = passed(own[-1])
            ended = (own[-1].get("timeout") or own[-1].get("seconds") or 0.0) / median(records[OURS], "seconds")
            if multiple := ratio(own, records[OURS], "seconds") if good else ended:
                place = multiple, row + 0.1 * (index - len(peers) / 2 + 0.5)
                axes.plot(*place, marker, color=colour, markerfacecolor=colour if good else "none")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="time over that of pdeopt_fletcher (hollow: ended there, short of the tolerance)")
    axes.set_xticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    axes.set_yticks(range(len(results)), list(results))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--peers", nargs="+", choices=list(SOLVERS)[1:], default=list(SOLVERS)[1:])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--patience", type=float, default=8, help="a run times out at this multiple of our time")
    parser.add_argument("--longest", type=float, default=75, help="but after at most so many seconds")
    parser.add_argument("--output", type=Path, default=Path("results/speed"))
    values = parser.parse_args()
    solvers = [OURS, *values.peers]
    values.output.mkdir(parents=True, exist_ok=True)
    results = {}
    for case in values.cases:
        results[case] = run_case(case, solvers, values.repeats, values.patience, values.longest)
        (values.output / "runs.json").write_text(json.dumps(results, indent=1))
    (values.output / "table.md").write_text(text := report(results, solvers), encoding="utf-8")
    plot(values.output / "speed.png", results, values.peers)
    print(f"\n{text}")


if __name__ == "__main__":
    main()
