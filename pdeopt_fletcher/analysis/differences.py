"""Derivatives in one number by Ridders' extrapolation of central differences, which needs no derived form."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import maxima

_SHRINK = 2.0  # of the step, from one row of the tableau to the next
_ROWS = 10
_ENOUGH = 1e-10
_ROUND_OFF = 1e-13  # of a value
_SMOOTH = 0.02  # two differences that agree so well have a step within the function's own scale
_LEAP = 30.0  # of the step, until they do
_MOST_LEAPS = 14


def derivatives(comm: MPI.Intracomm, at: Callable[[float], Sequence[np.ndarray]], step: float) -> list[np.ndarray]:
    """Differentiate some distributed arrays at 0, from a step that may be far too long. Collective.

    Each array has its own unit, and gets the best entry of its own tableau.
    """

    def norms(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(maxima(comm, *(np.nan_to_num(np.abs(each), nan=math.inf).max(initial=0) for each in arrays)))

    def central(h: float) -> tuple[list[np.ndarray], np.ndarray]:
        above, below = at(h), at(-h)
        return [(a - b) / (2 * h) for a, b in zip(above, below, strict=True)], _ROUND_OFF * norms(above) / h

    def apart(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> np.ndarray:
        return norms([a - b for a, b in zip(first, second, strict=True)])

    for _ in range(_MOST_LEAPS):
        (long, _), (short, noise) = central(step), central(step / _SHRINK)
        if (
            np.isfinite(norms(long + short)).all()
            and (apart(long, short) <= _SMOOTH * norms(short) + 1e3 * noise).all()
        ):
            break
        step /= _LEAP
    else:
        raise EvaluationError("the problem is not smooth in that Constant")
    best, errors, row = long.copy(), np.full(len(long), math.inf), [long]
    for level in range(1, _ROWS):
        before, row = row, [short if level == 1 else central(step / _SHRINK**level)[0]]
        earlier = errors.copy()
        for order, coarser in enumerate(before, 1):
            factor = _SHRINK ** (2 * order)
            row.append([(factor * a - b) / (factor - 1) for a, b in zip(row[-1], coarser, strict=True)])
            error = np.maximum(apart(row[-1], row[-2]), apart(row[-1], coarser))
            for k in np.flatnonzero(error < errors):
                best[k], errors[k] = row[-1][k], error[k]
        if ((errors <= _ENOUGH * norms(best)) | (errors >= earlier)).all():
            break
    return best
