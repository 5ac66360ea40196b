"""The mathematics of a statement in stages on its mesh: the problem protocol of `core.model`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.model import Allowance, Conditions, Counts, Needs, Stages, Structure
from pdeopt_fletcher.core.parallel import anywhere, shared_errors, sum_array
from pdeopt_fletcher.core.stages import numbered
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.compilation import add
from pdeopt_fletcher.fem.discrete.box import Box
from pdeopt_fletcher.fem.discrete.functionals import Expansion
from pdeopt_fletcher.fem.discrete.influence import Influence, comparable_weights, require_action
from pdeopt_fletcher.fem.discrete.modes import plain_structure
from pdeopt_fletcher.fem.discrete.problem import limits_of, number_unknowns, places_of_components
from pdeopt_fletcher.fem.stages import memory
from pdeopt_fletcher.fem.stages.forms import Block, StageForms, Term
from pdeopt_fletcher.fem.stages.layout import Group, Layout, Tables
from pdeopt_fletcher.fem.stages.linearization import BlockLinearization
from pdeopt_fletcher.fem.stages.matrices import BlockAssembler
from pdeopt_fletcher.fem.stages.sensors import StagedMisfit
from pdeopt_fletcher.fem.stages.stage import Stage
from pdeopt_fletcher.fem.stages.statement import StagedStatement
from pdeopt_fletcher.fem.statement.bounds import Pair, check_order


class StagedDiscretization:
    """The forms of one stage, and the numbered unknowns of all. Its methods are collective.

    Attributes:
        unknowns: Those of one stage.
        masses: For each field, the measure of each owned dof.
        components: For each field, the places in the local x of each of its components.
        undefined: For the latest residual and objective, words for the first stage in which it was not finite.
    """

    def __init__(self, statement: StagedStatement) -> None:
        self.statement, self.comm, schedule = statement, statement.comm, statement.schedule
        scalars = add(statement.running, statement.objective, *statement.integrals)
        self.unknowns, self.masses = number_unknowns(
            statement, statement.in_controls(add(*statement.residual)), statement.in_controls(scalars)
        )
        fields = [*statement.fields, *schedule.previous.values(), *statement.lagged.values()]
        index, first = {id(field): k for k, field in enumerate(fields)}, len(statement.states)
        layout = self.layout = Layout(
            self.unknowns,
            schedule.count,
            list(statement.series),
            {k: index[id(each)] for k, each in schedule.previous.items()},
            {k: index[id(each)] for k, each in statement.lagged.items()},
            {k: index[id(each)] - first for k, each in schedule.initial.items() if id(each) in index},
        )
        memory.allowance(self.comm, layout.split, layout.size - layout.split, layout.count)
        every, last = range(layout.count), range(layout.count - 1, layout.count)
        terms = [Term(statement.running, every), Term(statement.objective, last)]
        once = statement.functionals.objective.used
        terms += [Term(form, last if k in once else every, k) for k, form in enumerate(statement.integrals)]
        self.forms = StageForms(layout, fields, statement.residual, [term for term in terms if not term.form.empty()])
        self.stage = Stage(schedule, layout, self.forms)
        self.misfits = [StagedMisfit(entry, statement.given.state, self.stage) for entry in statement.observations]
        self.components = [
            [self._in_all_stages(places) for places in field]
            for field in places_of_components(statement, self.unknowns)
        ]
        self.undefined = {"residual": "", "objective": ""}
        self._pairs: Sequence[Pair] = []

    def _in_all_stages(self, places: np.ndarray | slice) -> np.ndarray:
        marks = np.zeros(self.unknowns.size, dtype=bool)
        marks[places] = True
        return np.flatnonzero(self.layout.repeated(marks))

    def field_places(self) -> list[np.ndarray]:
        """Return the places in the local x of each field."""
        return [self._in_all_stages(part) for part in self.unknowns.slices]

    def read_data(self) -> None:
        """Take the known values as they stand now."""
        fixed = [np.flatnonzero(indices < 0) for indices in self.unknowns.states.global_indices]
        self.statement.schedule.read(self.statement.conditions, fixed)
        for misfit in self.misfits:
            misfit.read()

    def structure(self, start: np.ndarray, bounds: Sequence[Pair]) -> Structure:
        """Describe the problem from a start, within a pair of bounds on each field. It follows `read_data`."""
        statement, layout, forms = self.statement, self.layout, self.forms
        weights = layout.repeated(
            np.concatenate([m[kept] for m, kept in zip(self.masses, self.unknowns.kept, strict=True)])
        )
        for table in layout.tables(weights)[: Group.SHARED]:
            table *= statement.schedule.shares[:, None]
        influence, first = Influence(self.comm, self._residual_at, start), len(statement.states)
        require_action(statement, influence, self.field_places()[first:])
        weights = comparable_weights(self.comm, weights, start, self.components[first:], influence)
        self._pairs = bounds
        lower, upper = self._bounds()
        integrals = [term for term in forms.terms if term.weight is not None]
        degrees = [
            next((forms.degree(term) for term in integrals if term.weight == k), 1)
            for k in range(len(statement.integrals))
        ]
        linear = not forms.residual_hessian
        quadratic = all(forms.degree(term) <= 2 for term in forms.terms if term.weight is None)
        self.state = self._state_structure()
        return Structure(
            start,
            layout.split,
            weights,
            lower,
            upper,
            linear=linear,
            quadratic=linear and quadratic and statement.functionals.is_quadratic(degrees),
            state=self.state,
            limits=limits_of(statement, degrees),
        )

    def _state_structure(self) -> Any:
        statement, layout, forms = self.statement, self.layout, self.forms

        def constant(blocks: Sequence[Block]) -> bool:
            return not any(forms.groups(block) or block.weight in statement.functionals.varying for block in blocks)

        in_state = [block for block in forms.jacobian if block.columns.group is Group.STATES]
        own = [block for block in forms.jacobian if block.columns.group is Group.OWN]
        in_controls = [block for block in forms.jacobian if block not in in_state]
        hessian = forms.objective_hessian
        formless = {each for k in statement.functionals.nonlinear for each in statement.integrals[k].coefficients()}
        formless |= {forms.fields[misfit.state] for misfit in self.misfits}
        of_controls = {forms.fields[k] for port in layout.ports if port.group is not Group.STATES for k in port.indices}
        allowance = memory.allowance(self.comm, layout.split, layout.size - layout.split, layout.count)
        chained = any(b.rows.group is b.columns.group is Group.OWN and b.rows.lag != b.columns.lag for b in hessian)
        sizes = (layout.shapes[group][1] for group in (Group.STATES, Group.OWN))
        return replace(
            plain_structure(self.unknowns.states),
            constant_jacobian=constant(in_state),
            linear_in_state=not any(Group.STATES in forms.groups(block) for block in in_state),
            constant_regularizer=constant([block for block in hessian if block.rows.group is not Group.STATES]),
            constant_state_hessian=constant([block for block in hessian if block.columns.group is Group.STATES]),
            constant_control_jacobian=constant(own or in_controls),
            separable=formless.isdisjoint(of_controls) and not any(block.mirrored for block in hessian),
            stages=Stages(layout.count, next(sizes), next(sizes), statement.schedule.name, allowance, chained),
        )

    def boxes(self) -> Iterator[Box]:
        """Yield the bounds of each stage, which is loaded meanwhile."""
        schedule, count = self.statement.schedule, self.layout.count
        sides = [side for pair in self._pairs for side in pair if isinstance(side, fem.Function | fem.Constant)]
        self.statement.refuse_unlisted(sides)
        labels, box = numbered(zip([0] * count, *schedule.labels(sides), strict=True)), None
        for stage in range(count):
            schedule.load(stage)
            if box is None or labels[stage] != labels[stage - 1]:
                box = Box(self._pairs, self.statement, self.unknowns)
            yield box

    def _bounds(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        layout = self.layout
        if all(side is None for pair in self._pairs for side in pair):
            return None, None
        lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        for stage, box in enumerate(self.boxes()):
            box.check_fixed_values()
            if box.lower is None or box.upper is None:
                continue
            for side, values, tighter in ((lower, box.lower, np.maximum), (upper, box.upper, np.minimum)):
                for group, table in zip(Group, layout.tables(side), strict=True):
                    row = table[0 if group is Group.SHARED else stage]
                    tighter(row, values[layout.places[group]], out=row)
        with shared_errors(self.comm, "the bounds of the stages on a shared control conflict"):
            check_order(lower, upper)
        return (
            (lower, upper)
            if anywhere(self.comm, np.isfinite(lower).any() or np.isfinite(upper).any())
            else (None, None)
        )

    def load_data(self, stage: int) -> None:
        """Load a stage for a form that does not depend on x."""
        self.statement.schedule.load(stage)

    def _totals(self, x: Tables, terms: Sequence[Term]) -> np.ndarray:
        """Return this rank's shares by stage: of some integrals, with zero for the others, and of the plain terms."""
        shares = np.zeros((len(self.statement.integrals) + 1, self.layout.count))
        for term in terms:
            values = self.stage.values(self.forms.values[term], term.stages, partial(self.stage.load, x))
            shares[-1 if term.weight is None else term.weight, term.stages] += values
        return shares

    def objective_at(self, x: PETSc.Vec) -> float:
        """Return f(x)."""
        outer, tables = self.statement.functionals.objective, self.layout.with_ghosts(x.array_r)
        with np.errstate(all="ignore"):
            shares = self._totals(tables, [term for term in self.forms.terms if term.weight in (None, *outer.used)])
            self._note_undefined("objective", np.isfinite(shares).all(axis=0))
            shares[-1, 0] += sum(misfit.value(tables) for misfit in self.misfits)
            totals = sum_array(self.comm, shares.sum(axis=1))
            return float(totals[-1]) + (outer.value(totals[:-1]) if outer.used else 0.0)

    def limits_at(self, x: np.ndarray) -> np.ndarray:
        """Return h(x), from the local part of x."""
        outers = self.statement.functionals.limits
        terms = [term for term in self.forms.terms if any(term.weight in outer.used for outer in outers)]
        with np.errstate(all="ignore"):
            totals = sum_array(self.comm, self._totals(self.layout.with_ghosts(x), terms).sum(axis=1))
            return np.array([outer.value(totals[:-1]) for outer in outers])

    def _residual_at(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.layout.split) if out is None else out
        self.stage.assemble_equations(self.forms.residual, partial(self.stage.load, self.layout.with_ghosts(x)), out)
        return out

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = c(x)."""
        self._note_undefined(
            "residual", np.isfinite(self.layout.states(self._residual_at(x.array_r, out.array))).all(axis=1)
        )

    def _note_undefined(self, name: str, finite: Sequence[bool] | np.ndarray) -> None:
        count = self.layout.count
        first = self.comm.allreduce(int(np.flatnonzero(np.logical_not(finite)).min(initial=count)), MPI.MIN)
        self.undefined[name] = f" of {self.statement.schedule.name(first)}" if first < count else ""

    def differentiate(self, x: np.ndarray, tables: Tables, gradient: np.ndarray) -> Expansion | None:
        """Write ∇f at x, and return the derivatives through the integrals, if there are any."""
        functionals, rows = self.statement.functionals, np.zeros((len(self.statement.integrals), x.size))
        gradient[:] = 0
        for term, form in self.forms.gradients.items():
            target = gradient if term.weight is None else rows[term.weight]
            self.stage.assemble(form, term.stages, partial(self.stage.load, tables), target)
        if self.misfits:
            sums = self.layout.blank()
            for misfit in self.misfits:
                misfit.add_gradient(tables, sums)
            self.layout.collect(sums, gradient)
        if not len(rows):
            return None
        values = self._totals(tables, [term for term in self.forms.terms if term.weight in functionals.nonlinear])
        expansion = Expansion(self.comm, functionals, x, values[:-1].sum(axis=1), rows)
        gradient += expansion.gradients[0]
        return expansion

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        """Evaluate the optimality conditions stage by stage, from the forms."""
        stage, tables, gradient = self.stage, self.layout.with_ghosts(x), np.empty(x.size)
        if expansion := self.differentiate(x, tables, gradient):
            gradient -= multipliers @ expansion.gradients[1:]
        minus_y = stage.multipliers(-y)

        def load(n: int) -> None:
            stage.load(tables, n)
            stage.load_multiplier(minus_y, n)

        stage.assemble(self.forms.adjoint_action, range(self.layout.count), load, gradient)
        return Conditions(self._residual_at(x), self.limits_at(x), gradient)

    def avoid_short_cuts(self) -> None:
        """Do nothing: c and g always come from the forms."""

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        """Return independent linearizations. Without `assembled`, no matrix is kept for its stage alone."""
        self.forms.compile(curvature_rows=needs.curvature_rows)
        assembler = BlockAssembler(
            workspace, self.stage, self.state.stages.allowance if needs.assembled else Allowance(0)
        )
        first = BlockLinearization(self, assembler, counts, None)
        return [first, *(BlockLinearization(self, assembler, counts, first) for _ in range(copies - 1))]
