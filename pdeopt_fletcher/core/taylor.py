"""The Taylor test of one derivative."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.parallel import sums

PASSING_ORDER = 1.7
_STEPS = [10.0**-k for k in range(1, 8)]
_ROUND_OFF = 1e-11


def taylor_order(comm: MPI.Intracomm, value_at: Callable[[float], np.ndarray], slope: np.ndarray) -> float:
    """Return the order at which F(h) − F(0) − h F′ vanishes, just before it meets round-off. Collective.

    It is 2 for a right derivative and 1 for a wrong one, infinite if F is linear, and NaN if undefined.

    Args:
        comm: The ranks over which the arrays are spread.
        value_at: The local part of F at a step h.
        slope: The local part of the derivative to test.
    """

    def norm(array: np.ndarray) -> float:
        return math.sqrt(sums(comm, array @ array)[0])

    origin = value_at(0.0)
    size = norm(origin) + norm(slope)
    remainders = [norm(value_at(h) - origin - h * slope) for h in _STEPS]
    defined = [remainder for remainder in remainders if math.isfinite(remainder)]
    if len(defined) < 2:
        return math.nan
    noise = _ROUND_OFF * (size + min(defined[:2]))
    visible = [remainder for remainder in defined if remainder > noise]
    if len(visible) < 2:
        return math.inf
    # A kink close to the point spoils the long steps only, so one clean fall into round-off settles it.
    following = defined[len(visible)] if len(visible) < len(defined) else math.inf
    return max(
        math.log10(visible[-2] / visible[-1]),
        math.log10(visible[-1] / max(following, noise / 100)) if following < math.inf else 0,
    )
