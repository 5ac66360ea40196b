"""Sparse factorisations, chosen by size, dimension and rank count."""

from collections.abc import Mapping
from enum import IntEnum

from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import PETSC_ERR_MEM
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.linalg.state.failures import OutOfMemoryError
from pdeopt_fletcher.linalg.state.pairs import Pairing, fill

_ROOM = "mat_mumps_icntl_14"  # for delayed pivots, in percent
_MOST_ROOM = 100_000
_MUMPS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)  # values of INFOG(1)
_MUMPS_ALLOCATION = (-5, -7, -13, -19)


class _Outcome(IntEnum):
    DONE = 0
    SINGULAR = 1
    CRAMPED = 2
    NO_MEMORY = 3


def can_pivot() -> bool:
    """Tell whether this PETSc has MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def prefers_native(size: int, dimension: int, constant: bool) -> bool:
    """Tell whether PETSc's own factorisation is the faster, for a matrix that needs no pivoting."""
    return size <= THRESHOLDS.native_up_to[dimension][constant]


def is_redundant(comm: MPI.Intracomm, size: int, dimension: int) -> bool:
    """Tell whether each of several ranks should factorise its own copy."""
    return comm.size > 1 and (size <= THRESHOLDS.redundant_up_to[dimension] or not can_pivot())


def reset(ksp: PETSc.KSP) -> None:
    """Make a KSP forget its matrix, its factors and any failure. Collective."""
    ksp.reset()
    ksp.getPC().setType("none")
    ksp.getPC().setFailedReason(0)


def factorization_options(
    comm: MPI.Intracomm, size: int, dimension: int, *, symmetric: bool, native: bool
) -> dict[str, object]:
    """Return the options, without prefix, that make a KSP a direct solver.

    Args:
        comm: The ranks that share the matrix.
        size: Its global size.
        dimension: That of the mesh, which governs the fill.
        symmetric: Whether Cholesky, or LDLᵀ, will do.
        native: Whether PETSc's own factorisation, which does not pivot, is wanted.
    """
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if can_pivot() and not (native and (comm.size == 1 or is_redundant(comm, size, dimension))):
        options["pc_factor_mat_solver_type"] = "mumps"
        options[_ROOM] = 200 if size < 20_000 else 50
        if dimension < 3:
            options["mat_mumps_icntl_7"] = 2  # minimum fill: as good as nested dissection, and found sooner
    else:
        options["pc_factor_mat_solver_type"] = "petsc"
        options["pc_factor_mat_ordering_type"] = "rcm" if dimension == 1 else "nd"
        options["pc_factor_shift_type"] = "none"
        options["pc_factor_zeropivot"] = 1e-300  # PETSc's threshold is absolute; solves are checked instead
    return options


class Factors:
    """A prefixed KSP that is set up at once, so that a failure shows with its reason. Its methods are collective.

    PETSc's own redundant solver would factorise at its first solve, and keep the reason to itself.

    Attributes:
        ksp: The solver, on all ranks or on this one.
    """

    def __init__(self, workspace: Workspace, prefix: str) -> None:
        self._workspace, self._comm, self._prefix = workspace, workspace.comm, prefix
        self.ksp = self._shared = workspace.ksp(prefix)
        self._own = workspace.own(PETSc.KSP().create(MPI.COMM_SELF))
        self._own.setOptionsPrefix(prefix)
        self._scatter: PETSc.Scatter | None = None
        self._copy: PETSc.Mat | None = None
        self._pairing: Pairing | None = None
        self._paired: PETSc.Mat | None = None
        self._pairs: tuple[PETSc.Vec, ...] = ()  # a right-hand side and a solution in the numbering of the pairs
        self._options: Mapping[str, object] = {}
        self._more_room: dict[str, int] = {}
        self._configured = self._in_pairs = False

    def configure(self, options: Mapping[str, object], *, redundant: bool = False, paired: bool = False) -> None:
        """Forget the matrix, and take these options unless the user has set them.

        Args:
            options: Without the prefix.
            redundant: Whether each rank works on its own copy.
            paired: Whether that copy is in blocks of 2 × 2, for PETSc's own factorisations.
        """
        self._options = {**options, "pc_factor_mat_ordering_type": "natural"} if paired else options
        self._configured, self._in_pairs = False, paired
        reset(self.ksp)
        self.ksp = self._own if redundant or paired else self._shared
        for matrix in (self._copy, self._paired):
            if matrix is not None:
                matrix.destroy()
        self._copy = self._paired = None

    def pairing(self, matrix: PETSc.Mat) -> Pairing:
        """Return the numbering in pairs, which is found once: all matrices must have one pattern."""
        self._pairing = self._pairing or Pairing(self._gather(matrix))
        return self._pairing

    def share_pairing(self, other: "Factors") -> None:
        """Take the numbering in pairs that another has found for the same pattern, if it has."""
        self._pairing = other._pairing

    def set_up(self, matrix: PETSc.Mat, *, keep: bool = False) -> bool:
        """Factorise, or keep the preconditioner. Return False at a zero pivot. Raises `OutOfMemoryError`."""
        size = matrix.getSize()[0]
        operator = self._gather(matrix) if self.ksp is self._own else matrix
        if self._in_pairs:
            operator = self._pair(self.pairing(matrix), operator)
        while (outcome := _Outcome(int(maxima(self._comm, self._attempt(operator, keep))[0]))) is not _Outcome.DONE:
            room = self._more_room.get(_ROOM, 50)
            reset(self.ksp)  # MUMPS does not recover otherwise
            self._configured = False
            if outcome is _Outcome.SINGULAR:
                return False
            if outcome is _Outcome.NO_MEMORY or room > _MOST_ROOM:
                raise OutOfMemoryError(size)
            self._more_room = {_ROOM: 6 * room}
        return True

    def _attempt(self, operator: PETSc.Mat, keep: bool) -> _Outcome:
        ksp, pc = self.ksp, self.ksp.getPC()
        with (
            petsc_options(self._options, prefix=self._prefix),
            petsc_options(self._more_room, prefix=self._prefix, override=True),
        ):
            ksp.setOperators(operator)
            if not self._configured:
                ksp.setFromOptions()
                self._configured = True
            pc.setReusePreconditioner(keep)
            try:
                ksp.setUp()
                ksp.setUpOnBlocks()
            except PETSc.Error as error:
                if error.ierr != PETSC_ERR_MEM:
                    raise
                return _Outcome.NO_MEMORY
        pc.setReusePreconditioner(True)  # or a solve would factorise again once the matrix has changed
        reason = pc.getFailedReason()
        if reason and pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            code = pc.getFactorMatrix().getMumpsInfog(1)
            if code in _MUMPS_WORKSPACE + _MUMPS_ALLOCATION:
                return _Outcome.CRAMPED if code in _MUMPS_WORKSPACE else _Outcome.NO_MEMORY
        if reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return _Outcome.NO_MEMORY
        return _Outcome.SINGULAR if reason else _Outcome.DONE

    def _gather(self, matrix: PETSc.Mat) -> PETSc.Mat:
        own = self._workspace.own
        if self._comm.size == 1:
            return matrix
        if self._scatter is None:
            self._scatter, self._right = map(own, PETSc.Scatter.toAll(own(matrix.createVecLeft())))
            self._solution = own(self._right.duplicate())
        if self._copy is None:
            self._copy = own(matrix.getRedundantMatrix(self._comm.size, PETSc.COMM_SELF))
        else:
            matrix.getRedundantMatrix(self._comm.size, PETSc.COMM_SELF, self._copy)
        return self._copy

    def _pair(self, pairing: Pairing, whole: PETSc.Mat) -> PETSc.Mat:
        own = self._workspace.own
        if self._paired is None:
            self._paired = own(pairing.create(whole, symmetric=self._options["pc_type"] == "cholesky"))
        fill(self._paired, whole)
        self._pairs = self._pairs or tuple(map(own, self._paired.createVecs()))
        return self._paired

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool = False) -> int:
        """Solve, and return PETSc's reason: positive for a success."""
        apply, mine = self.ksp.solveTranspose if transpose else self.ksp.solve, slice(*x.getOwnershipRange())
        gathers = self._scatter is not None and self.ksp is self._own
        if self._scatter and gathers:
            self._scatter.scatter(b, self._right)
            b = self._right
        if self._pairing and self._in_pairs:
            right, solution = self._pairs
            right.array[self._pairing.places] = b.array_r
            apply(right, solution)
            solution.array_r.take(self._pairing.places[mine], out=x.array, mode="clip")
        elif gathers:
            apply(b, self._solution)
            x.array[:] = self._solution.array_r[mine]
        else:
            apply(b, x)
        return self.ksp.getConvergedReason()
