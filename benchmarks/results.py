"""The runs of the speed benchmark: who passed, the tables and the picture."""

import math
import statistics
from importlib import import_module
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.judge import PASS

OURS = "default"
SOLVERS = {
    OURS: "pdeopt_fletcher",
    "newton_cg": "Newton-CG",
    "stock_newton_cg": "Stock Newton-CG",
    "rol": "ROL",
    "ipopt": "Ipopt",
    "tao_lcl": "TAO LCL",
    "adjoint_lbfgsb": "dolfinx-adjoint",
    "paper": "--paper",
}

type Record = dict[str, Any]


class Rounds:
    """The runs of one case. Each round has one of ours, and at most one of each peer."""

    def __init__(self, rounds: list[dict[str, Record]]) -> None:
        self.rounds = rounds

    def of(self, solver: str) -> list[Record]:
        return [each[solver] for each in self.rounds if solver in each]

    def miss(self, record: Record) -> float:
        """Return a run's infeasibility, or by what fraction it is above the best feasible objective, if larger."""
        if not (record.get("infeasibility", math.inf) < math.inf and math.isfinite(record["objective"])):
            return math.inf
        runs = (run for each in self.rounds for run in each.values() if run.get("infeasibility", math.inf) <= PASS)
        best = min((run["objective"] for run in runs), default=record["objective"])
        return max(record["infeasibility"], (record["objective"] - best) / (abs(best) or 1.0))

    def passed(self, solver: str) -> bool:
        """Tell whether a solver's latest answer satisfies the judge, whatever the solver says of it."""
        return any(self.miss(record) <= PASS for record in self.of(solver)[-1:])

    def ratios(self, solver: str, key: str) -> list[float]:
        """Return a solver's figures over ours within each round, which a drift in the machine's speed leaves alone.

        They are those of the runs that passed, or else that of the last.
        """
        rounds = [each for each in self.rounds if solver in each]
        counted = [each for each in rounds if self.miss(each[solver]) <= PASS] if self.passed(solver) else rounds[-1:]
        return [each[solver][key] / each[OURS][key] for each in counted if key in each[solver] and key in each[OURS]]

    def cell(self, solver: str, key: str) -> str:
        """Word our time or memory, or a peer's as a multiple of ours."""
        records, ratios = self.of(solver), self.ratios(solver, key)
        if not ratios:
            return records[-1]["status"].partition(":")[0] if records and key != "memory" else "–"
        if not self.passed(solver):
            if key == "memory":
                return f"{ratios[0]:.2f}× by then"
            if "timeout" in records[-1]:
                return f"timed out (> {math.floor(ratios[0])}×)"
            return f"missed by {self.miss(records[-1]):.0e} ({ratios[0]:.1f}×)"
        values = [record[key] for record in records if key in record] if solver == OURS else ratios
        middle = statistics.median(values)
        if key == "memory":
            return f"{middle:.0f} MiB" if solver == OURS else f"{middle:.2f}×"
        spread = f" ({min(values):.2f}–{max(values):.2f})" if len(values) > 1 else ""
        return f"{middle:.2f}{' s' if solver == OURS else '×'}{spread}"


def _present(results: dict[str, Rounds]) -> list[str]:
    return [solver for solver in SOLVERS if any(rounds.of(solver) for rounds in results.values())]


def report(results: dict[str, Rounds], clock: str) -> str:
    """Return the tables of time and memory, and the settings, as Markdown."""
    lines, solvers = [], _present(results)
    for key, title in ((clock, "Time"), ("memory", "Peak memory")):
        lines += [f"| {title} | Unknowns | " + " | ".join(SOLVERS[s] for s in solvers) + " |"]
        lines += ["|---" * (len(solvers) + 2) + "|"]
        for case, rounds in results.items():
            unknowns = max(record.get("variables", 0) for record in rounds.of(OURS))
            lines.append(f"| {case} | {unknowns:,} | " + " | ".join(rounds.cell(s, key) for s in solvers) + " |")
        lines.append("")
    lines += ["| Solver | Settings |", "|---|---|"]
    for solver in solvers:
        try:
            lines.append(f"| {SOLVERS[solver]} | {import_module(f'benchmarks.peers.{solver}').SETTINGS} |")
        except ImportError:
            lines.append(f"| {SOLVERS[solver]} | not installed |")
    return "\n".join(lines) + "\n"


def plot(path: Path, results: dict[str, Rounds], clock: str) -> None:
    """Draw each peer's time over ours. A hollow mark is a run that ended short of the judge's standard."""
    figure = Figure(figsize=(9, 1.5 + 0.4 * len(results)), layout="constrained")
    axes, peers = figure.subplots(), _present(results)[1:]
    for index, (peer, marker) in enumerate(zip(peers, "osD^vP*X", strict=False)):
        colour = f"C{index}"
        axes.plot([], [], marker, color=colour, label=SOLVERS[peer])
        for row, rounds in enumerate(results.values()):
            if ratios := rounds.ratios(peer, clock):
                height, face = row + 0.09 * (index - len(peers) / 2 + 0.5), colour if rounds.passed(peer) else "none"
                axes.plot([min(ratios), max(ratios)], [height, height], color=colour, linewidth=1)
                axes.plot(statistics.median(ratios), height, marker, color=colour, markerfacecolor=face)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log", xlabel="time over that of pdeopt_fletcher (hollow: ended there, short of the best objective)"
    )
    axes.set_xticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set_yticks(range(len(results)), list(results))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)
