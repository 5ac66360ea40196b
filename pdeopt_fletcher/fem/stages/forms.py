"""The derivatives of one stage's forms, each compiled once, and the blocks that they make between ports."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem

from pdeopt_fletcher.fem.assembly.compilation import add, compile_form, derive, merged, weighted_by, whole
from pdeopt_fletcher.fem.stages.layout import Group, Layout, Port

type Rows = dict[int, list[ufl.Form]]  # for some fields, the terms of a linear form on it
type VectorForm = dict[int, list[fem.Form]]


@dataclass(frozen=True, eq=False)
class Block:
    """A matrix between two ports, in the stages that both have.

    Attributes:
        pieces: The field of the rows, that of the columns, and a bilinear form.
        mirrored: Whether its transpose is a block too.
        weight: The index of the integral that it is a derivative of, whose weight it is to be multiplied by.
    """

    name: str
    rows: Port
    columns: Port
    stages: range
    pieces: list[tuple[int, int, ufl.Form]]
    mirrored: bool = False
    weight: int | None = None

    @cached_property
    def leaves(self) -> list[fem.Function | fem.Constant]:
        """The Functions and Constants in it."""
        return list(
            dict.fromkeys(leaf for *_, form in self.pieces for leaf in (*form.coefficients(), *form.constants()))
        )


@dataclass(frozen=True, eq=False)
class Term:
    """A scalar form that is summed over some stages, and its index if it is one of the integrals."""

    form: ufl.Form
    stages: range
    weight: int | None = None


class StageForms:
    """The forms of one stage. Each is compiled on first use, which is collective.

    Args:
        layout: The ports.
        fields: The states, the controls, and what stands for their earlier values.
        residual: The equations of each state.
        terms: The forms of the objective, and the integrals.

    Attributes:
        multipliers: Stand for y or w in the forms that have one, state by state.
        direction: Stands for s in products, field by field.
    """

    def __init__(
        self, layout: Layout, fields: Sequence[fem.Function], residual: Sequence[ufl.Form], terms: Sequence[Term]
    ) -> None:
        self._layout, self.fields, self.terms = layout, list(fields), list(terms)
        self.comm = fields[0].function_space.mesh.comm
        self._compiled: dict[int, tuple[ufl.Form, fem.Form]] = {}
        self._equations = {k: [row] for k, row in enumerate(residual)}
        self.multipliers = [state.copy() for state in fields[: len(residual)]]
        self.direction = [field.copy() for field in fields]
        for each in self.multipliers:
            each.x.array[:] = 0
        self.weighted_residual = weighted_by(residual, self.multipliers)

    def compiled(self, form: ufl.Form, name: str) -> fem.Form:
        """Compile a form that is not empty, unless that is done."""
        if id(form) not in self._compiled:
            self._compiled[id(form)] = form, compile_form(self.comm, form, name)
        return self._compiled[id(form)][1]

    def compile(self, *, curvature_rows: bool) -> None:
        """Compile all that a solve will use, so that nothing is compiled inside an iteration."""
        for name in ["residual", "values", "gradients", "adjoint_action", "curvature_action"] + [
            "curvature_rows_action"
        ] * curvature_rows:
            getattr(self, name)
        for block in (*self.jacobian, *self.objective_hessian, *self.residual_hessian):
            for *_, form in block.pieces:
                self.compiled(form, block.name)

    def along(self, form: ufl.Form, direction: Sequence[fem.Function]) -> ufl.Form:
        """Differentiate a form in all fields along a direction."""
        return add(*(derive(form, field, step) for field, step in zip(self.fields, direction, strict=True)))

    def groups(self, block: Block) -> set[Group]:
        """Return the parts of x that a block depends on."""
        used = {k for k, field in enumerate(self.fields) if field in block.leaves}
        return {
            port.group for port in self._layout.ports if used & set(port.indices) and _common(port.stages, block.stages)
        }

    def degree(self, term: Term) -> int:
        """Return 1 for a term that is affine in x, 2 for a quadratic one, and otherwise 3."""
        blocks = self._hessians[term]
        return 1 if not blocks else 3 if any(map(self.groups, blocks)) else 2

    def _gradient(self, forms: Sequence[ufl.Form]) -> Rows:
        return {k: [derive(form, field) for form in forms] for k, field in enumerate(self.fields)}

    def _vector(self, rows: Rows, name: str) -> VectorForm:
        sums = {k: merged(row) for k, row in rows.items()}
        return {k: [self.compiled(form, name) for form in row] for k, row in sums.items() if row}

    def _rows_along(self, rows: Rows, direction: Sequence[fem.Function]) -> Rows:
        return {k: [self.along(form, direction) for form in row] for k, row in rows.items()}

    def _blocks(
        self, name: str, rows: Rows, stages: range, *, symmetric: bool, weight: int | None = None
    ) -> list[Block]:
        ports, blocks = self._layout.ports, []
        second: dict[tuple[int, int], list[ufl.Form]] = {}
        for first, other in itertools.product(ports if symmetric else [self._layout.equations], ports):
            common = _common(stages, first.stages, other.stages)
            on_states = first.group is Group.STATES, other.group is Group.STATES
            if not common or on_states == (False, True):
                continue
            pieces = []
            for i, j in itertools.product(first.indices, other.indices):
                if (i, j) not in second:
                    second[i, j] = merged([derive(form, self.fields[j]) for form in rows[i]])
                pieces += [(i, j, form) for form in second[i, j]]
            if pieces:
                blocks.append(
                    Block(name, first, other, common, pieces, symmetric and on_states == (True, False), weight)
                )
        return blocks

    @cached_property
    def residual(self) -> VectorForm:
        """c."""
        return self._vector(self._equations, "the residual")

    @cached_property
    def values(self) -> dict[Term, fem.Form]:
        """The terms themselves."""
        return {
            term: self.compiled(term.form, "the objective" if term.weight is None else "an integral")
            for term in self.terms
        }

    @cached_property
    def _term_gradients(self) -> dict[Term, Rows]:
        return {term: self._gradient([term.form]) for term in self.terms}

    @cached_property
    def gradients(self) -> dict[Term, VectorForm]:
        """The gradient of each term."""
        return {term: self._vector(rows, "the objective's gradient") for term, rows in self._term_gradients.items()}

    @cached_property
    def jacobian(self) -> list[Block]:
        """J. The first block is the derivative in the stage's own state."""
        return self._blocks(
            "the residual's derivative", self._equations, self._layout.equations.stages, symmetric=False
        )

    @cached_property
    def _hessians(self) -> dict[Term, list[Block]]:
        name = "the objective's or a constraint's second derivative"
        return {
            term: self._blocks(name, rows, term.stages, symmetric=True, weight=term.weight)
            for term, rows in self._term_gradients.items()
        }

    @property
    def objective_hessian(self) -> list[Block]:
        """The second derivatives of all terms."""
        return [block for blocks in self._hessians.values() for block in blocks]

    @cached_property
    def _adjoint(self) -> Rows:
        return self._gradient(self.weighted_residual)

    @cached_property
    def adjoint_action(self) -> VectorForm:
        """Jᵀy."""
        rows = {k: whole(row) for k, row in self._adjoint.items()}
        return {k: [self.compiled(form, "the residual's adjoint") for form in row] for k, row in rows.items() if row}

    @cached_property
    def residual_hessian(self) -> list[Block]:
        """T(y)."""
        return self._blocks(
            "the residual's second derivative", self._adjoint, self._layout.equations.stages, symmetric=True
        )

    @cached_property
    def curvature_action(self) -> VectorForm:
        """T(w) s."""
        return self._vector(self._rows_along(self._adjoint, self.direction), "the residual's second derivative")

    @cached_property
    def second_direction(self) -> list[fem.Function]:
        """Stands for a in S(a) s."""
        return [field.copy() for field in self.fields]

    @cached_property
    def curvature_rows_action(self) -> VectorForm:
        """S(a) s."""
        twice = self._rows_along(self._rows_along(self._equations, self.second_direction), self.direction)
        return self._vector(twice, "the residual's second derivative")


def _common(*ranges: range) -> range:
    return range(max(each.start for each in ranges), min(each.stop for each in ranges))
