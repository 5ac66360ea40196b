"""The bounds of all fields as bounds on x, and their multipliers as Functions."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, maxima, shared_errors
from pdeopt_fletcher.fem.assembly.dofs import blank_like, owned_size
from pdeopt_fletcher.fem.discrete.density import spread_out
from pdeopt_fletcher.fem.discrete.dof_bounds import check_order, dof_bounds
from pdeopt_fletcher.fem.discrete.layout import Layout
from pdeopt_fletcher.fem.statement.bounds import Pair
from pdeopt_fletcher.fem.statement.statement import Statement

_ROUND_OFF = 1e-12  # by which a Dirichlet value may pass a bound, relative to the largest

type _Sides = dict[int, np.ndarray]  # for each bounded field, upper bounds on minus its local dofs, and on them


class Box:
    """The bounds as they stand now. Those on a tied dof of a state pass to its control. Collective.

    Args:
        pairs: One for each state and control.
        statement: The problem.
        layout: Its numbering.
        with_data: Whether the schedule has been read. If not, the values at hand stand for all stages.

    Attributes:
        lower: On the local x, or None if no bound on x is finite.
        upper: Likewise.
    """

    def __init__(self, pairs: Sequence[Pair], statement: Statement, layout: Layout, *, with_data: bool = True) -> None:
        self._statement, self._layout, self._comm = statement, layout, statement.comm
        self.lower: np.ndarray | None = None
        self.upper: np.ndarray | None = None
        self._stages: list[_Sides] = []
        if all(side is None for pair in pairs for side in pair):
            return
        self._stages = self._read_stages(pairs) if with_data else [self._read(pairs)] * layout.count
        first = len(statement.states)
        self._sides = self._tightest(range(len(pairs)))
        own = self._tightest(range(first, len(pairs))) if statement.ties else self._sides
        self._passed = self._sides < own
        self._passed[:, : layout.split] = False
        with shared_errors(self._comm, "the bounds of the stages on a shared control conflict"):
            check_order(-own[0], own[1])
        for tie in statement.ties:
            state, control = statement.field_name(tie.state), statement.control_name(tie.control)
            lower, upper = (layout.part(side, first + tie.control).ravel() for side in self._sides)
            with shared_errors(self._comm, f"the bounds on {state} and on {control}, its Dirichlet value, conflict"):
                check_order(-lower, upper)
        if anywhere(self._comm, np.isfinite(self._sides).any()):
            self.lower, self.upper = -self._sides[0], self._sides[1]

    def _read_stages(self, pairs: Sequence[Pair]) -> list[_Sides]:
        schedule, known = self._statement.schedule, {}
        holders = [side for pair in pairs for side in pair if isinstance(side, fem.Function | fem.Constant)]
        labels = schedule.labels(holders)
        for stage, label in enumerate(labels):
            schedule.load(stage)
            if label not in known:
                known[label] = self._read(pairs)
            self._check_fixed_values(known[label])
        return [known[label] for label in labels]

    def _read(self, pairs: Sequence[Pair]) -> _Sides:
        statement, sides = self._statement, {}
        for k, (pair, field) in enumerate(zip(pairs, statement.fields, strict=True)):
            if all(side is None for side in pair):
                continue
            name, owned = statement.field_name(k), owned_size(field.function_space)
            lower, upper = dof_bounds(pair[0], field, name, -np.inf), dof_bounds(pair[1], field, name, np.inf)
            dofs = slice(owned) if k < len(statement.states) else self._layout.kept[k]
            with shared_errors(self._comm, f"bad bounds on {name}"):
                check_order(lower[dofs], upper[dofs])
            if anywhere(self._comm, np.isfinite(lower[dofs]).any() or np.isfinite(upper[dofs]).any()):
                sides[k] = np.array([-lower, upper])
                sides[k][:, owned:] = np.inf
        return sides

    def _tightest(self, fields: range) -> np.ndarray:
        """Return the upper bounds on −x and on x that some fields give."""
        layout, tightest = self._layout, np.full((2, self._layout.size), np.inf)
        for side, out in enumerate(tightest):
            tables = [table + np.inf for table in layout.blank()]
            for stage, sides in enumerate(self._stages):
                for k in (k for k in sides if k in fields):
                    layout.add(tables, stage, k, sides[k][side], np.minimum)
            layout.collect(tables, out, np.minimum)
        return tightest

    def _tied_dofs(self, state: int) -> np.ndarray:
        return np.concatenate([np.empty(0, int), *(tie.dofs for tie in self._statement.ties if tie.state == state)])

    def _check_fixed_values(self, sides: _Sides) -> None:
        """Refuse Dirichlet values outside the bounds. The states must hold those values."""
        for k, state in enumerate(self._statement.states):
            if k not in sides:
                continue
            fixed = np.ones(owned_size(state.function_space), dtype=bool)
            fixed[self._layout.kept[k]] = fixed[self._tied_dofs(k)] = False
            values, limits = state.x.array[: fixed.size][fixed], sides[k][:, : fixed.size][:, fixed]
            size = maxima(self._comm, np.abs(values).max(initial=0))[0]
            with shared_errors(self._comm):
                for side, place in np.argwhere(np.array([-values, values]) > limits + _ROUND_OFF * size)[:1]:
                    where, sign = [("below its lower", -1), ("above its upper", 1)][side]
                    raise InputError(
                        f"a Dirichlet condition fixes {self._statement.field_name(k)} at {values[place]:g}, {where} "
                        f"bound {sign * limits[side, place]:g}: change one, or lift the bound there with a Function"
                    )

    def multipliers(self, totals: np.ndarray, masses: Sequence[np.ndarray]) -> dict[int, list[fem.Function]]:
        """Return for each bounded field the multipliers as a density: in each stage and in time, unless it is shared.

        Args:
            totals: ν, laid out like x.
            masses: For each field, the measure of each owned dof.
        """
        statement, layout, first = self._statement, self._layout, len(self._statement.states)
        bounded = sorted({k for sides in self._stages for k in sides})
        functions = {k: [blank_like(statement.fields[k]) for _ in layout.part(totals, k)] for k in bounded}
        if bounded and statement.ties:
            totals = self._return_to_states(totals, functions)
        for k, entries in functions.items():
            lengths = statement.schedule.lengths if k < first or k - first in statement.series else [1.0]
            for function, values, length in zip(entries, layout.part(totals, k), lengths, strict=True):
                function.x.array[layout.kept[k]] = values
                spread_out(function, masses[k])
                function.x.array[:] /= length
        return functions

    def _return_to_states(self, totals: np.ndarray, functions: dict[int, list[fem.Function]]) -> np.ndarray:
        """Share a control's multiplier among the tied dofs whose bound it took, and return what is left."""
        layout, left = self._layout, totals.copy()
        spread = [blank_like(field) for field in layout.fields]
        tied = {k: self._tied_dofs(k) for k in sorted({tie.state for tie in self._statement.ties})}
        for side, sign in enumerate((1, -1)):
            limits, counts, binding = layout.with_ghosts(self._sides[side]), layout.blank(), []
            for stage, sides in enumerate(self._stages):
                layout.load(limits, stage, spread)
                binding.append(
                    {k: dofs[spread[k].x.array[dofs] == sides[k][side, dofs]] for k, dofs in tied.items() if k in sides}
                )
                for k, dofs in binding[-1].items():
                    layout.add(counts, stage, k, np.bincount(dofs, minlength=spread[k].x.array.size).astype(float))
            layout.collect(counts, sharers := np.zeros(totals.size))
            passed = self._passed[side] & (sign * totals > 0)
            shares = layout.with_ghosts(np.divide(totals, sharers, out=np.zeros(totals.size), where=passed))
            left[passed] = 0
            for stage, chosen in enumerate(binding):
                layout.load(shares, stage, spread)
                for k, dofs in chosen.items():
                    functions[k][stage].x.array[dofs] += spread[k].x.array[dofs]
        return left
