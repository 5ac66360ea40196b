"""The derivatives of a UFL problem at one point, as sparse matrices or as form actions."""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES, Counts, Needs, StateLinearization
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.forms import MatrixForm
from pdeopt_fletcher.fem.assembly.matrices import Assembler
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.functionals import Expansion
from pdeopt_fletcher.linalg.entries import absolute_row_sums


class ActionLinearization(StateLinearization):
    """Applies derivatives as form actions, and assembles only what the preconditioners need."""

    def __init__(
        self,
        problem: Discretization,
        workspace: Workspace,
        assembler: Assembler,
        affine: AffineTerms,
        counts: Counts,
        needs: Needs,
    ) -> None:
        super().__init__(counts)
        self._problem, self._forms, self._assembler = problem, problem.forms, assembler
        self._affine = affine
        self._forms.compile(needs)
        self._unknowns, self._split = problem.unknowns, problem.unknowns.split
        self._expansion: Expansion | None = None
        self._x, self.gradient = workspace.vectors(VARIABLES, 2)
        self._minus_y, self._borrow = workspace.vector(CONSTRAINTS), workspace.borrow
        self.state_version = -1
        self.state_jacobian = assembler.create(self._forms.state_jacobian)
        self._has_state_jacobian = False  # that of `_x`
        self._matrices: dict[int, PETSc.Mat] = {}
        self._current: dict[int, MatrixForm] = {}  # the forms whose matrices belong to this point

    def matrix(self, form: MatrixForm) -> PETSc.Mat:
        """Return a form's matrix at this point, and assemble it unless that is done. Collective."""
        key = id(form)
        if key not in self._matrices:
            self._matrices[key] = self._assembler.create(form)
        if key not in self._current or (form.has_multiplier and self._assembler.holders.get(key) is not self):
            self._assembler.holders.pop(key, None)
            self._load_point()
            if form.has_multiplier:
                self._load_multiplier(self._minus_y)
            self._assembler.fill(self._matrices[key], form)
            self._current[key], self._assembler.holders[key] = form, self
        return self._matrices[key]

    def _load_point(self) -> None:
        self._problem.load(self._x.array_r)
        if self._expansion:
            for constant, weight in zip(self._forms.weights, self._expansion.weights, strict=True):
                constant.value = weight

    def move_state_jacobian(self, x: PETSc.Vec) -> None:
        form, split = self._forms.state_jacobian, self._split
        arguments = slice(0 if form.depends_on_state else split, None if form.depends_on_controls else split)
        changed = not np.array_equal(x.array_r[arguments], self._x.array_r[arguments])
        x.copy(self._x)
        self._current.clear()
        self._load_point()
        if self._has_state_jacobian and (form.constant or not anywhere(self._forms.comm, changed)):
            return
        self._has_state_jacobian = False
        self._assembler.fill(self.state_jacobian, form)
        self._has_state_jacobian = True
        self.state_version = 0 if form.constant else next(self._problem.versions)

    def move_to(self, x: PETSc.Vec) -> None:
        self.move_state_jacobian(x)
        with ASSEMBLY:
            self._affine.gradient(x.array_r, self.gradient.array)
            self._expansion = self._problem.differentiate(x.array_r, self.gradient.array)
        self.limit_gradients = self._problem.affine_rows
        if self._expansion:
            self.limit_gradients = np.vstack([self._expansion.gradients[1:], self.limit_gradients])
            self.dense_energy = self._expansion.dense_energy

    def weigh_limits(self, multipliers: np.ndarray) -> None:
        if self._expansion:
            earlier = self._expansion.weights
            self._expansion.weigh(multipliers[: len(self._problem.functionals.limits)])
            self.dense_energy = self._expansion.dense_energy
            if not np.array_equal(earlier, self._expansion.weights):
                self._current = {key: form for key, form in self._current.items() if not form.has_varying_weight}

    def set_multiplier(self, y: PETSc.Vec) -> None:
        self._minus_y.axpby(-1, 0, y)

    def regularizer(self) -> PETSc.Mat | None:
        return self.matrix(self._forms.regularizer) if self._forms.regularizer.blocks else None

    def control_block(self) -> PETSc.Mat:
        return self.matrix(self._forms.control_jacobian)

    def state_curvature(self) -> np.ndarray:
        form = self._forms.state_hessian
        sums = absolute_row_sums(self.matrix(form)) if form.blocks else np.zeros(self._split)
        for state, misfit in self._problem.misfits:
            sums[self._unknowns.slices[state]] += misfit.absolute_row_sums()[self._unknowns.kept[state]]
        return sums

    def jacobian_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns, values = [], [], []
        state_starts = self.state_jacobian.getOwnershipRangesColumn()
        control_starts = self.control_block().getOwnershipRangesColumn()
        # In x, a rank's states follow the controls of the ranks before it, and its controls its own states.
        for matrix, starts, shifts in (
            (self.state_jacobian, state_starts, control_starts[:-1]),
            (self.control_block(), control_starts, state_starts[1:]),
        ):
            offsets, indices, data = matrix.getValuesCSR()
            rows.append(np.repeat(np.arange(self._split), np.diff(offsets)))
            columns.append(indices + shifts[np.searchsorted(starts, indices, side="right") - 1])
            values.append(data)
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)

    def _load_multiplier(self, y: PETSc.Vec) -> None:
        self._unknowns.states.load(y.array_r, self._forms.multipliers)

    def _load_direction(self, s: np.ndarray) -> None:
        self._load_point()
        self._unknowns.load(s, self._forms.direction)

    def _add_formless_curvature(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """Add the terms of ∇²f s that come from sensors, and from nonlinear functions of integrals."""
        if self._problem.misfits:
            self._unknowns.load(s.array_r, self._forms.direction)
        for state, misfit in self._problem.misfits:
            self._unknowns.add(state, misfit.hessian_product(self._forms.direction[state]), out.array)
        if self._expansion:
            self._expansion.add_dense_product(s.array_r, out.array)

    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._load_direction(s.array_r)
        self._unknowns.states.assemble(self._forms.jacobian_action, out.array)

    def _control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        self._load_direction(np.concatenate([np.zeros(self._split), p.array_r]))
        self._unknowns.states.assemble(self._forms.jacobian_action, out.array)

    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self._load_point()
        self._load_multiplier(y)
        self._unknowns.assemble(self._forms.adjoint_action, out.array)

    def _control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self._load_point()
        self._load_multiplier(y)
        self._unknowns.assemble_controls(self._forms.adjoint_action, out.array)

    def _hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._second_derivative(s, out, with_residual=True)

    def _objective_hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._second_derivative(s, out, with_residual=False)

    def _second_derivative(self, s: PETSc.Vec, out: PETSc.Vec, *, with_residual: bool) -> None:
        self._load_direction(s.array_r)
        self._unknowns.states.load(with_residual * self._minus_y.array_r, self._forms.multipliers)
        self._unknowns.assemble(self._forms.hessian_action, out.array)
        self._add_formless_curvature(s, out)

    def _curvature(self, w: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._load_direction(s.array_r)
        self._load_multiplier(w)
        self._unknowns.assemble(self._forms.curvature_action, out.array)

    def _curvature_rows(self, a: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._load_direction(s.array_r)
        self._unknowns.load(a.array_r, self._forms.second_direction)
        self._unknowns.states.assemble(self._forms.curvature_rows_action, out.array)


class AssembledLinearization(ActionLinearization):
    """Keeps the blocks of J and H as sparse matrices. T and S, used less often, stay actions."""

    def move_to(self, x: PETSc.Vec) -> None:
        super().move_to(x)
        self.control_block()  # so that a derivative that is not finite shows here

    def set_multiplier(self, y: PETSc.Vec) -> None:
        super().set_multiplier(y)
        self._current = {key: form for key, form in self._current.items() if not form.has_multiplier}
        self.regularizer()
        self.hessian_blocks()

    def hessian_blocks(self) -> list[tuple[MatrixForm, PETSc.Mat]]:
        """Return the terms of H other than the regulariser, on and above the diagonal. Collective."""
        return [(form, self.matrix(form)) for form in self._forms.hessian_blocks]

    def _separate(self, s: PETSc.Vec, state: PETSc.Vec, controls: PETSc.Vec) -> None:
        state.array[:], controls.array[:] = s.array_r[: self._split], s.array_r[self._split :]

    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._borrow(CONSTRAINTS, CONTROLS) as (state, controls):
            self._separate(s, state, controls)
            self._control_jacobian(controls, out)
            self.state_jacobian.multAdd(state, out, out)

    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._borrow(CONSTRAINTS, CONTROLS) as (state, controls):
            self.state_jacobian.multTranspose(y, state)
            self._control_adjoint(y, controls)
            np.concatenate([state.array_r, controls.array_r], out=out.array)

    def _control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        self.control_block().mult(p, out)

    def _control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self.control_block().multTranspose(y, out)

    def _second_derivative(self, s: PETSc.Vec, out: PETSc.Vec, *, with_residual: bool) -> None:
        with self._borrow(*[CONSTRAINTS, CONTROLS] * 2) as vectors:
            parts, sums = vectors[:2], vectors[2:]  # both are indexed by "on the controls?"
            self._separate(s, *parts)
            sums[0].zeroEntries()
            if regularizer := self.regularizer():
                regularizer.mult(parts[1], sums[1])
            else:
                sums[1].zeroEntries()
            for form, matrix in self.hessian_blocks():
                if form.has_multiplier and not with_residual:
                    continue
                row, column = form.on_controls
                matrix.multAdd(parts[column], sums[row], sums[row])
                if row != column:
                    matrix.multTransposeAdd(parts[row], sums[column], sums[column])
            np.concatenate([part.array_r for part in sums], out=out.array)
        self._add_formless_curvature(s, out)
