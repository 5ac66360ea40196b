"""R, the norm and the preconditioner of the controls, made from the control block of ∇²f."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONTROLS, Counts, StateStructure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.profiling import CONTROL_SOLVE
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace, noise, petsc_options
from pdeopt_fletcher.linalg.entries import matrix_sum
from pdeopt_fletcher.linalg.state.solver import StateSolver

PREFIX = "control_"
_ABOVE_ROUND_OFF = 1e-10  # of the diagonal, so that a seminorm can be factorised
_MASS_LIKE_CONDITION = 150.0
_CHEBYSHEV_ERROR = 0.01
# The factors of a norm across stages fill in as in one more dimension. Incomplete ones are exact along the stages.
_CHAINED = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
_SHARING = PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN


class Regularizer:
    """A positive definite R, and solves with its restriction to some dofs. Its methods are collective.

    A mass matrix is inverted by a Chebyshev polynomial, and a stiffness matrix like a state Jacobian.
    Where the objective gives no definite block, a diagonal stands in.

    Attributes:
        diagonal: The diagonal of R.
        genuine: Whether R needed no stand-in.
    """

    def __init__(
        self,
        workspace: Workspace,
        dimension: int,
        block: PETSc.Mat | None,
        *,
        bounded: bool,
        chained: bool = False,
    ) -> None:
        self._options = _CHAINED if chained and workspace.sizes(CONTROLS)[1] >= THRESHOLDS.incomplete_factors else {}
        self._workspace, self._dimension, self.genuine = workspace, dimension, False
        self._singular: bool | None = None
        self._free: np.ndarray | None = None
        self.diagonal, self._mask, self._work = workspace.vectors(CONTROLS, 3)
        self._is_diagonal, self._is_mass = True, False
        self._chebyshev, self._probe = workspace.ksp(PREFIX), workspace.ksp(f"{PREFIX}probe_")
        structure = StateStructure(dimension, constant_jacobian=False, linear_in_state=True, constant_regularizer=True)
        self._solver = StateSolver(workspace, structure, Counts(), "auto", PREFIX, layout=CONTROLS)
        self._solver.tolerance = 1e-3
        if block is not None:
            self._matrix = workspace.own(self._with_diagonal(block))
            self._restricted = workspace.own(self._matrix.duplicate(_SHARING)) if bounded else self._matrix

    def _with_diagonal(self, block: PETSc.Mat) -> PETSc.Mat:
        """Return a new matrix with the block's pattern and a diagonal entry in every row."""
        block.getDiagonal(self._work)
        self._same_pattern = not anywhere(self._workspace.comm, not self._work.array_r.all())
        if self._same_pattern:
            return block.duplicate(_SHARING)
        sizes = (self._workspace.sizes(CONTROLS),) * 2
        identity = PETSc.Mat().createAIJ(sizes, nnz=(1, 0), comm=self._workspace.comm)
        self._work.set(1)
        identity.setDiagonal(self._work)
        matrix = matrix_sum(identity, [(1.0, block)])
        identity.destroy()
        return matrix

    @property
    def is_local(self) -> bool:
        """Whether R is diagonal or like a mass matrix."""
        return self._is_diagonal or self._is_mass

    def update(
        self, block: PETSc.Mat | None, stand_in: Callable[[np.ndarray], np.ndarray], added: np.ndarray | float = 0.0
    ) -> None:
        """Take new values.

        Args:
            block: The control block of ∇²f.
            stand_in: Returns a small positive diagonal, to suit the dofs of a mask. It is called only if R needs one.
            added: A diagonal to add to the block.
        """
        self._is_diagonal, self._is_mass = True, False
        self.diagonal.zeroEntries()
        if block is not None:
            with CONTROL_SOLVE:
                kinds = PETSc.Mat.Structure
                self._matrix.zeroEntries()
                self._matrix.axpy(
                    1, block, kinds.SAME_NONZERO_PATTERN if self._same_pattern else kinds.SUBSET_NONZERO_PATTERN
                )
                self._matrix.getDiagonal(self.diagonal)
        values = self.diagonal.array_r + added
        negative, missing = sums(self._workspace.comm, (values < 0).sum(), (values == 0).sum())
        self.genuine = not (negative or missing)
        if not self.genuine:
            values = np.where(values > 0, values, np.maximum(-values, stand_in(values <= 0)))
        self.diagonal.array[:] = values
        if block is None or negative:
            return
        self._matrix.setDiagonal(self.diagonal)
        spectrum = self._spectrum()
        self.genuine &= spectrum is not None
        if spectrum is None or spectrum[1] <= 1.01 * spectrum[0]:
            return
        self._is_diagonal = False
        self._is_mass = spectrum[1] <= _MASS_LIKE_CONDITION * spectrum[0]
        if self._is_mass:
            self._configure_chebyshev(0.9 * spectrum[0], 1.05 * spectrum[1])
            self._prepare(None)
        else:
            self._update_stiffness((1 + _ABOVE_ROUND_OFF) * values, stand_in)

    def _update_stiffness(self, values: np.ndarray, stand_in: Callable[[np.ndarray], np.ndarray]) -> None:
        if not self._singular:
            self._set_diagonal(values)
            self._prepare(None)
        if self._singular is None:
            self._singular = self._is_diagonal or self._least_eigenvalue() < 10 * _ABOVE_ROUND_OFF
        if self._singular:
            self.genuine = self._is_diagonal = False
            # The shift is for the null space, and must not swamp the smoothest of the other modes.
            smoothest = self._work.getSize() ** (-2 / self._dimension) * values
            self._set_diagonal(values + np.minimum(stand_in(np.ones(values.size, dtype=bool)), smoothest))
            self._prepare(None)

    def _least_eigenvalue(self) -> float:
        """Estimate it, after diagonal scaling, by one step of inverse iteration."""
        self._mask.array[:] = self.diagonal.array_r * (1 + noise(self._mask))
        try:
            self._solver.solve(self._mask, self._work)
        except EvaluationError:
            return 0.0
        x = self._work.array_r
        energy, square = sums(self._workspace.comm, x @ self._mask.array_r, x @ (self.diagonal.array_r * x))
        return energy / square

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
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        extremes = ksp.computeExtremeSingularValues()[::-1] if reason > 0 else None
        ksp.reset()  # frees its work vectors
        if extremes:
            return extremes
        # A singular matrix looks indefinite too, but only after CG has used up the rest of its spectrum.
        indefinite = reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        return None if indefinite and iterations < self._work.getSize() / 2 else (0.0, 1.0)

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

    def restrict(self, free: np.ndarray) -> None:
        """Decouple the dofs that are not free in later solves."""
        if self._is_diagonal:
            return
        if anywhere(self._workspace.comm, (free != (True if self._free is None else self._free)).any()):
            self._prepare(free)

    def _prepare(self, free: np.ndarray | None) -> None:
        self._free = free
        with CONTROL_SOLVE:
            if self._restricted is not self._matrix:
                self._matrix.copy(self._restricted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if free is not None:
                self._mask.array[:] = free
                self._restricted.diagonalScale(self._mask, self._mask)
                self._restricted.setDiagonal(self.diagonal)
        if not self._is_mass:
            try:
                with petsc_options(self._options, prefix=PREFIX):
                    self._solver.set_up(self._restricted)
            except EvaluationError:
                self._is_diagonal, self.genuine = True, False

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
