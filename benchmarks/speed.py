"""Time and memory beside other solvers: python -m benchmarks.speed

It adds to the runs in the output folder, so it can be stopped and started again, with any cases and peers.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.cases import CASES
from benchmarks.judge import TARGET
from benchmarks.results import OURS, SOLVERS, Record, Rounds, plot, report
from benchmarks.worker import RECORD

_TIGHTEST = 1e-12  # a peer that stops short of the best objective tries again, a hundred times tighter
_OWN_TOLERANCE = OURS, "paper"


def measure(case: str, solver: str, tolerance: float, timeout: float) -> Record:
    """Run one solver once, in a new process."""
    command = [sys.executable, "-m", "benchmarks.worker", case, solver, repr(tolerance), repr(timeout)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, ending, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(ending) == -signal.SIGPROF:
        record: Record = {"status": "timed out", "memory": usage.ru_maxrss / 1024} | dict.fromkeys(
            ("timeout", "wall", "cpu"), timeout
        )
    elif RECORD not in output:
        record = {"status": f"crashed: {output.strip().rpartition('\n')[2]}"}
    else:
        record = json.loads(output.rpartition(RECORD)[2].splitlines()[0])
    print(f"{case:27} {solver:16} {record.get('cpu', 0):7.2f} s  {record['status']}", flush=True)
    return record


def next_target(rounds: Rounds, solver: str, values: argparse.Namespace, wanted: int) -> float | None:
    """Return the relative tolerance of a solver's next run, or None if it needs none to have `wanted` rounds."""
    if not (records := rounds.of(solver)):
        return TARGET
    last = records[-1]
    if rounds.passed(solver):
        ratios = rounds.ratios(solver, values.clock)
        settled = len(ratios) >= wanted or statistics.median(ratios) > values.far
        return None if settled else last.get("target", TARGET)
    could_do_better = last["status"] == "converged" and solver not in _OWN_TOLERANCE
    return last["target"] / 100 if could_do_better and last["target"] > 2 * _TIGHTEST else None


def add_round(case: str, rounds: Rounds, values: argparse.Namespace, wanted: int) -> bool:
    """Run ours and the peers that need it, one after the other. Return False if none does."""
    targets = {solver: next_target(rounds, solver, values, wanted) for solver in (OURS, *values.peers)}
    scale = next((record["scale"] for record in rounds.of(OURS) if "scale" in record), 0.0)
    broken = any("cpu" not in record or record.get("scale") == 0 for record in rounds.of(OURS))
    if broken or not any(targets.values()):
        return False
    ours = measure(case, OURS, TARGET * scale, 0)
    scale, this = scale or ours.get("scale", 0.0), {OURS: ours}
    for solver in values.peers if scale and "cpu" in ours else ():
        if target := targets[solver]:
            timeout = min(max(values.patience * ours["cpu"], values.shortest), values.longest)
            this[solver] = measure(case, solver, target * scale, timeout) | {"target": target}
    rounds.rounds.append(this)
    return True


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    peers = [solver for solver in SOLVERS if solver != OURS]
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES), metavar="CASE")
    parser.add_argument("--peers", nargs="*", choices=peers, default=[peer for peer in peers if peer != "paper"])
    parser.add_argument("--rounds", type=int, default=3, help="to have in the end; 0 only writes the table and picture")
    parser.add_argument("--far", type=float, default=5, help="a peer that takes this multiple of our time runs once")
    parser.add_argument("--patience", type=float, default=10, help="a run times out at this multiple of our time")
    parser.add_argument("--shortest", type=float, default=5, help="but not before so many seconds")
    parser.add_argument("--longest", type=float, default=60, help="and not after so many")
    parser.add_argument("--redo", action="store_true", help="forget the runs of these peers on these cases first")
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="cpu suits a busy machine")
    parser.add_argument("--output", type=Path, default=Path("results/speed"))
    return parser.parse_args()


def main() -> None:
    values = arguments()
    values.output.mkdir(parents=True, exist_ok=True)
    path, unfinished = values.output / "runs.json", values.output / "runs.tmp"
    runs: dict[str, list[dict[str, Record]]] = {case: [] for case in CASES} | (
        json.loads(path.read_text()) if path.exists() else {}
    )
    for case in values.cases if values.redo else ():
        others = [{solver: run for solver, run in each.items() if solver not in values.peers} for each in runs[case]]
        runs[case] = [each for each in others if len(each) > 1]
    for wanted in range(1, values.rounds + 1):
        for case in values.cases:
            while add_round(case, Rounds(runs[case]), values, wanted):
                unfinished.write_text(json.dumps(runs, indent=1))
                unfinished.replace(path)
    results = {case: Rounds(runs[case]) for case in CASES if runs[case]}
    (values.output / "table.md").write_text(text := report(results, values.clock), encoding="utf-8")
    plot(values.output / "speed.png", results, values.clock)
    print(f"\n{text}")


if __name__ == "__main__":
    main()
