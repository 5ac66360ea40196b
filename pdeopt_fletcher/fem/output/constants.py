"""The controls that are Constants, as plain numbers."""

from typing import Any

from dolfinx import fem

from pdeopt_fletcher.fem.output.fields import title_of
from pdeopt_fletcher.fem.statement.statement import Statement


def constant_controls(statement: Statement) -> list[dict[str, Any]]:
    """Return the name and the value of each. A Series has a list of values, with their `stages` and any `times`."""
    controls, times, rows = statement.given.controls, statement.schedule.times, list[dict[str, Any]]()
    for k, control in enumerate(controls):
        if not isinstance(control, fem.Constant):
            continue
        name = title_of(control, stem := "control" + str(k) * (len(controls) > 1))
        taken = name in ("stage", "time", *(row["name"] for row in rows))
        rows.append({"name": f"{name} ({stem})" if taken else name, "value": control.value.tolist()})
        if series := statement.series.get(k):
            rows[-1] |= {"value": [entry.value.tolist() for entry in series], "stages": len(series)}
            rows[-1] |= {} if times is None else {"times": times[1:].tolist()}
    return rows
