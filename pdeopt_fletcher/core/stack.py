"""Checking that the libraries which pip does not install by default are there."""

from importlib import import_module
from importlib.util import find_spec

_REMEDY = (
    'On Linux x86-64, run `pip install ".[binary]"` in the pdeopt_fletcher checkout. Elsewhere, install '
    "DOLFINx 0.11 with petsc4py from conda-forge (fenics-dolfinx), Spack or Docker, and use its Python."
)


def missing_libraries() -> str | None:
    """Return a message with the remedy if a library is missing."""
    missing = ", ".join(name for name in ("dolfinx", "petsc4py", "mpi4py") if find_spec(name) is None)
    return f"pdeopt_fletcher needs DOLFINx, and this Python lacks {missing}. {_REMEDY}" if missing else None


def require_stack() -> None:
    """Load MPI, which must precede PETSc; raise `ImportError` if a library is missing."""
    if message := missing_libraries():
        raise ImportError(message)
    import_module("mpi4py.MPI")
