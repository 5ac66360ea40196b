"""Checking that the libraries which pip does not install by default are there, in a supported release."""

from importlib import import_module
from importlib.util import find_spec

_DOLFINX = "0.11"
_REMEDY = (
    'On Linux x86-64, run `pip install ".[binary]"` in the pdeopt_fletcher checkout. Elsewhere, install '
    f"DOLFINx {_DOLFINX} with petsc4py from conda-forge (fenics-dolfinx), Spack or Docker, and use its Python."
)


def missing_libraries() -> str | None:
    """Return a message with the remedy if a library is missing."""
    missing = ", ".join(name for name in ("dolfinx", "petsc4py", "mpi4py") if find_spec(name) is None)
    return f"pdeopt_fletcher needs DOLFINx, and this Python lacks {missing}. {_REMEDY}" if missing else None


def unsupported_dolfinx() -> str | None:
    """Load MPI, which must precede PETSc, and DOLFINx. Return a message with the remedy if that is another release."""
    import_module("mpi4py.MPI")
    version = str(getattr(import_module("dolfinx"), "__version__", "a release with no number"))
    if version.split(".")[:2] == _DOLFINX.split("."):
        return None
    return f"pdeopt_fletcher needs DOLFINx {_DOLFINX}, and this Python has {version}. {_REMEDY}"


def require_stack() -> None:
    """Load the libraries; raise `ImportError` if one is missing or unsupported."""
    if message := missing_libraries() or unsupported_dolfinx():
        raise ImportError(message)
