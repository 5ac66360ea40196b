"""Agreement between ranks: fused reductions, and errors that reach every rank."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import EvaluationError, InputError, memory_shortage
from pdeopt_fletcher.core.profiling import REDUCTION

_ROUND_OFF = 1e-12  # by which numbers that each rank has computed may differ, relative to the largest


def _reduce(comm: MPI.Intracomm, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
    if comm.size > 1:
        with REDUCTION:
            comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values


def sum_array(comm: MPI.Intracomm, values: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks, entry by entry. Collective."""
    return _reduce(comm, np.array(values, dtype=float, order="C"), MPI.SUM)


def sums(comm: MPI.Intracomm, *values: SupportsFloat) -> list[float]:
    """Sum each value over the ranks in one reduction. Collective."""
    return _reduce(comm, np.array(values, dtype=float), MPI.SUM).tolist()


def maxima(comm: MPI.Intracomm, *values: SupportsFloat) -> list[float]:
    """Take each value's maximum over the ranks in one reduction. Collective."""
    return _reduce(comm, np.array(values, dtype=float), MPI.MAX).tolist()


def anywhere(comm: MPI.Intracomm, condition: bool | np.bool_) -> bool:
    """Tell whether the condition holds on some rank. Collective."""
    return maxima(comm, float(condition))[0] > 0


@contextmanager
def shared_errors(comm: MPI.Intracomm, context: str = "") -> Iterator[None]:
    """Turn an exception on any rank into one `InputError` on all. Collective.

    The body must not communicate: a rank that left it early would be waited for.

    Args:
        comm: The ranks that enter the block.
        context: Put before the message, such as "cannot read mesh.msh".
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if not anywhere(comm, failure is not None):
        return
    messages = comm.allgather(None if failure is None else describe(failure))
    message = next(text for text in messages if text is not None)
    raise InputError(f"{context}: {message}" if context else message) from failure


def require_agreement(comm: MPI.Intracomm, values: Mapping[str, Any]) -> None:
    """Raise `InputError` if some named values differ between the ranks that have them. Collective."""
    if comm.size == 1:
        return
    first = comm.allreduce(dict(values), lambda lower, higher: higher | lower)
    with shared_errors(comm):
        for name, value in values.items():
            if not _agree(value, first[name]):
                both = f", being {first[name]} and {value}" * (np.size(value) == np.size(first[name]) == 1)
                raise InputError(
                    f"{name} must be the same on all ranks, but differs on rank {comm.rank}{both}. Use comm.bcast "
                    "for what one rank has read or drawn, and comm.allreduce for a sum or a maximum over the mesh"
                )


def _agree(value: Any, other: Any) -> bool:
    value, other = np.asarray(value), np.asarray(other)
    if value.shape != other.shape or not value.dtype.kind == other.dtype.kind == "f":
        return np.array_equal(value, other)
    largest = np.abs(other[np.isfinite(other)]).max(initial=0)
    return np.allclose(value, other, rtol=0, atol=_ROUND_OFF * largest, equal_nan=True)


def warn(comm: MPI.Intracomm, message: str) -> None:
    """Warn on rank 0, at the user's line."""
    if comm.rank == 0:
        warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parents[1]),))


def reaches_all_ranks(comm: MPI.Intracomm, error: BaseException | None) -> bool:
    """Tell whether all ranks are leaving a block together, so that it may clean up collectively."""
    return error is None or comm.size == 1 or isinstance(error, InputError | EvaluationError)


def describe(error: BaseException) -> str:
    """Word an exception as one message."""
    if isinstance(error, InputError):
        return str(error)
    if shortage := memory_shortage(error):
        return shortage
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {error}"


def free_communicators(comm: MPI.Intracomm, most: int) -> int:
    """Return how many more communicators MPI can create on every rank, up to a number. Collective.

    MPICH has some two thousand in all, and no call tells how many are left.
    """
    taken = [MPI.COMM_SELF.Dup()]
    taken[0].Set_errhandler(MPI.ERRORS_RETURN)
    with suppress(MPI.Exception):
        while len(taken) < most:
            taken.append(taken[0].Dup())
    for each in taken:
        each.Free()
    return comm.allreduce(len(taken), MPI.MIN)
