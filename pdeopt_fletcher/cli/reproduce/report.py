"""Our figures beside the paper's, as Markdown, CSV and a plot."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from pdeopt_fletcher.cli.reproduce.paper_tables import COLUMNS, DELTA_TABLE, ETAS, PDE_TABLES, RULES
from pdeopt_fletcher.run.result import Result
from pdeopt_fletcher.run.storage.files import write_csv, write_text

FORMAT_VERSION = 1  # of the CSV files

# Our tables of a PDE, by the problem and whether its objective is weighted. The paper prints no weight for Burgers,
# but its iterations suggest one.
TITLES = {
    ("burgers", False): "burgers",
    ("burgers", True): "burgers, objective × cells",
    ("inverse-poisson", False): "inverse-poisson",
    ("poisson-boltzmann", False): "poisson-boltzmann",
}


@dataclass
class Run:
    """One cell of a table. The runs of the δ table have no rule and no η."""

    problem: str
    rule: str | None = None
    eta: float | None = None
    weighted: bool = False
    status: str = "not run"
    result: Result | None = None

    @property
    def title(self) -> str | None:
        """The title of its table, if that is of a PDE."""
        return TITLES.get((self.problem, self.weighted))

    @property
    def ours(self) -> dict[str, int] | None:
        """Our figures, if the run converged."""
        if not (self.result and self.result.success):
            return None
        figures = vars(self.result.counts) | {"iterations": self.result.iterations}
        return {name: figures[name] for name in COLUMNS}

    @property
    def theirs(self) -> dict[str, int]:
        """The paper's figures."""
        assert self.rule is not None and self.eta is not None
        return dict(zip(COLUMNS, PDE_TABLES[self.problem][self.rule][ETAS.index(self.eta)], strict=True))

    @property
    def deltas(self) -> list[tuple[float, int]]:
        """Each δ, with the last iteration that used it."""
        history = self.result.history if self.result else []
        used = [(before.delta, row.iteration) for before, row in itertools.pairwise(history)]
        return list(dict(used).items())


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines] + [""]


def markdown(runs: list[Run], *, quick: bool) -> str:
    """Return all tables."""
    lines = ["Each cell gives our figure, then the paper's in brackets."]
    if quick:
        lines.append("These quick runs use coarser meshes than the paper's.")
    lines.append("")
    for title in TITLES.values():
        rows = []
        for run in (run for run in runs if run.title == title):
            cells = [f"{run.ours[name] if run.ours else 'FAILED'} ({run.theirs[name]})" for name in COLUMNS]
            objective = f"{run.result.objective:.8e}" if run.ours and run.result else run.status
            rows.append([str(run.rule), f"{run.eta:.0e}", *cells, objective])
        lines += [f"### {title}", "", *_table(["Rule", "η", *COLUMNS.values(), "Objective"], rows)]

    def steps(deltas: list[tuple[float, int]]) -> str:
        by_decade = {math.floor(math.log10(delta) + 1e-9): (delta, last) for delta, last in deltas if delta}
        return ", ".join(f"{delta:.0e} to {last}" for delta, last in by_decade.values())

    rows = []
    for run in (run for run in runs if run.problem in DELTA_TABLE):
        deltas, infeasibility, optimality = DELTA_TABLE[run.problem]
        if run.result and run.result.success:
            result = run.result
            ours = [steps(run.deltas), f"{result.infeasibility:.0e}", f"{result.optimality:.0e}"]
            objective = f"{result.objective:.8f}"
        else:
            ours, objective = ["FAILED"] * 3, run.status
        theirs = [steps(deltas), f"{infeasibility:.0e}", f"{optimality:.0e}"]
        rows.append([run.problem, *(f"{a} ({b})" for a, b in zip(ours, theirs, strict=True)), objective])
    header = [
        "Problem",
        "The last δ of each decade, and its last iteration",
        "‖c‖",
        "min(‖g_σ‖, ‖∇φ‖) (‖g_σ‖)",
        "Objective",
    ]
    return "\n".join([*lines, "### Regularisation", "", *_table(header, rows)])


def write_reports(folder: Path, runs: list[Run], *, quick: bool) -> None:
    """Write tables.md, tables.csv, burgers_weighted.csv, delta.csv and work.png."""
    write_text(folder / "tables.md", markdown(runs, quick=quick))
    pde_rows: list[dict[str, object]] = []
    weighted_rows: list[dict[str, object]] = []
    delta_rows: list[dict[str, object]] = []
    for run in runs:
        row: dict[str, object] = {"problem": run.problem, "status": run.status}
        row |= {name: getattr(run.result, name, "") for name in ("objective", "infeasibility", "optimality", "seconds")}
        if run.rule:
            ours = {name: (run.ours or {}).get(name) for name in COLUMNS}
            theirs = {f"paper_{name}": value for name, value in run.theirs.items()}
            row |= {"termination": run.rule, "eta": run.eta, **ours, **theirs}
            (weighted_rows if run.weighted else pde_rows).append(row)
            continue
        for source, deltas in (("ours", run.deltas or [(math.nan, 0)]), ("paper", DELTA_TABLE[run.problem][0])):
            shown = row if source == "ours" else {"problem": run.problem}
            delta_rows += [{**shown, "source": source, "delta": d, "last_iteration": k} for d, k in deltas]
    for name, rows in (("tables.csv", pde_rows), ("burgers_weighted.csv", weighted_rows), ("delta.csv", delta_rows)):
        write_csv(folder / name, [{"format_version": FORMAT_VERSION, **row} for row in rows])
    _plot(folder / "work.png", runs)


def _plot(path: Path, runs: list[Run]) -> None:
    def work(figures: dict[str, int] | None) -> float:
        return figures["adjoint_products"] + figures["jacobian_products"] if figures else float("nan")

    figure = Figure(figsize=(14, 3.8), layout="constrained")
    for axes, title in zip(figure.subplots(1, len(TITLES)), TITLES.values(), strict=True):
        for colour, rule in zip(("C0", "C1"), RULES, strict=True):
            row = [run for run in runs if (run.title, run.rule) == (title, rule)]
            axes.semilogx(ETAS, [work(run.ours) for run in row], "o-", color=colour, label=f"{rule}, ours")
            axes.semilogx(ETAS, [work(run.theirs) for run in row], "x--", color=colour, label=f"{rule}, paper")
        axes.set(title=title, xlabel="η", xticks=ETAS, ylim=(0, None))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("products with A and Aᵀ")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)
