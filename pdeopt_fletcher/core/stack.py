"""Checking that the libraries which pip does not install by default are there, in a supported build."""

import shutil
import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_DOLFINX = "0.11"
_NEEDED = ("dolfinx", "petsc4py", "mpi4py")
_IN_BINARY_EXTRA = (*_NEEDED, "slepc4py", "basix", "ffcx", "ufl")
CONDA_PACKAGES = f'-c conda-forge fenics-dolfinx={_DOLFINX} openmpi "petsc=*=real*" pip'
_CONDA = f"`conda create -n pdeopt-env {CONDA_PACKAGES}`, `conda activate pdeopt-env` and `pip install .`"
_INSTALL_HERE = f'In the pdeopt_fletcher checkout, run `pip install ".[binary]"` on Linux x86-64, or else {_CONDA}.'
NEW_ENVIRONMENT = (
    "Make a new environment, as an install into this one would overwrite its libraries. In the pdeopt_fletcher "
    f"checkout, run {_CONDA}. Without conda, on Linux x86-64, use `./run`, which makes its own."
)


def own_mpirun() -> str | None:
    """Return the launcher that is installed beside this Python."""
    return shutil.which("mpirun", path=Path(sys.executable).parent)


def _refusal(finding: str, remedy: str = NEW_ENVIRONMENT) -> str:
    return f"pdeopt_fletcher needs DOLFINx {_DOLFINX}, and this Python {finding}. {remedy}"


def missing_libraries() -> str | None:
    """Return a message with the remedy if a library is missing."""
    missing = ", ".join(name for name in _NEEDED if find_spec(name) is None)
    if not missing:
        return None
    # pip writes the binary DOLFINx and its MPI over whatever is there, with no warning.
    occupied = own_mpirun() or any(map(find_spec, _IN_BINARY_EXTRA))
    return _refusal(f"lacks {missing}", NEW_ENVIRONMENT if occupied else _INSTALL_HERE)


def load_failure(name: str, load: Callable[[str], object] = import_module) -> str | None:
    """Load a library. Return a message with the cause and the remedy if that fails."""
    try:
        load(name)
    except Exception as error:  # mismatched builds raise all kinds
        cause = " ".join(str(error).split())
        return _refusal(f"cannot import {name} ({type(error).__name__}: {cause})")
    return None


def unsupported_dolfinx() -> str | None:
    """Load MPI, which must precede PETSc, and DOLFINx. Return a message with the remedy if they will not do."""
    if failure := load_failure("mpi4py.MPI") or load_failure("dolfinx"):
        return failure
    dolfinx = import_module("dolfinx")
    version = str(getattr(dolfinx, "__version__", "a release with no number"))
    if version.split(".")[:2] != _DOLFINX.split("."):
        return _refusal(f"has {version}")
    return None


def require_stack() -> None:
    """Load the libraries; raise `ImportError` if one is missing or unsupported."""
    if message := missing_libraries() or unsupported_dolfinx():
        raise ImportError(message)
