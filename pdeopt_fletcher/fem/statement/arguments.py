"""The arguments of a problem as they stood at one time, unchecked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.statement.constraint import Constraint
from pdeopt_fletcher.fem.statement.integrals import Scalar
from pdeopt_fletcher.fem.statement.residual import Residual
from pdeopt_fletcher.fem.statement.series import Holder, Series

type Control = Holder
type Earlier = fem.Function | Sequence[fem.Function | None] | None  # for each state that has a memory


def listed(value: object) -> list[Any]:
    """Return a list of none, one or several things."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) else [value]


@dataclass(frozen=True, eq=False)
class Plan:
    """The arguments that make the stages. Experiments have no clock, and a steady problem has no Series either.

    Attributes:
        data: The Series that are known.
        controls: Those that are not.
    """

    data: list[Series] = field(default_factory=list)
    steady: bool = False
    has_clock: bool = False
    times: ArrayLike | None = None
    time: fem.Constant | None = None
    step: fem.Constant | None = None
    previous: list[fem.Function | None] = field(default_factory=list)
    initial: list[fem.Function | None] = field(default_factory=list)
    controls: list[Series] = field(default_factory=list)

    @property
    def series(self) -> list[Series]:
        """The controls, and then the data."""
        return self.controls + self.data


def own_initial(previous: Earlier, initial: Earlier, controls: Sequence[object] = ()) -> Earlier:
    """Return the initial state, with a copy wherever it is `previous` itself, which the steps overwrite."""

    def own(each: fem.Function | None) -> fem.Function | None:
        overwritten = any(each is other for other in listed(previous)) and not any(each is z for z in controls)
        return each.copy() if overwritten and isinstance(each, fem.Function) else each

    given = previous if initial is None else initial
    return list(map(own, given)) if isinstance(given, list | tuple) else own(given)


@dataclass(frozen=True, eq=False)
class Objective:
    """The part that is summed over the stages, and the one that is added once, with the name of its argument."""

    running: ufl.Form | None
    once: Scalar | None
    once_name: str


class Addition(Protocol):
    """What a kind of problem adds to the user's arguments. Its states and its control follow the user's.

    Attributes:
        residual: The equations of its states.
        acting: Whether each owned dof of its control is an unknown.
        guard: A term of the objective.
        pull_back: Rewrites each of the user's forms.
    """

    states: list[fem.Function]
    residual: list[ufl.Form]
    bcs: list[fem.DirichletBC]
    control: fem.Function
    acting: np.ndarray
    guard: ufl.Form

    @property
    def pull_back(self) -> Callable[[ufl.Form], ufl.Form]: ...


@dataclass(frozen=True, eq=False)
class Given:
    """All arguments but the bounds. `controls` has the `f` of a Series."""

    objective: Objective
    residual: Residual
    state: fem.Function | list[fem.Function]
    controls: list[Control]
    plan: Plan
    bcs: list[fem.DirichletBC]
    observations: list[PointObservations]
    linear_constraints: list[tuple[ufl.Form, float]]
    constraints: list[Constraint]
    bounds_state: bool
    first_rules: bool  # discretise as the first release did, to recognise its checkpoints
    addition: Addition | None = None
    further: list[object] = field(default_factory=list)  # the arguments from which that was made

    def objects(self) -> list[object]:
        """Return all that it refers to. None of it can be edited, apart from arrays and the sides of constraints."""
        plan, pairs = self.plan, [part for pair in self.linear_constraints for part in listed(pair)]
        limits = [
            part
            for each in self.constraints
            for part in (each, getattr(each, "form", None), getattr(each, "stage", None))
        ]
        lists = (listed(self.residual), listed(self.state), self.controls, self.bcs, self.observations, pairs, limits)
        singles = self.objective.running, self.objective.once, plan.times, plan.time, plan.step
        entries = (
            entry for part in (*lists, plan.controls, plan.data, plan.previous, plan.initial) for entry in (*part, None)
        )
        return [*singles, isinstance(self.state, list), *entries, self.addition, *self.further]
