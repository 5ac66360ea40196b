"""The affine terms of c and ∇f, as products with matrices that a solve assembles once anyway."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.forms import MatrixForm
from pdeopt_fletcher.fem.assembly.matrices import Assembler
from pdeopt_fletcher.fem.discrete.discretization import Discretization


class AffineTerms:
    """Lasts for one solve, in which the data stay as they are. Its methods are collective.

    The constant terms are assembled at x = 0, so that a start far from the solution leaves no round-off behind.
    """

    def __init__(self, problem: Discretization, workspace: Workspace, assembler: Assembler) -> None:
        self._problem, self._forms, self._unknowns = problem, problem.forms, problem.unknowns
        self._assembler, self._borrow = assembler, workspace.borrow
        self.in_use = True

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = c(x), for forms with `residual_parts`. It may leave any values in the fields."""
        forms, states, split = self._forms, self._unknowns.states, self._unknowns.split
        parts = forms.residual_parts
        assert parts is not None
        offset, stiffness = self._residual_at_zero, self._assembler.constant_part(forms.state_jacobian)
        # J_z speaks for the controls in the batched terms too.
        self._problem.load(np.concatenate([x[:split], np.zeros(x.size - split)]) if parts.with_controls else x)
        states.assemble(parts.batched, out)
        out += offset
        self._add_product(stiffness, x[:split], out, (CONSTRAINTS, CONSTRAINTS))
        if parts.with_controls:
            self._add_product(self._constant(forms.control_jacobian), x[split:], out, (CONSTRAINTS, CONTROLS))

    def gradient(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the gradient of the objective's form at the loaded point x."""
        forms, split = self._forms, self._unknowns.split
        if not (self.in_use and forms.affine_gradient):
            self._unknowns.assemble(forms.gradient, out)
            return
        out[:] = self._gradient_at_zero
        for form, part, space in (
            (forms.state_hessian, slice(split), CONSTRAINTS),
            (forms.regularizer, slice(split, None), CONTROLS),
        ):
            if form.blocks:
                self._add_product(self._constant(form), x[part], out[part], (space, space))

    @cached_property
    def _residual_at_zero(self) -> np.ndarray:
        assert self._forms.residual_parts is not None
        out = np.empty(self._unknowns.split)
        self._problem.load(np.zeros(self._unknowns.size))
        self._unknowns.states.assemble(self._forms.residual_parts.affine, out)
        return out

    @cached_property
    def _gradient_at_zero(self) -> np.ndarray:
        loaded, out = self._unknowns.read(self._forms.fields), np.zeros(self._unknowns.size)
        self._problem.load(out)
        self._unknowns.assemble(self._forms.gradient, out)
        self._problem.load(loaded)
        return out

    def _constant(self, form: MatrixForm) -> PETSc.Mat:
        matrix = self._assembler.create(form)
        self._assembler.fill(matrix, form)
        return matrix

    def _add_product(self, matrix: PETSc.Mat, values: np.ndarray, out: np.ndarray, spaces: tuple[str, str]) -> None:
        with self._borrow(*spaces) as (image, vector):
            vector.array[:] = values
            matrix.mult(vector, image)
            out += image.array_r
