"""The options of `solve`, validated once."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.run.storage.checkpoint import FILE_NAME as CHECKPOINT_NAME

CHOICES = {
    "step": ("split", "full"),
    "metric": ("l2", "euclidean", "state"),
    "hessian": ("b1", "b2"),
    "augmented": ("lnlq", "craig", "lsqr", "direct", "fgmres"),
    "termination": ("residual", "error"),
    "operators": ("assembled", "action"),
    "state_solver": ("auto", "direct", "multigrid"),
    "feedback": ("auto", "on", "off"),
}

_TOL = 1e-8
_SHAPE_TOL = 1e-6  # further digits belong to the mesh, and not to the shape

# For each number: whether it may be zero, and the bound it must stay below.
_RANGES = {
    "eta": (False, 1.0),
    "sigma": (True, math.inf),
    "rho": (True, math.inf),
    "delta": (True, 1.0),
    "delta_min": (True, 1.0),
    "tol": (False, 1.0),
    "time_limit": (True, math.inf),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every keyword of `solve`. None leaves the choice to the solver; docs/reference.md has the defaults."""

    paper: bool = False
    step: str | None = None
    metric: str | None = None
    hessian: str | None = None
    augmented: str | None = None
    termination: str | None = None
    eta: float | None = None
    sigma: float | None = None
    fixed_sigma: bool = False
    rho: float = 0.0
    delta: float | None = None
    delta_min: float | None = None
    tol: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
    operators: str = "assembled"
    state_solver: str = "auto"
    feedback: str = "auto"
    petsc_options: Mapping[str, object] | None = None
    verbose: bool = False
    callback: Callable[[Any], object] | None = None
    output: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    resume: str | os.PathLike[str] | bool = False
    resume_if_present: bool = False
    start: object = None

    def __post_init__(self) -> None:
        optional = {field.name for field in fields(self) if field.default is None}
        given = {name: value for name, value in vars(self).items() if value is not None or name not in optional}
        for name, value in given.items():
            if name in CHOICES and value not in CHOICES[name]:
                raise InputError(f"{name} must be one of {', '.join(CHOICES[name])}, not {value!r}")
            if name in _RANGES:
                _check_range(name, value, *_RANGES[name])
            if name in ("output", "checkpoint") and not isinstance(value, str | os.PathLike):
                raise InputError(f"{name} must be a path, not {value!r}")
        if not isinstance(self.resume_if_present, bool):
            raise InputError("resume_if_present must be True or False: give the path as checkpoint or resume")
        most = self.max_iterations
        if most is not None and (not isinstance(most, numbers.Integral) or most < 0):
            raise InputError(f"max_iterations must be a whole number, 0 or more, not {most!r}")
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function of one argument")
        if self.sigma == 0 and self.rho == 0:
            raise InputError("sigma must be positive, unless rho is")
        if self.step == "split" and self.hessian == "b1":
            raise InputError("the split step is built on b2: use hessian b1 with the full step")
        if self.augmented == "fgmres" and self.termination == "error":
            raise InputError("fgmres has no error bound: use termination residual with it")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the options, and name a misspelt one."""
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(f"unknown option '{name}'{suggestion(name, known)}")
        return cls(**keywords)

    def completed(self, *, has_state: bool, has_metric: bool = False) -> Self:
        """Fill in the choices of method that were left open."""
        if not has_state:
            if self.step == "split" or self.metric == "state":
                raise InputError("the split step and the state metric need a problem with a state and a control")
            if self.termination == "error" and self.augmented not in (None, "direct"):
                raise InputError("the error bound needs a state Jacobian: use termination residual")
        tuned = has_state and not self.paper
        split = tuned and self.hessian != "b1" and self.step != "full"
        if self.feedback == "on" and not split:
            raise InputError("feedback needs a PDE and the split step, without paper")
        if has_metric and (not split or self.feedback == "on"):
            raise InputError("a shape needs the split step, without paper and without feedback")
        tuned_eta = 0.1 if split else 1e-2
        defaults: dict[str, Any] = {
            "step": "split" if split else "full",
            "metric": "state" if has_metric else "l2" if tuned else "euclidean",
            "hessian": "b2" if has_state or self.paper else None,  # then `PenaltyHessian` chooses
            "augmented": "lnlq" if has_state else "direct",
            "termination": "error" if tuned and self.augmented in (None, "lnlq") else "residual",
            "eta": tuned_eta if tuned else 1e-8,
            "max_iterations": 500 if split else 1000,
            "tol": _SHAPE_TOL if has_metric else _TOL,
        }
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return replace(self, fixed_sigma=self.fixed_sigma or self.paper, **missing)

    def tolerances(self, *, has_metric: bool) -> tuple[float, float]:
        """Return those of completed options, on optimality and on infeasibility."""
        assert self.tol is not None
        return self.tol, min(self.tol, _TOL) if has_metric else self.tol

    @property
    def checkpoint_path(self) -> Path | None:
        """Where every iterate is saved, if anywhere."""
        if self.checkpoint is not None:
            return Path(self.checkpoint)
        return None if self.output is None else Path(self.output) / CHECKPOINT_NAME

    def summary(self) -> dict[str, object]:
        """Return the options as JSON values."""
        values = {name: value for name, value in vars(self).items() if name not in ("callback", "verbose")}
        values["start"] = self.start is not None
        values["petsc_options"] = {name: str(value) for name, value in (self.petsc_options or {}).items()}
        return {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in values.items()}


def suggestion(word: str, known: list[str]) -> str:
    """Return "; did you mean …?" if a known word is close, and otherwise nothing."""
    close = difflib.get_close_matches(word, known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def _check_range(name: str, value: Any, zero_allowed: bool, limit: float) -> None:
    if not isinstance(value, numbers.Real) or not (0 < float(value) < limit or (zero_allowed and value == 0)):
        low = "0 or more" if zero_allowed else "above 0"
        high = "finite" if limit == math.inf else f"below {limit:g}"
        raise InputError(f"{name} must be a number, {low} and {high}, not {value!r}")
