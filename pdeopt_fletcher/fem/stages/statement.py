"""What the user stated about a problem in stages: checked, and rewritten as the forms of one stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.stages.schedule import Plan, Schedule
from pdeopt_fletcher.fem.stages.series import Holder, Series
from pdeopt_fletcher.fem.statement import validation
from pdeopt_fletcher.fem.statement.integrals import Integral, has_integrals
from pdeopt_fletcher.fem.statement.rewriting import leaves, replace_leaves, shares_values, substitute, terminals
from pdeopt_fletcher.fem.statement.statement import Given, Statement, listed


@dataclass(frozen=True, eq=False)
class StagedGiven(Given):
    """The arguments as they stood at one time. `controls` has the `f` of a Series, and `objective` is added once."""

    running: Any
    plan: Plan

    def objects(self) -> list[object]:
        return [*super().objects(), self.running, *self.plan.objects()]


class StagedStatement(Statement):
    """A well-formed problem in stages. Its forms are those of one stage. Collective.

    Attributes:
        running: The part of the objective that is summed over the stages; `objective` is added in the last.
        series: For each control that is a Series, that Series.
        lagged: For each of them that has a `previous`, the Function that stands for it.
    """

    given: StagedGiven

    def __init__(self, given: StagedGiven) -> None:
        validation.check_states(listed(given.state))
        self.schedule = Schedule(given.plan, listed(given.state))
        self.series: dict[int, Series] = {
            k: each for k, control in enumerate(given.controls) for each in self.schedule.series if each.f is control
        }
        self._lagged = {k: holder for k, each in self.series.items() for holder in each.holders[1:]}
        self._once = "final_objective" if given.plan.has_clock else "shared_objective"
        super().__init__(given)

    def _other_unknowns(self) -> list[Holder]:
        return [*self.schedule.previous.values(), *self._lagged.values()]

    @property
    def lagged(self) -> dict[int, fem.Function]:
        return {k: self._stand_ins.get(holder, holder) for k, holder in self._lagged.items()}

    def in_controls(self, form: ufl.Form) -> ufl.Form:
        """Write a form with each control in the place of whatever takes its values."""
        schedule, controls = self.schedule, set(self.controls)
        sources = {schedule.previous[k]: each for k, each in schedule.initial.items() if each in controls}
        return substitute(form, sources | {each: self.controls[k] for k, each in self.lagged.items()})

    def _read_objective(self, given: ufl.Form | None) -> ufl.Form:
        empty = given is None or (isinstance(given, ufl.Form) and given.empty())
        return ufl.Form([]) if empty else self._read_functional(given, self._once)

    def _read_scalar(self, scalar: Any, name: str) -> Any:
        if scalar is self.given.objective and name == "the objective":
            # A constraint that has the same integral sums it over the stages.
            scalar = replace_leaves(scalar, {leaf: Integral(leaf.form) for leaf in leaves(scalar, Integral)})
        if has_integrals(scalar):
            for leaf in leaves(scalar):
                if any(leaf is holder for holder in self.schedule.holders):
                    raise InputError(f"{name} has a value that changes with the stage outside every integral(...)")
        return super()._read_scalar(scalar, name)

    def _check_presence(self) -> None:
        given, schedule = self.given, self.schedule
        if has_integrals(given.running):
            raise InputError(
                f"the objective is summed over the stages, so it must be a form; {self._once} and constraints may "
                "be functions of integral(...)"
            )
        empty = given.running is None or (isinstance(given.running, ufl.Form) and given.running.empty())
        self.running = ufl.Form([]) if empty else self._read_functional(given.running, "the objective")
        once = [self.objective, *self.forms_of(self.functionals.objective)]
        if not (self.observations or _contain([self.running, *once], [*self.fields, *schedule.previous.values()])):
            raise InputError("the objective depends on neither the state nor the control")
        changing = [self._stand_ins.get(holder, holder) for holder in schedule.holders]
        if not given.plan.has_clock and _contain(once, changing):
            raise InputError("shared_objective is added once, so it cannot contain the state or a Series")
        if given.plan.has_clock and not _contain(self.residual, list(schedule.previous.values())):
            raise InputError("previous does not appear in the residual, so no step depends on the one before")
        for k, control in enumerate(given.controls):
            if k not in self.series and any(shares_values(control, holder) for holder in schedule.holders):
                raise InputError(f"{self.control_name(k)} is also previous, time, step or a Series in data")
        if any(shares_values(bc.g, each) for bc in given.bcs for each in self._others):
            raise InputError("a Dirichlet condition takes its value from previous: use a term in the residual instead")
        residual = [self.in_controls(row) for row in self.residual]
        for k, (control, own) in enumerate(zip(self.controls, given.controls, strict=True)):
            is_value = any(shares_values(bc.g, own) for bc in given.bcs)
            if not (_contain(residual, [control]) or is_value or self.is_limited(control)):
                raise InputError(
                    f"{self.control_name(k)} does not appear in the residual, so it cannot act on the state"
                )
        forms = [*self.residual, self.running, self.objective, *self.integrals]
        self.refuse_unlisted([*(leaf for form in forms for leaf in terminals(form)), *(bc.g for bc in given.bcs)])

    def refuse_unlisted(self, used: Sequence[object]) -> None:
        """Check that the Series of some leaves, Dirichlet values or bounds are listed. Collective."""
        self.schedule.refuse_unlisted(used, self.given.controls)

    def _editable_arrays(self) -> Iterator[Any]:
        yield from super()._editable_arrays()
        yield self.given.plan.times if self.given.plan.has_clock else 0

    def stands_for(self, given: Given) -> bool:
        assert isinstance(given, StagedGiven)
        return given.plan.times is self.given.plan.times and super().stands_for(given)

    def _scalar_forms(self) -> list[ufl.Form]:
        return [*super()._scalar_forms(), self.running]


def _contain(forms: Sequence[ufl.Form], holders: Sequence[Holder]) -> bool:
    return any(shares_values(leaf, holder) for form in forms for leaf in terminals(form) for holder in holders)
