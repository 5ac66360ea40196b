"""A method's state in the header of a checkpoint.

Version 2 has the fields of each part's state under that part's name. Version 1, which carries no number, is one flat
record of floats, with 0 for "unknown" and −1 for "ruled out".
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdeopt_fletcher.optimize.method import Snapshot

VERSION = 2


def record(snapshot: Snapshot) -> dict[str, Any]:
    """Return the JSON values of a snapshot, without its vectors."""
    return {"version": VERSION, "parts": snapshot.parts}


def read(saved: dict[str, Any], vectors: Sequence[np.ndarray]) -> Snapshot | None:
    """Return the snapshot of a record. For one from a later release, the run goes on from x alone."""
    version = saved.get("version", 1)
    return Snapshot(saved["parts"] if version > 1 else _from_version_1(saved), vectors) if version <= VERSION else None


def _from_version_1(flat: dict[str, float]) -> dict[str, dict[str, Any]]:
    def rate(name: str) -> float | None:
        return flat[name] if flat[name] > 0 else None

    def numbered(name: str) -> list[float]:
        return [flat[f"{name}_{row}"] for row in range(len(flat)) if f"{name}_{row}" in flat]

    parts: dict[str, dict[str, Any]] = {
        "penalty": {name: flat[name] for name in ("sigma", "delta", "eta")},
        "iterate": {"radius": flat["radius"], "balance": flat.get("balance", 1.0)},
        "check": {name.removeprefix("scale_"): value for name, value in flat.items() if name.startswith("scale_")},
        "sigma": {"escalations": round(np.log10(flat.get("caution", 1))), "falls": int(flat.get("sigma_falls", 0))},
        "model": {
            name: flat[name] for name in ("stand_in", "stiffness", "last_residual", "energy_to_norm") if flat.get(name)
        },
        "radius": {
            "stepped": bool(flat.get("stepped")),
            "cautious_steps": int(max(3 - flat.get("since_rejection", 3), 0)),
        },
    }
    if "loop" in flat:
        parts["feedback"] = {
            "mode": int(flat["loop"]),
            "gave_up_multigrid": bool(flat["direct"]),
            "open_rate": rate("open_rate"),
            "closed_rate": rate("closed_rate"),
            "settled": flat["open_rate" if flat["loop"] else "closed_rate"] < 0,
            "setbacks": int(flat["setbacks"]),
        }
    if flat.get("interior"):
        parts["limits"] = {"slacks": numbered("slack"), "multipliers": numbered("multiplier")}
        parts["damping"] = {"value": 1 / flat["radius"]}
    return parts
