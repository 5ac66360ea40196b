"""The derivatives of one stage's forms, and the blocks that they make between ports.

Each is compiled on first use, which is collective.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import ufl
from dolfinx import fem

from pdeopt_fletcher.core.model import Needs
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.fem.assembly.batches import Cells
from pdeopt_fletcher.fem.assembly.compilation import add, derive, weighted_by
from pdeopt_fletcher.fem.assembly.dofs import blank_like
from pdeopt_fletcher.fem.assembly.kernels import Integrals
from pdeopt_fletcher.fem.discrete.layout import Group, Layout, Port
from pdeopt_fletcher.fem.statement.functionals import Term
from pdeopt_fletcher.fem.statement.kinds import Kind, Kinds

type VectorForm = dict[int, Integrals]  # for some fields, a linear form on it
type Pieces = dict[tuple[int, int], Integrals]  # for the fields of some rows and columns, a bilinear form


@dataclass(frozen=True, eq=False)
class Block:
    """A matrix between two ports, in the stages that both have.

    Attributes:
        groups: The parts of x that it depends on.
        mirrored: Whether its transpose is a block too.
        integral: The index of the one that it is a derivative of, whose weight it is to be multiplied by.
        base: A further part of it, which does not depend on x.
        room: Further pieces, for whose entries its pattern must have room.
    """

    name: str
    rows: Port
    columns: Port
    stages: range
    pieces: Pieces
    groups: frozenset[Group]
    mirrored: bool = False
    integral: int | None = None
    base: "Block | None" = None
    room: Pieces | None = None

    @cached_property
    def leaves(self) -> list[fem.Function | fem.Constant]:
        """The Functions and Constants in it."""
        own = [leaf for piece in self.pieces.values() for leaf in piece.leaves]
        return list(dict.fromkeys(own + (self.base.leaves if self.base else [])))


class Forms:
    """The forms of one stage.

    Args:
        layout: The fields and the ports.
        residual: The equations of each state.
        terms: The forms of the objective, and the integrals.

    Attributes:
        kind: That of the residual in all unknowns.
        kind_in_state: That in the states alone.
        residual: c.
        affine: Terms of c that come from matrices, on a large mesh.
        rest: Its other terms.
        acting: Terms of c among which are all that contain a control.
        multipliers: Stand for y or w in the forms that have one, state by state.
    """

    def __init__(self, layout: Layout, residual: Sequence[ufl.Form], terms: Sequence[Term] = ()) -> None:
        self._layout, self.fields, self.terms = layout, layout.fields, list(terms)
        self._cells = Cells(self.fields[0].function_space.mesh)
        self._large = self._cells.total * layout.count >= THRESHOLDS.affine_terms
        kinds = Kinds(layout.fields_of(*Group))
        self.kind = kinds.of_form(*residual)
        self.kind_in_state = Kinds(layout.fields_of(Group.STATES)).of_form(*residual)
        self.acting = self.rest = self.residual = self._equations(residual)
        self.affine: VectorForm = {}
        if self._large:
            affine, rest = zip(*(kinds.split(row, Kind.AFFINE) for row in residual), strict=True)
            # Beside a compiled term over all cells, the affine ones take little of the time.
            if not any(self._cells.split(row)[1].integrals_by_type("cell") for row in rest):
                self.affine, self.rest = self._equations(affine), self._equations(rest)
            in_controls = Kinds(layout.fields_of(Group.OWN, Group.SHARED))
            self.acting = self._equations([in_controls.split(row, Kind.CONSTANT)[1] for row in residual])
        self.multipliers = [blank_like(state) for state in self.fields[: len(residual)]]
        self.weighted_residual = weighted_by(residual, self.multipliers)
        # The terms of a limit in each stage have one form, and a piece may serve several blocks.
        self._value = cache(lambda form: self.integrals([form], "the objective or a constraint"))
        self._gradient = cache(lambda form: self.gradient_of([form], "the objective's or a constraint's gradient"))
        self._action = cache(lambda form: self._along(self._gradient(form), self.direction, "a second derivative"))
        self._second = cache(self._derivative)

    def compile(self, needs: Needs) -> None:
        """Compile all that a solve will use, so that nothing is compiled inside an iteration."""
        terms, blocks = self.terms, [*self.jacobian, *self.affine_jacobian, *self.objective_hessian]
        plain = [self.residual, self.adjoint_action, *map(self.gradient, terms)]
        fast = [self.residual, self.affine, self.rest, self.acting, self.curvature_action, *map(self.gradient, terms)]
        fast += [self.curvature_rows_action] if needs.curvature_rows else []
        if needs.assembled:
            blocks += self.residual_hessian
        else:
            fast += [self.jacobian_action, self.adjoint_action, *map(self.hessian_action, terms)]
        for each in (each for form in plain for each in form.values()):
            each.plain  # noqa: B018
        for each in (*map(self.value, terms), *(each for form in fast for each in form.values())):
            each.fastest  # noqa: B018
        for each in (each for block in blocks for each in block.pieces.values()):
            each.patterns  # noqa: B018

    def integrals(self, forms: Sequence[ufl.Form], name: str) -> Integrals:
        """Return a sum of forms on this mesh."""
        return Integrals(self._cells, forms, name)

    def _vector(self, rows: Mapping[int, Sequence[ufl.Form]], name: str) -> VectorForm:
        sums = {k: self.integrals(row, name) for k, row in rows.items()}
        return {k: each for k, each in sums.items() if each.forms}

    def _equations(self, rows: Sequence[ufl.Form]) -> VectorForm:
        return self._vector({k: [row] for k, row in enumerate(rows)}, "the residual")

    def gradient_of(self, forms: Sequence[ufl.Form], name: str) -> VectorForm:
        """Return the gradient of a sum of scalar forms."""
        return self._vector({k: [derive(form, field) for form in forms] for k, field in enumerate(self.fields)}, name)

    def along(self, form: ufl.Form, direction: Sequence[fem.Function]) -> ufl.Form:
        """Differentiate a form in all fields along a direction."""
        return add(*(derive(form, field, step) for field, step in zip(self.fields, direction, strict=True)))

    def _along(self, rows: VectorForm, direction: Sequence[fem.Function], name: str) -> VectorForm:
        return self._vector({k: [self.along(form, direction) for form in row.forms] for k, row in rows.items()}, name)

    def _derivative(self, row: Integrals, field: int, name: str) -> Integrals:
        return self.integrals([derive(form, self.fields[field]) for form in row.forms], name)

    def value(self, term: Term) -> Integrals:
        """Return a term itself."""
        return self._value(term.form)

    def gradient(self, term: Term) -> VectorForm:
        """Return its gradient."""
        return self._gradient(term.form)

    def hessian_action(self, term: Term) -> VectorForm:
        """Return its Hessian times s."""
        return self._action(term.form)

    def has_affine_gradient(self, term: Term) -> bool:
        """Tell whether the gradient of a term is best found from its value at zero and the blocks of its Hessian."""
        return self._large and term.kind <= Kind.QUADRATIC and len(term.stages) == self._layout.count

    def _block(self, name: str, form: VectorForm, rows: Port, columns: Port, stages: range) -> Block:
        stages = _common(stages, rows.stages, columns.stages)
        pairs = itertools.product(rows.indices.keys() & form.keys(), columns.indices) if stages else ()
        pieces = {(i, j): piece for i, j in pairs if (piece := self._second(form[i], j, name)).forms}
        present = {leaf for piece in pieces.values() for leaf in piece.leaves}
        used = {k for k, field in enumerate(self.fields) if field in present}
        ports = (port for port in self._layout.ports if used & port.indices.keys() and _common(port.stages, stages))
        return Block(name, rows, columns, stages, pieces, frozenset(port.group for port in ports))

    def _hessian(self, name: str, gradient: VectorForm, stages: range, integral: int | None = None) -> list[Block]:
        blocks = []
        for rows, columns in itertools.product(self._layout.ports, repeat=2):
            on_states = rows.group is Group.STATES, columns.group is Group.STATES
            if on_states != (False, True) and (block := self._block(name, gradient, rows, columns, stages)).pieces:
                blocks.append(replace(block, mirrored=on_states == (True, False), integral=integral))
        return blocks

    @cached_property
    def _jacobians(self) -> tuple[list[Block], list[Block]]:
        equations, whole, affine = self._layout.equations, [], []
        for port in self._layout.ports:
            name = f"the residual's derivative in the {'state' if port.group is Group.STATES else 'control'}"
            base, block = (self._block(name, form, equations, port, port.stages) for form in (self.affine, self.rest))
            if base.pieces:
                affine.append(base := replace(base, room=block.pieces))
                block = replace(block, base=base) if block.pieces else base
            if block.pieces or port is equations:
                whole.append(block)
        return whole, affine

    @property
    def jacobian(self) -> list[Block]:
        """J. The first block is the derivative in the stage's own state."""
        return self._jacobians[0]

    @property
    def affine_jacobian(self) -> list[Block]:
        """The derivative of `affine`."""
        return self._jacobians[1]

    @cached_property
    def hessians(self) -> dict[Term, list[Block]]:
        """The second derivative of each term."""
        name = "the objective's" + " or a constraint's" * any(term.integral is not None for term in self.terms)
        return {
            term: self._hessian(f"{name} second derivative", self.gradient(term), term.stages, term.integral)
            for term in self.terms
        }

    @property
    def objective_hessian(self) -> list[Block]:
        """The second derivatives of all terms."""
        return [block for blocks in self.hessians.values() for block in blocks]

    @cached_property
    def residual_hessian(self) -> list[Block]:
        """T(y)."""
        return self._hessian("the residual's second derivative", self.adjoint_action, self._layout.equations.stages)

    @cached_property
    def direction(self) -> list[fem.Function]:
        """Stands for s in products, field by field."""
        return [blank_like(field) for field in self.fields]

    @cached_property
    def second_direction(self) -> list[fem.Function]:
        """Stands for a in S(a) s."""
        return [blank_like(field) for field in self.fields]

    @cached_property
    def jacobian_action(self) -> VectorForm:
        """J s."""
        return self._along(self.residual, self.direction, "the residual's derivative")

    @cached_property
    def adjoint_action(self) -> VectorForm:
        """Jᵀy."""
        return self.gradient_of(self.weighted_residual, "the residual's adjoint")

    @cached_property
    def curvature_action(self) -> VectorForm:
        """T(w) s."""
        return self._along(self.adjoint_action, self.direction, "the residual's second derivative")

    @cached_property
    def curvature_rows_action(self) -> VectorForm:
        """S(a) s."""
        name = "the residual's second derivative"
        return self._along(self._along(self.residual, self.second_direction, name), self.direction, name)


def _common(*ranges: range) -> range:
    return range(max(each.start for each in ranges), min(each.stop for each in ranges))
