"""All that a problem takes for known: none of it is an unknown, and the ranks agree on its numbers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from dolfinx import fem

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import require_agreement, warn
from pdeopt_fletcher.fem.statement.bounds import Pair
from pdeopt_fletcher.fem.statement.constraint import IN_THE_FORM, constraint_name
from pdeopt_fletcher.fem.statement.schedule import Schedule
from pdeopt_fletcher.fem.statement.series import describe
from pdeopt_fletcher.fem.statement.statement import Statement
from pdeopt_fletcher.private import storage_of

type Placed = tuple[str, object]  # words for a place, and what stands there

_IN_ONE_STAGE = (
    "Write the state or the Series' own f there instead, and choose the stage: by Constraint(..., stage=n), by "
    "final_objective, or by a factor that is a Series in data. For the values that it holds now, pass a copy"
)


def _storages(holders: Iterable[object]) -> set[int]:
    return {id(storage_of(holder)) for holder in holders}


def _bounds(statement: Statement, pairs: Sequence[Pair]) -> Iterator[Placed]:
    for k, pair in enumerate(pairs):
        for word, side in zip(("lower", "upper"), pair, strict=True):
            yield f"the {word} bound on {statement.field_name(k)}", side


def _sides(statement: Statement) -> Iterator[Placed]:
    for k, each in enumerate(statement.given.constraints):
        yield from ((f"a side of {constraint_name(each, k)}", side) for side in (each.lower, each.upper))


def refuse_unknowns(
    statement: Statement, trajectory: Sequence[Sequence[fem.Function]], pairs: Sequence[Pair] = ()
) -> None:
    """Refuse an unknown in a place where it would count as the value that it holds now. Collective."""
    schedule, controls = statement.schedule, statement.given.controls
    entries = {
        id(storage_of(entry)): f"entry {n} of {describe(series)}, which is a control"
        for series in statement.series.values()
        for n, entry in enumerate(series)
    }
    stages = [] if schedule.plan.steady else trajectory
    states = {id(storage_of(each)): f"problem.states[{n}]" for n, functions in enumerate(stages) for each in functions}
    bounds, sides, initial = list(_bounds(statement, pairs)), list(_sides(statement)), schedule.initial.values()
    for place, leaf in (*statement.leaves(), *bounds, *sides, *(("initial", each) for each in initial)):
        key = id(storage_of(leaf))
        if place == "initial" and key in states:
            warn(
                statement.comm,
                f"initial is {states[key]}, and counts as the values that it holds now: the solve is not periodic, "
                "and will overwrite it. Pass a copy",
            )
        elif what := entries.get(key) or states.get(key):
            raise InputError(f"{place} has {what}, an unknown that would be taken for fixed data. {_IN_ONE_STAGE}")
    lagged = [holder for each in statement.series.values() for holder in each.holders]
    unknowns = _storages([*statement.states, *controls, *schedule.previous.values(), *lagged])
    for place, _ in (each for each in bounds if id(storage_of(each[1])) in unknowns):
        raise InputError(
            f"{place} is a state, a control, the previous value of one or a part of one, but bounds are fixed data. "
            'Limit an integral of the difference by a Constraint, with stage="each" if there are stages; '
            "or for the values it holds now, pass a copy"
        )
    changing = _storages(schedule.holders)
    for place, side in sides:
        if id(storage_of(side)) in unknowns:
            raise InputError(f"{place} is a control, but sides are fixed data: {IN_THE_FORM}")
        if id(storage_of(side)) in changing:
            raise InputError(
                f'{place} changes with the stage, as time, step and the f of a Series do. Give stage="each", and '
                "as the side an array with an entry for each stage"
            )


def refuse_unlisted_sides(statement: Statement, pairs: Sequence[Pair]) -> None:
    """Check that every Series of a bound or of a side is listed. Collective."""
    sides = [side for _, side in (*_bounds(statement, pairs), *_sides(statement)) if side is not None]
    statement.schedule.refuse_unlisted(sides, statement.given.controls)


def known_values(statement: Statement, pairs: Sequence[Pair]) -> Iterator[Placed]:
    """Yield the Functions, Constants and numbers that are data, and which a user may edit in place."""
    placed = (*statement.leaves(), *_bounds(statement, pairs), *_sides(statement))
    return known_among(placed, statement.schedule, [*statement.given.controls, *statement.fields, *statement.changing])


def known_among(placed: Iterable[Placed], schedule: Schedule, unknowns: Sequence[object] = ()) -> Iterator[Placed]:
    """Leave out what is unknown or loaded stage by stage, and add the data that is loaded."""
    entries = ((f"entry {n} of {describe(each)}", entry) for each in schedule.plan.data for n, entry in enumerate(each))
    initial = (("initial", each) for each in schedule.initial.values())
    left_out = _storages([*unknowns, *schedule.holders, None])
    return (each for each in (*placed, *entries, *initial) if id(storage_of(each[1])) not in left_out)


def require_same_numbers(schedule: Schedule, known: Iterable[Placed]) -> None:
    """Check that the Constants and numbers among the known values are equal on all ranks. Collective."""
    # A rank need not know the value of a condition that fixes none of its dofs.
    conditions = zip(schedule.dirichlet_values(), schedule.bcs, strict=True)
    idle = {place for (place, _), bc in conditions if not bc.dof_indices()[0].size}
    numbers: dict[str, object] = {}
    counts: Counter[str] = Counter()
    for place, each in known:
        space = getattr(each, "function_space", None)
        if space is None or space.dofmap.index_map.size_global == 1:
            values = as_floats(numbers_in(each), place)
            counts[place] += 1
            is_plain = place.startswith("entry") or numbers_in(each) is each
            name = place if is_plain else f"a Constant in {place}"
            if values.size and place not in idle:
                numbers[name + f" (number {counts[place]} there)" * (counts[place] > 1)] = values
    require_agreement(schedule.comm, numbers)


def numbers_in(known: Any) -> Any:
    """Return the values of a Function or a Constant, or of the C++ object of one. Anything else stays as it is."""
    return known.x.array if hasattr(known, "function_space") else getattr(known, "value", known)
