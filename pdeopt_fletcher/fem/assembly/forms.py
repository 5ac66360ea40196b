"""Every derivative that the solver uses, derived from the objective, the integrals and the residual."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem

from pdeopt_fletcher.core.model import Needs
from pdeopt_fletcher.fem.assembly.batches import BatchedTerm, Cells
from pdeopt_fletcher.fem.assembly.compilation import add, compile_form, derive, merged, weighted_by, whole
from pdeopt_fletcher.fem.assembly.dofs import VectorForm

type Fields = Sequence[fem.Function]
type Rows = list[list[ufl.Form]]  # for each field, the terms of a linear form on it


@dataclass(frozen=True)
class Block:
    """A bilinear form, and the fields that its rows and columns belong to.

    Attributes:
        form: All of it, which is the sum of `batched` and `rest`.
        rest_ufl: What `rest` was compiled from.
        rest_is_constant: Whether `rest` is the same at every point.
    """

    row: int
    column: int
    form: fem.Form
    blocked: bool  # a space has several dofs at a node
    sparsity: Hashable  # equal for forms with the same sparsity pattern
    batched: Sequence[BatchedTerm]
    rest: fem.Form | None
    rest_ufl: ufl.Form
    rest_is_constant: bool


@dataclass(frozen=True)
class MatrixForm:
    """A matrix from the state or the controls to either."""

    name: str
    blocks: list[Block]
    on_controls: tuple[bool, bool]  # for the rows and for the columns
    depends_on_state: bool
    depends_on_controls: bool
    has_multiplier: bool
    has_varying_weight: bool

    @property
    def constant(self) -> bool:
        """Whether it is the same at every point."""
        return not (self.depends_on_state or self.depends_on_controls or self.has_multiplier or self.has_varying_weight)

    @property
    def has_constant_part(self) -> bool:
        """Whether it changes only through batched terms in some block."""
        return any(block.batched and block.rest and block.rest_is_constant for block in self.blocks)


@dataclass(frozen=True)
class ResidualParts:
    """A residual as batched terms, and affine ones whose matrix in the state is the constant part of J_u.

    Attributes:
        with_controls: Whether the affine terms contain controls. J_z is then constant.
    """

    batched: VectorForm
    affine: VectorForm
    with_controls: bool


def _same(first: ufl.Form, second: ufl.Form) -> bool:
    """Compare forms, whatever their indices are called."""
    if first.empty() or second.empty():
        return first.empty() and second.empty()
    names = [(form.signature(), form.coefficients(), form.constants()) for form in (first, second)]
    return names[0] == names[1]


class Forms:
    """The forms of one problem, from those of a `Statement`. Each is compiled on first use, which is collective.

    In second derivatives, f is the objective plus the weighted integrals.

    Args:
        objective: A scalar form, which may be empty.
        residual: The equations of each state.
        states: The states.
        controls: The controls.
        integrals: Further scalar forms.
        varying: The indices of those whose weights change during a solve.
        tied: The indices of the states that have some dofs among the controls.

    Attributes:
        fields: The states, then the controls.
        multipliers: Stand for y or w in the forms that have one, state by state.
        direction: Stands for s in products, field by field.
        weights: One Constant for each integral.
    """

    def __init__(
        self,
        objective: ufl.Form,
        residual: Sequence[ufl.Form],
        states: Fields,
        controls: Fields,
        *,
        integrals: Sequence[ufl.Form] = (),
        varying: Collection[int] = (),
        tied: Collection[int] = (),
    ) -> None:
        mesh = states[0].function_space.mesh
        self.comm, self._cells = mesh.comm, Cells(mesh)
        self.states, self.controls, self.fields = list(states), list(controls), [*states, *controls]
        self._sides = {False: [*range(len(states))], True: [*sorted(tied), *range(len(states), len(self.fields))]}
        self.objective_ufl, self.residual_ufl, self.integrals_ufl = objective, list(residual), list(integrals)
        batched, rest = self._cells.split(objective)
        self.objective: Sequence[fem.Form | BatchedTerm] = (
            batched if rest.empty() else [compile_form(self.comm, objective, "the objective")]
        )
        self.integrals = [compile_form(self.comm, form, "an integral") for form in integrals]
        self._equations = [[row] for row in residual]
        self.residual = self._vector(self._equations, "the residual")
        self.multipliers = [fem.Function(state.function_space) for state in states]
        self.direction = [fem.Function(field.function_space) for field in self.fields]
        self.weights = [fem.Constant(mesh, 0.0) for _ in integrals]
        self._varying = {self.weights[k] for k in varying}
        self.weighted_residual = weighted_by(residual, self.multipliers)
        weighted = [weight * form for weight, form in zip(self.weights, integrals, strict=True)]
        self._objective_gradient = self._gradient([objective, *weighted])
        self._adjoint = self._gradient(self.weighted_residual)

    def compile(self, needs: Needs) -> None:
        """Compile all that a solve will use, so that nothing is compiled inside an iteration."""
        names = ["gradient", "integral_gradients", "state_jacobian", "control_jacobian"]
        names += ["state_hessian", "regularizer", "curvature_action", "quadratic", "separable"]
        names += ["hessian_blocks"] if needs.assembled else ["jacobian_action", "adjoint_action", "hessian_action"]
        names += ["residual_parts", "affine_gradient", "plain_residual", "plain_lagrangian_gradient"]
        if needs.curvature_rows:
            names.append("curvature_rows_action")
        for name in names:
            getattr(self, name)

    def _gradient(self, terms: Sequence[ufl.Form]) -> Rows:
        return [[derive(form, field) for form in terms] for field in self.fields]

    def compiled_gradient(self, form: ufl.Form, name: str) -> VectorForm:
        """Compile the gradient of a scalar form."""
        return self._vector(self._gradient([form]), name)

    def along(self, form: ufl.Form, direction: Fields) -> ufl.Form:
        """Differentiate a form in all fields along a direction."""
        return add(*(derive(form, field, step) for field, step in zip(self.fields, direction, strict=True)))

    def _rows_along(self, rows: Rows, direction: Fields) -> Rows:
        return [[self.along(form, direction) for form in row] for row in rows]

    def _vector(self, rows: Rows, name: str) -> VectorForm:
        return [[term for form in merged(row) for term in self._terms(form, name)] for row in rows]

    def _whole(self, rows: Rows, name: str) -> VectorForm:
        return [[compile_form(self.comm, form, name) for form in whole(row)] for row in rows]

    def _terms(self, form: ufl.Form, name: str) -> list[fem.Form | BatchedTerm]:
        batched, rest = self._cells.split(form)
        if rest.empty():
            return [*batched]
        if any(term.costly for term in batched):
            return [*batched, compile_form(self.comm, rest, name)]
        return [compile_form(self.comm, form, name)]

    def _is_constant(self, form: ufl.Form) -> bool:
        return {*self.fields, *self.multipliers, *self._varying}.isdisjoint([*form.coefficients(), *form.constants()])

    def _block(self, row: int, column: int, form: ufl.Form, name: str) -> Block:
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        measures = {(term.integral_type(), term.subdomain_id(), id(term.subdomain_data())) for term in form.integrals()}
        whole = compile_form(self.comm, form, name)
        batched, rest = self._cells.split(form)
        faster = any(term.costly for term in batched) or self._is_constant(rest)
        if not (rest.empty() or (faster and not self._is_constant(form))):
            batched, rest = [], form
        return Block(
            row,
            column,
            whole,
            blocked=any(space.dofmap.bs > 1 for space in spaces),
            sparsity=(*map(id, spaces), frozenset(measures)),
            batched=batched,
            rest=compile_form(self.comm, rest, name) if batched else whole,
            rest_ufl=rest,
            rest_is_constant=self._is_constant(rest),
        )

    def _second(self, rows: Rows, on_controls: tuple[bool, bool]) -> list[tuple[int, int, ufl.Form]]:
        first, second = (self._sides[side] for side in on_controls)
        blocks = ((i, j, merged([derive(form, self.fields[j]) for form in rows[i]])) for i in first for j in second)
        return [(i, j, form) for i, j, terms in blocks for form in terms]

    def _matrix(self, name: str, rows: Rows, on_controls: tuple[bool, bool]) -> MatrixForm:
        blocks = []
        present: set[object] = set()
        for i, j, block in self._second(rows, on_controls):
            present.update(block.coefficients(), block.constants())
            blocks.append(self._block(i, j, block, name))
        return MatrixForm(
            name,
            blocks,
            on_controls,
            depends_on_state=not present.isdisjoint(self.states),
            depends_on_controls=self.has_controls(present),
            has_multiplier=not present.isdisjoint(self.multipliers),
            has_varying_weight=not present.isdisjoint(self._varying),
        )

    def has_controls(self, functions: Collection[object]) -> bool:
        """Tell whether some of the Functions have dofs among the controls."""
        return not set(functions).isdisjoint(self.fields[k] for k in self._sides[True])

    def degree(self, form: ufl.Form) -> int:
        """Return 1 for a form that is affine in all fields together, 2 for a quadratic one, and otherwise 3."""
        derivatives = [derive(form, field) for field in self.fields]
        if self._lack_fields(derivatives):
            return 1
        return 2 if self._lack_fields([derive(each, field) for each in derivatives for field in self.fields]) else 3

    def _lack_fields(self, forms: Sequence[ufl.Form]) -> bool:
        return all(set(form.coefficients()).isdisjoint(self.fields) for form in forms)

    @cached_property
    def linear(self) -> bool:
        """Whether the residual is affine in all fields together."""
        return self._lack_fields([derive(row, field) for row in self.residual_ufl for field in self.fields])

    @cached_property
    def quadratic(self) -> bool:
        """Whether the residual is affine and the objective's form quadratic."""
        return self.linear and self.degree(self.objective_ufl) <= 2

    @cached_property
    def integral_degrees(self) -> list[int]:
        """The `degree` of each integral."""
        return [self.degree(form) for form in self.integrals_ufl]

    @cached_property
    def separable(self) -> bool:
        """Whether no form of f has a second derivative between the state and the controls."""
        return not self._second(self._objective_gradient, (False, True))

    @cached_property
    def gradient(self) -> VectorForm:
        """The gradient of the objective's form."""
        return self._vector([row[:1] for row in self._objective_gradient], "the objective's gradient")

    @cached_property
    def plain_residual(self) -> VectorForm:
        """c, with no term in batches."""
        return self._whole(self._equations, "the residual") if self._cells.many else self.residual

    @cached_property
    def plain_lagrangian_gradient(self) -> VectorForm:
        """The gradient of the objective, the weighted integrals and the residual with its multiplier, likewise."""
        rows = [first + second for first, second in zip(self._objective_gradient, self._adjoint, strict=True)]
        return self._whole(rows, "the Lagrangian's gradient")

    @cached_property
    def affine_gradient(self) -> bool:
        """Whether `gradient` is a constant plus the products with `state_hessian` and `regularizer`, and large."""
        constant = self.state_hessian.constant and self.regularizer.constant and self.separable
        return self._cells.many and constant and not (self.integrals or self.has_controls(self.states))

    @cached_property
    def residual_parts(self) -> ResidualParts | None:
        """The parts of a semilinear residual; None for any other."""
        jacobian = self.state_jacobian
        if not jacobian.has_constant_part or self.has_controls(self.states):
            return None
        batched, rests = zip(*map(self._cells.split, self.residual_ufl), strict=True)
        with_controls = any(self.has_controls(rest.coefficients()) for rest in rests)
        constants = {(block.row, block.column): block.rest_ufl for block in jacobian.blocks if block.rest_is_constant}
        matching = all(
            _same(derive(rest, state), constants.get((i, j), ufl.Form([])))
            for i, rest in enumerate(rests)
            for j, state in enumerate(self.states)
        )
        if not matching or (with_controls and not self.control_jacobian.constant):
            return None
        affine = [[] if rest.empty() else [compile_form(self.comm, rest, "the residual")] for rest in rests]
        return ResidualParts(batched, affine, with_controls)

    @cached_property
    def integral_gradients(self) -> list[VectorForm]:
        """The gradient of each integral."""
        return [self.compiled_gradient(form, "an integral's gradient") for form in self.integrals_ufl]

    @cached_property
    def state_jacobian(self) -> MatrixForm:
        """J_u."""
        return self._matrix("the residual's derivative in the state", self._equations, (False, False))

    @cached_property
    def control_jacobian(self) -> MatrixForm:
        """J_z."""
        return self._matrix("the residual's derivative in the control", self._equations, (False, True))

    def _objective_block(self, on_controls: tuple[bool, bool]) -> MatrixForm:
        name = "the objective's or a constraint's" if self._varying else "the objective's"
        return self._matrix(f"{name} second derivative", self._objective_gradient, on_controls)

    @cached_property
    def regularizer(self) -> MatrixForm:
        """The control block of ∇²f."""
        return self._objective_block((True, True))

    @cached_property
    def state_hessian(self) -> MatrixForm:
        """The state block of ∇²f."""
        return self._objective_block((False, False))

    @cached_property
    def hessian_blocks(self) -> list[MatrixForm]:
        """The other terms of H on and above the diagonal, for the multiplier −y.

        The objective's terms are kept apart from the residual's, as they seldom change.
        """
        blocks = [self.state_hessian, self._objective_block((False, True))]
        for sides in ((False, False), (False, True), (True, True)):
            blocks.append(self._matrix("the residual's second derivative", self._adjoint, sides))
        return [block for block in blocks if block.blocks]

    @cached_property
    def jacobian_action(self) -> VectorForm:
        """J s."""
        return self._vector(self._rows_along(self._equations, self.direction), "the residual's derivative")

    @cached_property
    def adjoint_action(self) -> VectorForm:
        """Jᵀy."""
        return self._vector(self._adjoint, "the residual's adjoint")

    @cached_property
    def hessian_action(self) -> VectorForm:
        """H s, for the multiplier −y."""
        rows = [first + second for first, second in zip(self._objective_gradient, self._adjoint, strict=True)]
        return self._vector(self._rows_along(rows, self.direction), "the Lagrangian's Hessian")

    @cached_property
    def curvature_action(self) -> VectorForm:
        """T(w) s."""
        return self._vector(self._rows_along(self._adjoint, self.direction), "the residual's second derivative")

    @cached_property
    def second_direction(self) -> Fields:
        """Stands for a in S(a) s."""
        return [fem.Function(field.function_space) for field in self.fields]

    @cached_property
    def curvature_rows_action(self) -> VectorForm:
        """S(a) s."""
        twice = self._rows_along(self._rows_along(self._equations, self.second_direction), self.direction)
        return self._vector(twice, "the residual's second derivative")
