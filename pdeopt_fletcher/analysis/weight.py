"""Choosing the weight of a regulariser, by Morozov's discrepancy principle or by the evidence."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.optimize import minimize_scalar

from pdeopt_fletcher.analysis.posterior import posterior
from pdeopt_fletcher.analysis.solved import require_controls
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, require_agreement
from pdeopt_fletcher.fem.base import ProblemBase
from pdeopt_fletcher.private import shares_values
from pdeopt_fletcher.run.solve import solve

_RULES = "discrepancy", "evidence"
_LONGEST = math.log(100)  # of a step in log α, beyond which the last solution is a poor start
_DECADES = 20  # from the first weight
_MATCHED = 1e-6  # relative error of the misfit
_JUMP = 1e-3  # of the misfit between two weights that are nearly the same: more than a solve's tolerance explains
_MOST_SOLVES = 60
_MOST_ITERATIONS = 150  # of each, since a search may well come to weights that are too small to solve with
_SATURATED = 1e-4  # the regulariser's term over the misfit, below which that hardly changes any more
_LOCATED = 1e-3  # error in the log of the weight of largest evidence
_EVIDENCE_TOL = 1e-6  # as the maximum is flat


class _Unsolved(InputError):
    """The problem could not be solved at some weight."""


@dataclass(frozen=True)
class _Trial:
    """A solve: log α, the misfit, and the regulariser's term over that."""

    place: float
    misfit: float
    share: float


class _Search:
    """Solves a problem at one weight after another, each from the nearest solution. Its methods are collective."""

    def __init__(self, problem: ProblemBase, weight: fem.Constant, options: dict[str, Any]) -> None:
        self._problem, self._weight, self._options = problem, weight, options
        self.first, self._solutions = math.log(float(weight.value.item())), dict[float, np.ndarray]()

    def at(self, place: float) -> _Trial:
        problem, weight = self._problem, self._weight
        if self._solutions:
            problem.hold(self._solutions[min(self._solutions, key=lambda other: abs(other - place))])
        weight.value[...] = math.exp(place)
        if not (result := solve(problem, **{"max_iterations": _MOST_ITERATIONS} | self._options)).success:
            raise _Unsolved(
                f"the solve with the weight {math.exp(place):.4g} has ended as {result.status}. {result.message}"
            )
        x = self._solutions[place] = problem.unknowns()
        with problem.preserved():
            discrete = problem.discretization
            if len(self._solutions) == 1:
                self._require_regulariser(x)
            weight.value[...] = 0
            misfit = discrete.objective(x)[0]
            weight.value[...] = math.exp(place)
        return _Trial(place, misfit, (result.objective - misfit) / misfit if misfit > 0 else math.inf)

    def _require_regulariser(self, x: np.ndarray) -> None:
        discrete, weight, slopes = self._problem.discretization, self._weight, []
        nothing = np.zeros(discrete.layout.split), np.zeros(discrete.limits(x).size)
        for value in (float(weight.value.item()), 0.0):
            weight.value[...] = value
            slopes.append(discrete.plain_conditions(x, *nothing).gradient[: discrete.layout.split])
        if anywhere(discrete.comm, slopes[0].any()) and not anywhere(discrete.comm, slopes[1].any()):
            raise InputError("the weight multiplies the misfit, and must multiply the regulariser or the prior alone")

    def is_out(self, place: float) -> bool:
        """Tell whether a weight is too far from the first to go on."""
        return abs(place - self.first) > _DECADES * math.log(10)

    def end_of_range(self, trial: _Trial, sign: float) -> _Trial:
        """Go on in one direction until the misfit has stopped changing, or no further solve succeeds."""
        first = trial
        while not self.is_out(trial.place) and trial.misfit > _SATURATED**2 * first.misfit:
            try:
                trial, before = self.at(trial.place + sign * _LONGEST), trial
            except _Unsolved:
                break
            if _is_saturated(before, trial):
                break
        return trial


def _is_saturated(before: _Trial, trial: _Trial) -> bool:
    return trial.share < min(_SATURATED, before.share) or trial.share == before.share == 0


def _discrepancy(search: _Search, target: float) -> None:
    """The secant method on log misfit against log α, which keeps within a bracket once it has one."""
    trials = [search.at(search.first)]

    def error(trial: _Trial) -> float:
        return math.log(max(trial.misfit, target * _SATURATED**4) / target)

    while abs(error(last := trials[-1])) > _MATCHED:
        sign, before = -math.copysign(1, error(last)), trials[-2] if len(trials) > 1 else None
        slope = (error(last) - error(before)) / (last.place - before.place) if before else 0.5
        place = last.place + sign * (min(abs(error(last)) / slope, _LONGEST) if slope > 0 else _LONGEST)
        low = max((each.place for each in trials if error(each) < 0), default=-math.inf)
        high = min((each.place for each in trials if error(each) > 0), default=math.inf)
        if math.isfinite(high - low):
            if high - low < _MATCHED or len(trials) > _MOST_SOLVES:
                if abs(error(last)) < _JUMP:
                    return
                raise InputError(
                    f"the misfit jumps past {target:.6g} at the weight {math.exp(low):.6g}, between two minima"
                )
            trials.append(search.at(place if low < place < high else (low + high) / 2))
            continue
        try:
            if not (search.is_out(place) or (before and _is_saturated(before, last))):
                trials.append(search.at(place))
                continue
            cause = ""
        except _Unsolved as failure:
            cause = f". Beyond that, {failure}"
        least, most = sorted([last.misfit, search.end_of_range(trials[0], -sign).misfit])
        raise InputError(
            f"no weight gives the misfit {target:.6g}: the weights reach from {least:.4g} to {most:.4g}{cause}"
        )


def _evidence(search: _Search, problem: ProblemBase) -> None:
    """Brent's method on log α, from three weights of which the middle one is the best."""
    known: dict[float, float] = {}

    def cost(place: float) -> float:
        if place not in known:
            search.at(place)
            known[place] = -posterior(problem, _EVIDENCE_TOL).log_evidence
        return known[place]

    step = math.log(3) * (1 if cost(search.first) > cost(search.first + math.log(3)) else -1)
    middle = min(known, key=known.__getitem__)
    behind = max(known, key=lambda place: abs(place - middle))
    while cost(ahead := middle + step) <= cost(middle):
        if search.is_out(ahead) or (step > 0 and cost(middle) - cost(ahead) < _EVIDENCE_TOL * abs(cost(ahead))):
            why = "the prior's mean explains the data" if step > 0 else "the data have no noise to explain"
            raise InputError(f"the evidence has no maximum, and still rises at the weight {math.exp(ahead):.3g}: {why}")
        behind, middle, step = middle, ahead, math.copysign(min(2 * abs(step), _LONGEST), step)
    best = minimize_scalar(cost, bounds=sorted((behind, ahead)), method="bounded", options={"xatol": _LOCATED})
    search.at(best.x)


def choose_weight(
    problem: ProblemBase,
    weight: fem.Constant,
    misfit: float | None = None,
    *,
    rule: str = "discrepancy",
    **options: Any,
) -> float:
    """Set the weight of a regulariser or a prior, leave the problem solved with it, and return it. Collective.

    Args:
        problem: It need not be solved. After an error it is as before, and so is the weight.
        weight: A positive scalar Constant, which multiplies that term of the objective and stands nowhere else.
        misfit: For the discrepancy principle, the value that the rest of the objective is to have.
        rule: "discrepancy", or "evidence" for the weight of the largest `Posterior.log_evidence`.
        **options: Those of each `solve`, but `max_iterations` is 150.

    Raises:
        InputError: If no weight gives that misfit, with the range that can be reached, or if a solve fails.
    """
    require_controls(problem, "choose_weight").current()
    if rule not in _RULES:
        raise InputError(f"rule must be {' or '.join(map(repr, _RULES))}, not {rule!r}")
    if (misfit is None) != (rule == "evidence"):
        raise InputError('choose_weight takes either misfit=, for the discrepancy principle, or rule="evidence"')
    if misfit is not None and not (isinstance(misfit, numbers.Real) and 0 < misfit < math.inf):
        raise InputError(f"misfit must be a number above 0, not {misfit!r}")
    if not (isinstance(weight, fem.Constant) and weight.value.size == 1 and 0 < weight.value.item() < math.inf):
        raise InputError(
            "the weight must be a scalar dolfinx.fem.Constant with a value above 0, which is the first guess"
        )
    if (places := {place for place, each in problem.known_values() if shares_values(each, weight)}) != {
        "the objective"
    }:
        where = f"it is in {min(places - {'the objective'})}" if places else "it is not among the problem's data"
        raise InputError(f"the weight must stand in the objective and nowhere else, but {where}")
    for name in {"resume", "resume_if_present", "start"} & options.keys():
        raise InputError(f"choose_weight starts each solve from an earlier one, and does not take {name}")
    require_agreement(problem.comm, {"misfit": misfit, "rule": rule})
    search = _Search(problem, weight, options)
    with problem.restored_on_error(weight):
        if misfit is None:
            _evidence(search, problem)
        else:
            _discrepancy(search, misfit)
    return float(weight.value.item())
