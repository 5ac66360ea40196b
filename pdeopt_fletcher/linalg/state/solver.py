"""Solves with the state Jacobian and its transpose."""

import math
from enum import Enum, auto
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.profiling import SETUP, STATE_SOLVE
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.state.ageing import Ageing
from pdeopt_fletcher.linalg.state.costs import Costs
from pdeopt_fletcher.linalg.state.factors import Factors, can_pivot, factorization_options, is_redundant, prefers_native
from pdeopt_fletcher.linalg.state.failures import DivergedError, OutOfMemoryError, SingularError
from pdeopt_fletcher.linalg.state.inspection import Inspection, Scaling
from pdeopt_fletcher.linalg.state.lag import Lag
from pdeopt_fletcher.linalg.state.multigrid import Multigrid
from pdeopt_fletcher.linalg.state.saddle import SaddlePoint
from pdeopt_fletcher.linalg.state.schur import find_pressures

PREFIX = "state_"

_USUAL_WORK = {False: (8, 70), True: (1, 40)}  # factorisations and solves, for a matrix that changes or is constant
_FACTORIZATIONS = ("lu", "cholesky", "redundant", "telescope", "svd", "qr")
_LONG_RESTART = 100  # a saddle point has some stray eigenvalues, which a restart would forget
_MOST_CYCLES = 300
_UNSUPPORTED = 56  # PETSc's error code


class _Method(Enum):
    MULTIGRID = auto()
    NATIVE = auto()
    PIVOTING = auto()
    USER = auto()


class LinearSolver(Protocol):
    """Solves with one matrix. Its methods are collective, and may raise `EvaluationError`.

    Attributes:
        tolerance: The relative tolerance of an iterative solve.
    """

    tolerance: float
    iterative: bool

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the matrix."""

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        """Solve with its transpose. With `small_residual`, the tolerance bounds the residual, not the error."""

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        """Return by what fraction the matrix would have to change to explain a residual."""


class StateSolver:
    """A prefixed KSP, set up for one matrix at a time. Its methods are collective.

    It starts with the fastest method that suits the matrix. It moves to a pivoting factorisation if that method
    fails, or once multigrid has cost a factorisation more than solves with factors would have. It leaves MUMPS for
    PETSc's own factors, whose solves are faster, once these would have paid for the work done so far.

    A hierarchy, or a preconditioner of the user's, is kept from one matrix to the next until it grows stale.
    With `lags`, it may keep the factors of an earlier matrix, and is then `iterative` until it replaces them.

    Attributes:
        ready: Whether it is set up.
        tolerance: The relative tolerance of an iterative solve.
        gave_up_multigrid: Whether it has; set beforehand, it keeps multigrid from being chosen.
    """

    def __init__(
        self,
        workspace: Workspace,
        structure: StateStructure,
        counts: Counts,
        choice: str,
        prefix: str = PREFIX,
        *,
        layout: str = CONSTRAINTS,
        lags: bool = False,
    ) -> None:
        self.tolerance = 1e-10
        self.ready = self.iterative = self.gave_up_multigrid = False
        self._workspace, self._structure, self._counts = workspace, structure, counts
        self._choice, self._prefix, self._layout = choice, prefix, layout
        self._factors = Factors(workspace, prefix)
        self._multigrid = Multigrid(workspace, structure, prefix)
        self._saddle: SaddlePoint | None = None  # what multigrid is, if the matrix has pressures
        self._transposed: tuple[Factors, PETSc.Mat] | None = None  # for a solver with no transposed solve
        self._method: _Method | None = None
        self._symmetric = True
        self._adopted = self._configured = self._unchecked = False
        self._ageing = Ageing()
        self._excess = 0.0  # of multigrid's cost, on this matrix
        self._may_go_native = False
        self._matrices = self._solves = 0
        self._fixed_tolerance = PETSc.Options(prefix).hasName("ksp_rtol")
        self._free_to_choose = choice == "auto" and not PETSc.Options(prefix).hasName("pc_type")
        own_krylov = self._fixed_tolerance or PETSc.Options(prefix).hasName("ksp_type")
        self._lags, self._lagging = lags and self._free_to_choose and not own_krylov, False
        self._lag: Lag | None = None

    def set_up(self, matrix: PETSc.Mat) -> None:
        """Factorise a matrix, or build or keep a multigrid hierarchy. Raises `EvaluationError`.

        It must be the same Mat each time, as PETSc then reuses its symbolic work, and must not change in between.
        """
        self.ready, self._excess = False, 0.0
        with SETUP:
            assert self.matrix is None or matrix is self.matrix
            self._matrix, self._size, self._adopted = matrix, matrix.getSize()[0], True
            self._inspection = Inspection(self._workspace, self._layout, matrix, self._structure.fields())
            symmetric, dominant = self._inspection.symmetric, self._inspection.dominant
            self._configured &= symmetric or not self._symmetric
            self._symmetric &= symmetric
            self._method = self._method or self._choose(dominant)
            if self._may_go_native and dominant and self._native_pays(self._matrices, self._solves):
                self._method, self._configured, self._may_go_native = _Method.NATIVE, False, False
            self._matrices += 1
            fresh = not self._configured
            if not fresh and self._lag and self._lag.pays() and dominant:
                self._lagging = self.iterative = True
            else:
                self._prepare()
        if fresh:
            if not self.iterative:
                # A right-hand side of the problem's own may lie in the range of a singular matrix.
                with self._workspace.borrow(self._layout, self._layout) as (probe, solution):
                    probe.array[:] = self.scaling.terms * (1 + noise(probe))
                    self.solve(probe, solution)
            if self._method is _Method.USER and not (self._symmetric or self._transposed or self._can_transpose()):
                transposed = self._workspace.own(self._matrix.transpose(PETSc.Mat()))
                self._transposed = Factors(self._workspace, self._prefix), transposed
                self._transposed[0].configure(self._defaults())
                self._prepare_transposed()
        self.ready = True

    def follow(self, other: "StateSolver") -> None:
        """Spare a new solver the analysis that another has done for the same pattern."""
        self._factors.share_pairing(other._factors)

    def release(self) -> None:
        """Free the factors, until the next `set_up`."""
        self.ready = self._configured = False
        self._engine.configure({})

    @property
    def _engine(self) -> Factors | SaddlePoint:
        return self._saddle if self._saddle and self._method is _Method.MULTIGRID else self._factors

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(b, x, transpose=False)

    def solve_transpose(self, b: PETSc.Vec, x: PETSc.Vec, *, small_residual: bool = False) -> None:
        ksp = self._engine.ksp
        switch = small_residual and ksp.getType() == "cg"
        if switch:
            usual = ksp.getNormType()
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        if self._saddle:
            self._saddle.small_residual = small_residual
        try:
            self._solve(b, x, transpose=not self._symmetric)
        finally:
            if self._saddle:
                self._saddle.small_residual = False
            if switch and ksp.getType() == "cg":
                ksp.setNormType(usual)

    @property
    def matrix(self) -> PETSc.Mat | None:
        """The Mat of `set_up`, once there is one."""
        return self._matrix if self._adopted else None

    @property
    def row_sizes(self) -> np.ndarray:
        """An estimate of the size of each row of the matrix."""
        return self._inspection.row_sizes

    @property
    def scaling(self) -> Scaling:
        """What makes the matrix's unknowns alike, and its rows."""
        return self._inspection.scaling

    @property
    def is_native(self) -> bool:
        """Whether it uses PETSc's own factors."""
        return self._method is _Method.NATIVE

    @property
    def foreign_solvers(self) -> int:
        """How many solvers it holds that take some of MPI's communicators, as PETSc's own factors do not."""
        return int(not self.is_native)

    @property
    def gains_from_columns(self) -> bool:
        """Whether `solve_columns` may be used, which is then several times faster than a solve for each."""
        ready = self._method is _Method.PIVOTING and not (self._unchecked or self.iterative) and can_pivot()
        return ready and not is_redundant(self._workspace.comm, self._size, self._structure.dimension)

    def solve_columns(self, b: PETSc.Mat, x: PETSc.Mat, *, transpose: bool) -> None:
        """Solve for all columns of a dense matrix. The caller counts that."""
        ksp = self._factors.ksp
        with STATE_SOLVE:
            (ksp.matSolveTranspose if transpose and not self._symmetric else ksp.matSolve)(b, x)

    def backward_error(self, residual: PETSc.Vec, solution: np.ndarray) -> float:
        return self._inspection.backward_error(residual, solution)

    def _choose(self, dominant: bool) -> _Method:
        dimension, database = self._structure.dimension, PETSc.Options(self._prefix)
        if database.hasName("pc_type") and database.getString("pc_type") != "gamg":
            return _Method.USER
        comm, constant = self._workspace.comm, self._structure.constant_jacobian
        self._costs = Costs(self._size, self._matrix.getInfo()["nz_used"], max(dimension, 2), self._symmetric)
        large = self._reaches(THRESHOLDS.multigrid) and not self.gave_up_multigrid
        wanted = self._choice == "multigrid" or (self._choice == "auto" and large)
        if wanted and not database.hasName("pc_type"):
            pressures, borders = find_pressures(self._workspace, self._structure, self._matrix)
            if pressures:
                self._saddle = SaddlePoint(self._workspace, self._structure, self._prefix, pressures, borders)
        if database.hasName("pc_type") or self._choice == "multigrid" or (wanted and (dominant or self._saddle)):
            self._free_to_choose &= not anywhere(comm, not self._costs.factors_fit)
            return _Method.MULTIGRID
        if dimension == 2 and (comm.size == 1 or is_redundant(comm, self._size, dimension)):
            native = dominant and self._native_pays(*_USUAL_WORK[constant])
            self._may_go_native = not native
        else:
            native = prefers_native(self._size, dimension, constant)
        return _Method.NATIVE if native and dominant else _Method.PIVOTING

    def _native_pays(self, factorizations: int, solves: int) -> bool:
        if not self._costs.native_pays(factorizations, solves):
            return False
        height = self._factors.pairing(self._matrix).height if self._pairs else None
        return self._costs.native_pays(factorizations, solves, height)

    def _reaches(self, thresholds: dict[int, float]) -> bool:
        return self._size >= thresholds[self._structure.dimension]

    @property
    def _pairs(self) -> bool:
        """Whether PETSc's own factorisation gets the matrix in pairs. The user's package or order rules that out."""
        comm, dimension, database = self._workspace.comm, self._structure.dimension, PETSc.Options(self._prefix)
        chosen = any(database.hasName(f"pc_factor_mat_{name}_type") for name in ("solver", "ordering"))
        whole = comm.size == 1 or is_redundant(comm, self._size, dimension)
        return whole and self._reaches(THRESHOLDS.pairs) and not chosen

    def _defaults(self) -> dict[str, object]:
        definite = self._symmetric and self._engine is self._factors
        krylov: dict[str, object] = {
            "ksp_type": "cg" if definite else "gmres",
            "ksp_max_it": _MOST_CYCLES if self._method is _Method.MULTIGRID else 10_000,
            "ksp_atol": 0,
            "ksp_divtol": 1e30,
        }
        if not PETSc.Options(self._prefix).hasName("ksp_type"):
            krylov["ksp_norm_type"] = "natural" if definite else "unpreconditioned"
        if self._method is _Method.USER:
            exact = PETSc.Options(self._prefix).getString("pc_type") in _FACTORIZATIONS
            return {"ksp_type": "preonly", "pc_factor_zeropivot": 1e-300} if exact else krylov
        if self._engine is self._saddle:
            return krylov | {"ksp_type": "fgmres", "ksp_gmres_restart": _LONG_RESTART}
        if self._method is _Method.MULTIGRID:
            return krylov | self._multigrid.options(symmetric=self._symmetric)
        return factorization_options(
            self._workspace.comm,
            self._size,
            self._structure.dimension,
            symmetric=self._symmetric,
            native=self._method is _Method.NATIVE,
        )

    @property
    def _has_hierarchy(self) -> bool:
        """Whether the preconditioner is of a Krylov method, and so can serve a matrix that it was not built for."""
        if self._method is not _Method.USER:
            return self._method is _Method.MULTIGRID
        return self.iterative and self._factors.ksp.getPC().getType() not in _FACTORIZATIONS

    def _configure(self) -> None:
        self._configured, self._lag = True, None
        if self._saddle:
            self._saddle.configure(self._defaults() if self._engine is self._saddle else {})
        if self._engine is self._saddle:
            self._factors.configure({})
            return
        ours = self._method in (_Method.NATIVE, _Method.PIVOTING)
        redundant = ours and is_redundant(self._workspace.comm, self._size, self._structure.dimension)
        self._factors.configure(self._defaults(), redundant=redundant, paired=self.is_native and self._pairs)
        if ours:
            self._lag = self._new_lag()
        elif self._method is _Method.MULTIGRID:
            self._multigrid.describe(self._factors.ksp.getPC(), self._matrix)

    def _prepare(self) -> None:
        multigrid, self._lagging = self._method is _Method.MULTIGRID, False
        keep = self._configured and self._has_hierarchy and not self._ageing.is_stale
        if not self._configured:
            self._configure()
        elif multigrid and not keep:
            self._multigrid.follow(self._matrix)
        if not keep:
            self._counts.factorizations += 1
            self._ageing = Ageing()
        if self._lag:
            self._lag.forget()
        self._ageing.is_old, self.iterative = keep, multigrid
        if not self._engine.set_up(self._matrix, keep=keep):
            self._fall_back()
            return
        self.iterative = self._engine.ksp.getType() != "preonly"
        self._unchecked = not self.iterative
        self._prepare_transposed(keep=keep)

    def _new_lag(self) -> Lag | None:
        if not (self._lags and self._symmetric and self._reaches(THRESHOLDS.kept_factors)):
            return None
        height = self._factors.pairing(self._matrix).height if self.is_native and self._pairs else None
        return Lag(self._workspace, self._matrix, self._factors, self._costs.solves_for_a_factorization(height))

    def _can_transpose(self) -> bool:
        """Try a transposed solve: some solvers refuse it, and SuperLU_DIST answers with a plain one."""
        b, x, residual = self._workspace.vectors(self._layout, 3)  # not borrowed: an error leaves PETSc's locks on them
        b.array[:] = 1 + noise(b)
        self._counts.state_solves += 1
        try:
            if self.iterative:
                self._factors.ksp.getPC().applyTranspose(b, x)
                return True
            self._factors.solve(b, x, transpose=True)
        except PETSc.Error as error:
            if error.ierr != _UNSUPPORTED:
                raise
            return False
        self._matrix.multTranspose(x, residual)
        residual.axpy(-1, b)
        terms = np.abs(x.array_r) * self._inspection.row_sizes
        return residual.norm() <= 1e-13 * math.sqrt(sums(self._workspace.comm, terms @ terms)[0])

    def _prepare_transposed(self, *, keep: bool = False) -> None:
        if self._transposed:
            factors, matrix = self._transposed
            self._counts.factorizations += not keep
            if not factors.set_up(self._matrix.transpose(matrix), keep=keep):
                self._fall_back()

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool) -> None:
        while True:
            self._counts.state_solves += 1
            self._solves += 1
            with STATE_SOLVE:
                if self._attempt(b, x, transpose=transpose):
                    break
            with SETUP:
                self._fall_back()
        if self._lag:
            self._lag.note(b, x, self.tolerance)
        if self._has_hierarchy:
            with SETUP:
                self._watch_hierarchy(self._engine_for(transpose).ksp)

    def _engine_for(self, transpose: bool) -> Factors | SaddlePoint:
        return self._transposed[0] if transpose and self._transposed else self._engine

    def _attempt(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool) -> bool:
        if self._lag and self._lagging:
            return self._lag.solve(b, x, self.tolerance)
        factors = self._engine_for(transpose)
        if self.iterative and not self._fixed_tolerance:
            factors.ksp.setTolerances(rtol=self.tolerance)
        reason = factors.solve(b, x, transpose=transpose and not self._transposed)
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF and not math.isfinite(b.norm()):
            raise EvaluationError("a linear solve overflowed")
        if reason <= 0 or transpose or not self._unchecked:
            return reason > 0
        self._unchecked = b.norm() == 0
        return self._inspection.is_solution(b, x, pivoted=not self.is_native)

    def _watch_hierarchy(self, ksp: PETSc.KSP) -> None:
        if self._ageing.is_hopeless_after(ksp):  # which is no reason to leave multigrid
            self._prepare()
            return
        if not (self._free_to_choose and self._method is _Method.MULTIGRID):
            return
        self._excess += self._costs.excess(ksp.getIterationNumber())
        if self._excess > self._costs.factorization and can_pivot():
            try:
                self._move_to(_Method.PIVOTING)
            except OutOfMemoryError:
                self._free_to_choose = False
                self._move_to(_Method.MULTIGRID)

    def _move_to(self, method: _Method) -> None:
        self.gave_up_multigrid = method is not _Method.MULTIGRID and (
            self.gave_up_multigrid or self._method is _Method.MULTIGRID
        )
        self._method, self._configured = method, False
        self._prepare()

    def _fall_back(self) -> None:
        multigrid = self._method is _Method.MULTIGRID
        if self._lagging or self._ageing.is_old:
            self._ageing.is_stale = True
            self._prepare()
        elif self._method is _Method.NATIVE or (multigrid and self._free_to_choose):
            self._move_to(_Method.PIVOTING)
        else:
            self.ready = self._configured = False
            if self.iterative:
                raise DivergedError
            if self._method is _Method.USER:
                raise SingularError(f", or needs pivoting that the solver of your -{self._prefix} options lacks")
            raise SingularError("" if can_pivot() else ", or needs pivoting, and this PETSc has no MUMPS to pivot with")
