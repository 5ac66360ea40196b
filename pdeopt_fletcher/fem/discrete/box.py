"""The bounds of all fields as bounds on x, and their multipliers as Functions."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, maxima, shared_errors
from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.fem.assembly.ties import Tie
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns
from pdeopt_fletcher.fem.discrete.density import spread_out
from pdeopt_fletcher.fem.statement.bounds import Pair, check_order, dof_bounds
from pdeopt_fletcher.fem.statement.statement import Statement
from pdeopt_fletcher.fem.statement.validation import UNNAMED

_ROUND_OFF = 1e-12  # by which a Dirichlet value may pass a bound, relative to the largest


class Box:
    """The bounds as they stand now. Those on a tied dof of a state pass to its control. Collective.

    Args:
        pairs: One for each field.
        statement: The problem.
        unknowns: Its numbering.

    Attributes:
        lower: On the local x, or None if no bound on x is finite.
        upper: Likewise.
    """

    def __init__(self, pairs: Sequence[Pair], statement: Statement, unknowns: Unknowns) -> None:
        self._statement, self._unknowns, self._comm = statement, unknowns, statement.comm
        self.lower: np.ndarray | None = None
        self.upper: np.ndarray | None = None
        # Both sides are kept as upper bounds: on −x and on x.
        self._tables: dict[int, np.ndarray] = {}
        for k, (pair, field) in enumerate(zip(pairs, statement.fields, strict=True)):
            if all(side is None for side in pair):
                continue
            name, is_state = statement.field_name(k), k < len(statement.states)
            lower, upper = dof_bounds(pair, field, name, [*statement.states, *statement.given.controls])
            dofs = slice(owned_size(field.function_space)) if is_state else unknowns.kept[k]
            with shared_errors(self._comm, f"bad bounds on {name}"):
                check_order(lower[dofs], upper[dofs])
            if anywhere(self._comm, np.isfinite(lower[dofs]).any() or np.isfinite(upper[dofs]).any()):
                self._tables[k] = np.array([-lower, upper])
        if not self._tables:
            return
        self._own = np.full((2, unknowns.size), np.inf)
        for k, table in self._tables.items():
            self._own[:, unknowns.slices[k]] = table[:, unknowns.kept[k]]
        self._sides = self._own.copy()
        self._ties = [tie for tie in unknowns.ties if tie.state in self._tables]
        for tie in self._ties:
            self._pass_on(tie)
        if anywhere(self._comm, np.isfinite(self._sides).any()):
            self.lower, self.upper = -self._sides[0], self._sides[1]

    def check_fixed_values(self) -> None:
        """Refuse Dirichlet values outside the bounds. The states must hold those values."""
        for k, state in enumerate(self._statement.states):
            if k not in self._tables:
                continue
            fixed = np.ones(owned_size(state.function_space), dtype=bool)
            for dofs in (self._unknowns.kept[k], *(tie.dofs for tie in self._ties if tie.state == k)):
                fixed[dofs] = False
            values, sides = state.x.array[: fixed.size][fixed], self._tables[k][:, : fixed.size][:, fixed]
            size = maxima(self._comm, np.abs(values).max(initial=0))[0]
            with shared_errors(self._comm):
                for side, place in np.argwhere(np.array([-values, values]) > sides + _ROUND_OFF * size)[:1]:
                    where, sign = [("below its lower", -1), ("above its upper", 1)][side]
                    raise InputError(
                        f"a Dirichlet condition fixes {self._statement.field_name(k)} at {values[place]:g}, {where} "
                        f"bound {sign * sides[side, place]:g}: change one, or lift the bound there with a Function"
                    )

    def multipliers(self, totals: np.ndarray, masses: Sequence[np.ndarray]) -> list[fem.Function | None]:
        """Return the multipliers of each field's bounds as a density, or None where it has no bounds.

        Args:
            totals: ν, laid out like x.
            masses: For each field, the measure of each owned dof.
        """
        unknowns, fields = self._unknowns, self._statement.fields
        functions = {k: fields[k].copy() for k in self._tables}  # a new Function would take communicators
        for function in functions.values():
            function.x.array[:], function.name = 0, UNNAMED
        if functions and self._ties:
            totals = self._return_to_states(totals, functions)
        for k, function in functions.items():
            function.x.array[unknowns.kept[k]] = totals[unknowns.slices[k]]
            spread_out(function, masses[k])
        return [functions.get(k) for k in range(len(fields))]

    def _pass_on(self, tie: Tie) -> None:
        unknowns, comm = self._unknowns, self._comm
        targets, places = np.unique(unknowns.controls.global_indices[tie.control][tie.sources], return_inverse=True)
        tightest = np.full((targets.size, 2), np.inf)
        np.minimum.at(tightest, places, self._tables[tie.state][:, tie.dofs].T)
        first = unknowns.controls.first

        def is_mine(indices: np.ndarray) -> np.ndarray:
            return (first <= indices) & (indices < first + unknowns.controls.size)

        ghosts = ~is_mine(targets)
        for indices, sides in [(targets, tightest), *comm.allgather((targets[ghosts], tightest[ghosts]))]:
            mine = is_mine(indices)
            np.minimum.at(self._sides.T, unknowns.split + indices[mine] - first, sides[mine])
        state, control = self._statement.field_name(tie.state), self._statement.control_name(tie.control)
        with shared_errors(comm, f"the bounds on {state} and on {control}, its Dirichlet value, conflict"):
            check_order(-self._sides[0], self._sides[1])

    def _return_to_states(self, totals: np.ndarray, functions: dict[int, fem.Function]) -> np.ndarray:
        """Share a control's multiplier among the tied dofs whose bound it took, and return what is left."""
        unknowns, left = self._unknowns, totals.copy()
        spread = [fem.Function(field.function_space) for field in self._statement.fields]
        tied = {tie.state: np.concatenate([t.dofs for t in self._ties if t.state == tie.state]) for tie in self._ties}
        for side, sign in enumerate((1, -1)):
            unknowns.load(self._sides[side], spread)
            binding = {k: dofs[spread[k].x.array[dofs] == self._tables[k][side, dofs]] for k, dofs in tied.items()}
            counts = np.zeros(unknowns.size)
            for k, dofs in binding.items():
                unknowns.add(k, np.bincount(dofs, minlength=spread[k].x.array.size), counts)
            passed = (self._sides[side] < self._own[side]) & (sign * totals > 0)
            unknowns.load(np.divide(totals, counts, out=np.zeros(totals.size), where=passed), spread)
            left[passed] = 0
            for k, dofs in binding.items():
                functions[k].x.array[dofs] += spread[k].x.array[dofs]
        return left
