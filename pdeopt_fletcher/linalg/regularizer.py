"""R, the norm and the preconditioner of the controls, made from the control block of ∇²f."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONTROLS, Counts, StateStructure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.profiling import CONTROL_SOLVE
from pdeopt_fletcher.core.workspace import Workspace, noise, petsc_options
from pdeopt_fletcher.linalg.state.solver import StateSolver

PREFIX = "control_"
_SHIFT = 1e-6  # of the reduced Hessian's curvature, in units of the mass, where R would be singular
_MASS_LIKE_CONDITION = 150.0
_CHEBYSHEV_ERROR = 0.01


class Regularizer:
    """A positive definite R, and solves with its restriction to some dofs. Its methods are collective.

    A mass matrix is inverted by a Chebyshev polynomial, and a stiffness matrix like a state Jacobian.
    Where the objective gives no definite block, a multiple of the diagonal mass stands in.

    Attributes:
        diagonal: The diagonal of R.
    """

    def __init__(
        self,
        workspace: Workspace,
        weights: np.ndarray,
        dimension: int,
        block: PETSc.Mat | None,
        *,
        bounded: bool,
    ) -> None:
        self._workspace, self._weights = workspace, weights
        self.diagonal, self._mask, self._work = workspace.vectors(CONTROLS, 3)
        self._is_diagonal, self._is_mass = True, False
        self._chebyshev, self._probe = workspace.ksp(PREFIX), workspace.ksp(f"{PREFIX}probe_")
        structure = StateStructure(dimension, constant_jacobian=False, linear_in_state=True, constant_regularizer=True)
        self._solver = StateSolver(workspace, structure, Counts(), "auto", PREFIX)
        self._solver.tolerance = 1e-3
        if block is not None:
            # The sum with the identity gives every row a diagonal entry.
            sizes = (workspace.sizes(CONTROLS),) * 2
            self._matrix = workspace.own(PETSc.Mat().createAIJ(sizes, nnz=(1, 0), comm=workspace.comm))
            self._work.set(1)
            self._matrix.setDiagonal(self._work)
            self._matrix.axpy(1, block, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self._restricted = workspace.own(self._matrix.duplicate()) if bounded else self._matrix

    def update(self, block: PETSc.Mat | None, curvature: Callable[[], float]) -> None:
        """Take new values.

        Args:
            block: The control block of ∇²f.
            curvature: Estimates the reduced Hessian relative to the mass; called only if R needs a shift.
        """
        self._is_diagonal, self._is_mass = True, False
        if block is None:
            self.diagonal.array[:] = _SHIFT * curvature() * self._weights
            return
        with CONTROL_SOLVE:
            self._matrix.zeroEntries()
            self._matrix.axpy(1, block, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            self._matrix.getDiagonal(self.diagonal)
        values = self.diagonal.array_r.copy()
        negative, missing = sums(self._workspace.comm, (values < 0).sum(), (values == 0).sum())
        shift = _SHIFT * curvature() * self._weights if negative or missing else None
        if shift is not None:
            self._set_diagonal(np.where(values > 0, values, np.maximum(-values, shift)))
        spectrum = None if negative else self._spectrum()
        if spectrum is None or spectrum[1] <= 1.01 * spectrum[0]:
            return
        self._is_diagonal = False
        self._is_mass = spectrum[1] <= _MASS_LIKE_CONDITION * spectrum[0]
        if self._is_mass:
            self._configure_chebyshev(0.9 * spectrum[0], 1.05 * spectrum[1])
        else:
            # A seminorm is singular; the second term keeps the shift above round-off.
            shift = _SHIFT * curvature() * self._weights if shift is None else shift
            self._set_diagonal(values + np.maximum(shift, 1e-10 * values))
        self.restrict(None)

    def _set_diagonal(self, values: np.ndarray) -> None:
        self.diagonal.array[:] = values
        self._matrix.setDiagonal(self.diagonal)

    def _spectrum(self) -> tuple[float, float] | None:
        """Estimate the extreme eigenvalues after diagonal scaling; None if the matrix is indefinite."""
        ksp = self._probe
        with CONTROL_SOLVE:
            ksp.setOperators(self._matrix)
            ksp.setType("cg")
            ksp.getPC().setType("jacobi")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setComputeSingularValues(True)
            ksp.setTolerances(rtol=1e-4, atol=0, divtol=1e30, max_it=50)
            self._mask.array[:] = np.sqrt(self.diagonal.array_r) * (1 + 2 * noise(self._mask))
            ksp.solve(self._mask, self._work)
        if ksp.getConvergedReason() > 0:
            largest, smallest = ksp.computeExtremeSingularValues()
            return smallest, largest
        # A singular matrix looks indefinite too, but only after CG has used up the rest of its spectrum.
        indefinite = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        return None if indefinite and ksp.getIterationNumber() < self._work.getSize() / 2 else (0.0, 1.0)

    def _configure_chebyshev(self, smallest: float, largest: float) -> None:
        root = math.sqrt(largest / smallest)
        degree = math.ceil(math.log(_CHEBYSHEV_ERROR / 2) / math.log((root - 1) / (root + 1)))
        options = {
            "ksp_type": "chebyshev",
            "pc_type": "jacobi",
            "ksp_chebyshev_eigenvalues": f"{smallest},{largest}",
            "ksp_max_it": degree,
            "ksp_norm_type": "none",
        }
        with petsc_options(options, prefix=PREFIX):
            self._chebyshev.setOperators(self._restricted)
            self._chebyshev.setFromOptions()

    def restrict(self, free: np.ndarray | None) -> None:
        """Decouple the dofs that are not free in later solves; None frees them all."""
        if self._is_diagonal:
            return
        with CONTROL_SOLVE:
            if self._restricted is not self._matrix:
                self._matrix.copy(self._restricted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if free is not None:
                self._mask.array[:] = free
                self._restricted.diagonalScale(self._mask, self._mask)
                self._restricted.setDiagonal(self.diagonal)
        if not self._is_mass:
            try:
                self._solver.set_up(self._restricted, 0)
            except EvaluationError:
                self._is_diagonal = True

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = R s."""
        with CONTROL_SOLVE:
            if self._is_diagonal:
                out.pointwiseMult(self.diagonal, s)
            else:
                self._matrix.mult(s, out)

    def solve(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        """out ≈ R⁻¹r."""
        if self._is_diagonal:
            out.pointwiseDivide(r, self.diagonal)
        elif self._is_mass:
            with CONTROL_SOLVE:
                self._chebyshev.solve(r, out)
        else:
            self._solver.solve(r, out)
