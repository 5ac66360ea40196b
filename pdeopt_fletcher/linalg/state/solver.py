"""Solves with the state Jacobian J_u and its transpose."""

import math
from enum import Enum, auto

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateLinearization, StateStructure
from pdeopt_fletcher.core.parallel import sum_array, sums
from pdeopt_fletcher.core.profiling import SETUP, STATE_SOLVE
from pdeopt_fletcher.core.workspace import Workspace, noise, petsc_options
from pdeopt_fletcher.linalg.state.factors import factorization_options, prefers_native, reset

PREFIX = "state_"

_MULTIGRID_FROM = {1: math.inf, 2: 2_000_000, 3: 25_000}  # unknowns, by dimension
_DIRECT_FALLBACK_UP_TO = {1: math.inf, 2: 4_000_000, 3: 300_000}
_SINGULAR_RESIDUAL = 1e-4  # no nonsingular matrix that double precision can handle leaves as much
_UNSTABLE_BACKWARD_ERROR = 1e-11
_STALE_HIERARCHY = 1.5  # rebuild once a digit takes this many times the iterations that it took at first
_FACTORIZATIONS = ("lu", "cholesky", "redundant", "telescope", "svd", "qr")

SINGULAR = (
    "the residual's derivative in the state (the state Jacobian) is singular; look for a missing "
    "Dirichlet condition, a pressure fixed only up to a constant, or a coefficient that starts at zero"
)


class _Method(Enum):
    MULTIGRID = auto()
    NATIVE = auto()
    PIVOTING = auto()
    USER = auto()


class StateSolver:
    """One prefixed KSP, set up for one matrix at a time. Its methods are collective.

    It starts with the fastest method that suits the matrix, and moves to a pivoting factorisation
    if that method fails.

    Attributes:
        version: The `state_version` it is set up for.
        tolerance: The relative tolerance of an iterative solve.
    """

    def __init__(
        self,
        workspace: Workspace,
        structure: StateStructure,
        counts: Counts,
        choice: str,
        prefix: str = PREFIX,
    ) -> None:
        self.version: int | None = None
        self.tolerance = 1e-10
        self._workspace, self._structure, self._counts = workspace, structure, counts
        self._choice, self._prefix = choice, prefix
        self._ksp = workspace.ksp(prefix)
        self._matrix: PETSc.Mat | None = None
        self._method: _Method | None = None
        self._symmetric = True
        self._unchecked = self._failed = False
        self._fresh_rate: float | None = None
        self._fixed_tolerance = PETSc.Options(prefix).hasName("ksp_rtol")
        self.iterative = False

    def set_up(self, matrix: PETSc.Mat, version: int) -> None:
        """Factorise a matrix, or build or keep a multigrid hierarchy. Raises `EvaluationError`."""
        self.version = None
        first = self._matrix is None
        with SETUP:
            if self._matrix is None:
                self._matrix = self._adopt(matrix)
            elif self._matrix is not matrix:
                matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            symmetric, dominant = self._inspect()
            if self._method is None:
                self._method = self._choose(dominant)
            changed = self._symmetric and not symmetric
            self._symmetric = self._symmetric and symmetric
            self._prepare(reconfigure=first or changed or self._failed)
        if first and not self.iterative:
            # A right-hand side of the problem's own may lie in the range of a singular matrix.
            self._probe.array[:] = self._row_sizes * (1 + noise(self._probe))
            self.solve(self._probe, self._image)
        self.version = version

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """x = J_u⁻¹b. Raises `EvaluationError` if J_u proves singular."""
        self._solve(b, x, transpose=False)

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        """x = J_u⁻ᵀb. With `small_residual`, the tolerance bounds the residual rather than the error."""
        switch = small_residual and self._ksp.getType() == "cg"
        if switch:
            usual = self._ksp.getNormType()
            self._ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        try:
            self._solve(b, x, transpose=not self._symmetric)
        finally:
            if switch:
                self._ksp.setNormType(usual)

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        """Return by what fraction the matrix would have to change to explain a residual."""
        scaled = residual.array_r / self._row_sizes
        left, size = sums(self._workspace.comm, scaled @ scaled, solution @ solution)
        return math.sqrt(left / size) if size else math.inf

    def _adopt(self, matrix: PETSc.Mat) -> PETSc.Mat:
        self._probe, self._image, self._residual = (self._workspace.own(matrix.createVecLeft()) for _ in range(3))
        if self._structure.constant_jacobian:
            return matrix
        # The symbolic factorisation is reused only while the KSP sees the same Mat.
        return self._workspace.own(matrix.duplicate(copy=True))

    def _inspect(self) -> tuple[bool, bool]:
        """Estimate the size of each row; tell whether the matrix is symmetric and has a strong diagonal."""
        assert self._matrix is not None
        self._matrix.getDiagonal(self._image)
        diagonal = self._image.array_r.copy()
        sizes = np.abs(diagonal)
        for seed in (1, 2):
            self._probe.array[:] = noise(self._probe, seed)
            self._matrix.mult(self._probe, self._image)
            sizes = np.maximum(sizes, np.abs(self._image.array_r))
        self._matrix.multTranspose(self._probe, self._residual)
        asymmetric, empty, positive, negative = sums(
            self._workspace.comm,
            np.count_nonzero(np.abs(self._image.array_r - self._residual.array_r) > 1e-12 * sizes),
            np.count_nonzero(sizes == 0),
            np.count_nonzero(diagonal > 0.02 * sizes),
            np.count_nonzero(diagonal < -0.02 * sizes),
        )
        if empty:
            raise EvaluationError(SINGULAR)
        self._row_sizes = sizes
        return not asymmetric, self._matrix.getSize()[0] in (positive, negative)

    def _choose(self, dominant: bool) -> _Method:
        assert self._matrix is not None
        size, dimension = self._matrix.getSize()[0], self._structure.dimension
        database = PETSc.Options(self._prefix)
        if database.hasName("pc_type") and database.getString("pc_type") != "gamg":
            return _Method.USER
        large = dominant and size >= _MULTIGRID_FROM[dimension]
        if database.hasName("pc_type") or self._choice == "multigrid" or (self._choice == "auto" and large):
            return _Method.MULTIGRID
        native = dominant and prefers_native(size, dimension, self._structure.constant_jacobian)
        return _Method.NATIVE if native else _Method.PIVOTING

    def _defaults(self) -> dict[str, object]:
        assert self._matrix is not None
        krylov: dict[str, object] = {
            "ksp_type": "cg" if self._symmetric else "gmres",
            "ksp_max_it": 300 if self._method is _Method.MULTIGRID else 10_000,
            "ksp_atol": 0,
            "ksp_divtol": 1e30,
        }
        if not PETSc.Options(self._prefix).hasName("ksp_type"):
            krylov["ksp_norm_type"] = "natural" if self._symmetric else "unpreconditioned"
        if self._method is _Method.USER:
            exact = PETSc.Options(self._prefix).getString("pc_type") in _FACTORIZATIONS
            return {"ksp_type": "preonly", "pc_factor_zeropivot": 1e-300} if exact else krylov
        if self._method is _Method.MULTIGRID:
            return krylov | {
                "pc_type": "gamg",
                "pc_gamg_threshold": 0.0,
                "pc_gamg_coarse_eq_limit": 400,
                "pc_gamg_process_eq_limit": 400,
            }
        return factorization_options(
            self._workspace.comm,
            self._matrix.getSize()[0],
            self._structure.dimension,
            symmetric=self._symmetric,
            native=self._method is _Method.NATIVE,
        )

    def _prepare(self, *, reconfigure: bool) -> None:
        ksp = self._ksp
        keep = not reconfigure and self._method is _Method.MULTIGRID and self._fresh_rate != math.inf
        with petsc_options(self._defaults(), prefix=self._prefix):
            if reconfigure:
                reset(ksp)
                if self._method is _Method.MULTIGRID:
                    self._describe_smooth_modes()
            ksp.setOperators(self._matrix)
            if reconfigure:
                ksp.setFromOptions()
            ksp.getPC().setReusePreconditioner(keep)
            ksp.setUp()
            ksp.setUpOnBlocks()
        self.iterative = ksp.getType() != "preonly"
        self._unchecked = not self.iterative
        self._hierarchy_is_old, self._failed = keep, False
        if not keep:
            self._counts.factorizations += 1
            self._fresh_rate = None

    def _describe_smooth_modes(self) -> None:
        assert self._matrix is not None
        modes = self._structure.smooth_modes() if self._structure.smooth_modes else np.empty((0, 0))
        if len(modes) < 2:
            return
        gram = sum_array(self._workspace.comm, modes @ modes.T)
        sizes, combinations = np.linalg.eigh(gram)
        independent = sizes > 1e-12 * sizes[-1]
        vectors = self._workspace.vectors(CONSTRAINTS, int(independent.sum()))
        for vector, row in zip(vectors, (combinations / np.sqrt(np.abs(sizes))).T[independent] @ modes, strict=True):
            vector.array[:] = row
        self._matrix.setBlockSize(self._structure.block_size)
        space = self._workspace.own(PETSc.NullSpace().create(vectors=vectors, comm=self._workspace.comm))
        self._matrix.setNearNullSpace(space)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool) -> None:
        while True:
            self._counts.state_solves += 1
            with STATE_SOLVE:
                if self.iterative and not self._fixed_tolerance:
                    self._ksp.setTolerances(rtol=self.tolerance)
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(b, x)
                reason = self._ksp.getConvergedReason()
                if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF and not math.isfinite(b.norm()):
                    raise EvaluationError("a linear solve overflowed")
                if reason > 0 and (transpose or not self._unchecked or self._is_solution(b, x)):
                    self._watch_hierarchy()
                    return
            with SETUP:
                self._fall_back()

    def _is_solution(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Check the first solve with new factors: a tiny pivot passes the factorisation unnoticed."""
        assert self._matrix is not None
        self._matrix.mult(x, self._residual)
        scaled_b = b.array_r / self._row_sizes
        scaled_residual = self._residual.array_r / self._row_sizes - scaled_b
        squares = (vector @ vector for vector in (scaled_residual, scaled_b, x.array_r))
        residual, right, solution = map(math.sqrt, sums(self._workspace.comm, *squares))
        self._unchecked = right == 0
        stable = self._method is not _Method.NATIVE or residual <= _UNSTABLE_BACKWARD_ERROR * (solution + right)
        return stable and residual <= _SINGULAR_RESIDUAL * right

    def _watch_hierarchy(self) -> None:
        iterations = self._ksp.getIterationNumber()
        if self._method is not _Method.MULTIGRID or iterations < 3:
            return
        rate = iterations / -math.log10(self.tolerance)
        if not self._hierarchy_is_old:
            self._fresh_rate = max(rate, self._fresh_rate or 0)
        elif rate > _STALE_HIERARCHY * (self._fresh_rate or math.inf):
            self._fresh_rate = math.inf

    def _fall_back(self) -> None:
        assert self._matrix is not None
        affordable = self._matrix.getSize()[0] <= _DIRECT_FALLBACK_UP_TO[self._structure.dimension]
        chosen_here = self._choice != "multigrid" and not PETSc.Options(self._prefix).hasName("pc_type")
        if self._method is _Method.MULTIGRID and self._hierarchy_is_old:
            self._fresh_rate = math.inf
            self._prepare(reconfigure=False)
        elif self._method is _Method.NATIVE or (self._method is _Method.MULTIGRID and chosen_here and affordable):
            self._method = _Method.PIVOTING
            self._prepare(reconfigure=True)
        else:
            self.version, self._failed = None, True  # MUMPS does not recover unless it is reset
            if not self.iterative:
                raise EvaluationError(SINGULAR)
            raise EvaluationError(
                "the iterative solver fails on the residual's derivative in the state (the state Jacobian), "
                "which may be singular or indefinite; try the state solver 'direct'"
            )


class StateSolvers:
    """Hands out a solver that is set up for a given point.

    While steps are accepted, one solver serves: each trial point overwrites its factors, which halves
    the memory and the symbolic work. From the first return to an earlier point, two take turns.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
    """

    def __init__(self, workspace: Workspace, structure: StateStructure, counts: Counts, choice: str) -> None:
        self._solvers = [StateSolver(workspace, structure, counts, choice) for _ in range(2)]
        self._newest = -1
        self._taking_turns = False
        self.tolerance = 1e-10

    @property
    def iterative(self) -> bool:
        """Whether solves are inexact."""
        return self._solvers[0].iterative

    def at(self, point: StateLinearization) -> StateSolver:
        """Return a solver for the point's J_u, setting one up if need be. Collective."""
        solvers, version = self._solvers, point.state_version
        if solvers[0].version != version:
            self._taking_turns |= version < self._newest and not self.iterative
            self._newest = max(self._newest, version)
            if self._taking_turns:
                solvers.reverse()
            if solvers[0].version != version:
                solvers[0].set_up(point.state_jacobian, version)
        solvers[0].tolerance = self.tolerance
        return solvers[0]
