"""The exceptions of the package."""

import errno
import resource
from typing import Any

PETSC_ERR_MEM = 55


class InputError(ValueError):
    """Bad input. It is raised on all ranks at once, and its message names the cause."""


class WriteError(InputError):
    """A solve has ended, but a file of it could not be written. The problem holds the solution all the same.

    Attributes:
        result: What `solve` would have returned.
    """

    result: Any = None


class EvaluationError(ArithmeticError):
    """The problem cannot be evaluated at a point. It is raised on all ranks at once."""


class RankDeficientError(EvaluationError):
    """The constraint Jacobian has dependent rows at a point."""


def memory_shortage(error: BaseException) -> str | None:
    """Return a message with the remedy if an exception, of whichever library, means that memory ran out."""
    if not (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or getattr(error, "ierr", None) == PETSC_ERR_MEM
        or (isinstance(error, RuntimeError) and "bad_alloc" in str(error))
        or (isinstance(error, ImportError) and "failed to map segment" in str(error))
    ):
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return "out of memory. Use a coarser mesh, or more memory or nodes"
    return f"out of memory. Use a coarser mesh or more ranks, or raise the limit of {limit >> 20} MiB (ulimit -v)"
