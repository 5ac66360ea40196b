"""Every derivative that the solver uses, derived from the objective and the residual."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem

from pdeopt_fletcher.core.model import Needs
from pdeopt_fletcher.fem.compilation import add, compile_form, derive

type Fields = Sequence[fem.Function]
type VectorForm = list[fem.Form | None]


@dataclass(frozen=True)
class Block:
    """A bilinear form, and which of the state or the controls its rows and columns belong to."""

    row: int
    column: int
    form: fem.Form
    blocked: bool  # a space has several dofs at a node
    sparsity: Hashable  # equal for forms with the same sparsity pattern


@dataclass(frozen=True)
class MatrixForm:
    """A matrix from the state or the controls to either."""

    name: str
    blocks: list[Block]
    on_controls: tuple[bool, bool]  # for the rows and for the columns
    depends_on_state: bool
    depends_on_controls: bool
    has_multiplier: bool

    @property
    def constant(self) -> bool:
        """Whether it is the same at every point."""
        return not (self.depends_on_state or self.depends_on_controls or self.has_multiplier)


class Forms:
    """The forms of one problem, from those of a `Statement`. Each is compiled on first use, which is collective.

    Attributes:
        fields: The state, then the controls.
        multiplier: Stands for y or w in the forms that have one.
        direction: Stands for s in products, field by field.
    """

    def __init__(self, objective: ufl.Form, residual: ufl.Form, state: fem.Function, controls: Fields) -> None:
        self.comm = state.function_space.mesh.comm
        self.state, self.controls = state, list(controls)
        self.fields = [state, *controls]
        self.objective_ufl, self.residual_ufl = objective, residual
        self.objective = compile_form(self.comm, self.objective_ufl, "the objective")
        self.residual = compile_form(self.comm, self.residual_ufl, "the residual")
        self.multiplier = fem.Function(state.function_space)
        self.direction = [fem.Function(field.function_space) for field in self.fields]
        self.weighted_residual = ufl.replace(self.residual_ufl, {residual.arguments()[0]: self.multiplier})
        self._objective_gradient = self._gradient(self.objective_ufl)
        self._adjoint = self._gradient(self.weighted_residual)

    def compile(self, needs: Needs) -> None:
        """Compile all that a solve will use, so that nothing is compiled inside an iteration."""
        names = ["gradient", "state_jacobian", "control_jacobian", "state_hessian", "regularizer", "curvature_action"]
        names += ["hessian_blocks"] if needs.assembled else ["jacobian_action", "adjoint_action", "hessian_action"]
        if needs.curvature_rows:
            names.append("curvature_rows_action")
        for name in names:
            getattr(self, name)

    def _gradient(self, form: ufl.Form) -> list[ufl.Form]:
        return [derive(form, field) for field in self.fields]

    def along(self, form: ufl.Form, direction: Fields) -> ufl.Form:
        """Differentiate a form in all fields along a direction."""
        return add(*(derive(form, field, step) for field, step in zip(self.fields, direction, strict=True)))

    def _vector(self, forms: Sequence[ufl.Form], name: str) -> VectorForm:
        return [compile_form(self.comm, form, name) for form in forms]

    def _matrix(self, name: str, rows: Sequence[ufl.Form], on_controls: tuple[bool, bool]) -> MatrixForm:
        columns = self.controls if on_controls[1] else [self.state]
        blocks, coefficients = [], set()
        for i, row in enumerate(rows):
            for j, column in enumerate(columns):
                block = derive(row, column)
                coefficients.update(block.coefficients())
                if compiled := compile_form(self.comm, block, name):
                    spaces = [argument.ufl_function_space() for argument in block.arguments()]
                    measures = {
                        (term.integral_type(), term.subdomain_id(), id(term.subdomain_data()))
                        for term in block.integrals()
                    }
                    sparsity = (*map(id, spaces), frozenset(measures))
                    blocks.append(Block(i, j, compiled, any(V.dofmap.bs > 1 for V in spaces), sparsity))
        return MatrixForm(
            name,
            blocks,
            on_controls,
            depends_on_state=self.state in coefficients,
            depends_on_controls=not coefficients.isdisjoint(self.controls),
            has_multiplier=self.multiplier in coefficients,
        )

    def _is_affine(self, forms: Sequence[ufl.Form], fields: Fields) -> bool:
        return all(
            set(derive(form, field).coefficients()).isdisjoint(self.fields) for form in forms for field in fields
        )

    @cached_property
    def linear(self) -> bool:
        """Whether the residual is affine in all fields together."""
        return self._is_affine([self.residual_ufl], self.fields)

    @cached_property
    def quadratic(self) -> bool:
        """Whether the residual is affine and the objective quadratic."""
        return self.linear and self._is_affine(self._objective_gradient, self.fields)

    @cached_property
    def gradient(self) -> VectorForm:
        """∇f."""
        return self._vector(self._objective_gradient, "the objective's gradient")

    @cached_property
    def state_jacobian(self) -> MatrixForm:
        """J_u."""
        return self._matrix("the residual's derivative in the state", [self.residual_ufl], (False, False))

    @cached_property
    def control_jacobian(self) -> MatrixForm:
        """J_z."""
        return self._matrix("the residual's derivative in the control", [self.residual_ufl], (False, True))

    @cached_property
    def regularizer(self) -> MatrixForm:
        """The control block of ∇²f."""
        return self._matrix("the objective's second derivative", self._objective_gradient[1:], (True, True))

    @cached_property
    def state_hessian(self) -> MatrixForm:
        """The state block of ∇²f."""
        return self._matrix("the objective's second derivative", self._objective_gradient[:1], (False, False))

    @cached_property
    def hessian_blocks(self) -> list[MatrixForm]:
        """The other terms of H on and above the diagonal, for the multiplier −y.

        The objective's terms are kept apart from the residual's, as they seldom change.
        """
        of_objective, of_residual = "the objective's second derivative", "the residual's second derivative"
        blocks = [
            self.state_hessian,
            self._matrix(of_objective, self._objective_gradient[:1], (False, True)),
            self._matrix(of_residual, self._adjoint[:1], (False, False)),
            self._matrix(of_residual, self._adjoint[:1], (False, True)),
            self._matrix(of_residual, self._adjoint[1:], (True, True)),
        ]
        return [block for block in blocks if block.blocks]

    @cached_property
    def jacobian_action(self) -> VectorForm:
        """J s."""
        return self._vector([self.along(self.residual_ufl, self.direction)], "the residual's derivative")

    @cached_property
    def adjoint_action(self) -> VectorForm:
        """Jᵀy."""
        return self._vector(self._adjoint, "the residual's adjoint")

    @cached_property
    def hessian_action(self) -> VectorForm:
        """H s, for the multiplier −y."""
        rows = [add(*pair) for pair in zip(self._objective_gradient, self._adjoint, strict=True)]
        return self._vector([self.along(row, self.direction) for row in rows], "the Lagrangian's Hessian")

    @cached_property
    def curvature_action(self) -> VectorForm:
        """T(w) s."""
        rows = [self.along(row, self.direction) for row in self._adjoint]
        return self._vector(rows, "the residual's second derivative")

    @cached_property
    def second_direction(self) -> Fields:
        """Stands for a in S(a) s."""
        return [fem.Function(field.function_space) for field in self.fields]

    @cached_property
    def curvature_rows_action(self) -> VectorForm:
        """S(a) s."""
        twice = self.along(self.along(self.residual_ufl, self.second_direction), self.direction)
        return self._vector([twice], "the residual's second derivative")
