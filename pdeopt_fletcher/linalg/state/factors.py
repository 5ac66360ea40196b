"""PETSc options for a sparse factorisation, chosen by size, dimension and rank count."""

from mpi4py import MPI
from petsc4py import PETSc

# Up to these sizes, by dimension, every rank factorises its own copy. A distributed MUMPS solve
# costs some hundred messages, which is 500 ms for 513 unknowns when ranks outnumber cores.
_REDUNDANT_UP_TO = {1: 2_000_000, 2: 100_000, 3: 10_000}

# PETSc's own factorisation is several times slower than that of MUMPS, and its solves several times
# faster. It wins up to these sizes, for a matrix that changes and for one that does not.
_NATIVE_UP_TO = {1: (float("inf"), float("inf")), 2: (8_000, 200_000), 3: (1_500, 5_000)}


def prefers_native(size: int, dimension: int, constant: bool) -> bool:
    """Tell whether PETSc's own factorisation is the faster, for a matrix that needs no pivoting."""
    return size <= _NATIVE_UP_TO[dimension][constant]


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
    redundant = comm.size > 1 and size <= _REDUNDANT_UP_TO[dimension]
    options: dict[str, object] = {"pc_type": "cholesky" if symmetric else "lu"}
    if PETSc.Sys.hasExternalPackage("mumps") and not (native and (redundant or comm.size == 1)):
        options["pc_factor_mat_solver_type"] = "mumps"
        options["mat_mumps_icntl_14"] = 200 if size < 20_000 else 50  # room for delayed pivots, in percent
        if dimension < 3:
            options["mat_mumps_icntl_7"] = 2  # minimum fill: as good as nested dissection, and found sooner
    else:
        redundant = comm.size > 1
        options["pc_factor_mat_solver_type"] = "petsc"
        options["pc_factor_mat_ordering_type"] = "rcm" if dimension == 1 else "nd"
        options["pc_factor_shift_type"] = "none"
        options["pc_factor_zeropivot"] = 1e-300  # PETSc's threshold is absolute; solves are checked instead
    if redundant:
        options = {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in options.items()}
    return {"ksp_type": "preonly"} | options
