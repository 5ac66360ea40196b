"""The live iteration table."""

from pdeopt_fletcher.run.result import Iteration

HEADER = (
    f"{'iter':>5} {'objective':>17} {'infeasibility':>14} {'optimality':>11} "
    f"{'sigma':>9} {'radius':>9} {'cg':>5} {'seconds':>8}"
)


def show(text: str) -> None:
    """Print at once. If that fails, the error names the standard output."""
    try:
        print(text, flush=True)
    except OSError as error:
        error.filename = "the standard output"
        raise


def format_row(row: Iteration, *, unsaved: bool = False) -> str:
    """Return one line of the table."""
    notes = [row.outcome] if row.outcome in ("rejected", "recovered") else []
    if row.delta:
        notes.append(f"delta {row.delta:.1e}")
    if unsaved:
        notes.append("not saved")
    return (
        f"{row.iteration:5d} {row.objective:17.10e} {row.infeasibility:14.2e} {row.optimality:11.2e} "
        f"{row.sigma:9.2e} {row.radius:9.2e} {row.cg_iterations:5d} {row.seconds:8.2f}  {', '.join(notes)}"
    ).rstrip()
