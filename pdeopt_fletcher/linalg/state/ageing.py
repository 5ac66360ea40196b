"""When a preconditioner that was built for an earlier matrix has to be built again."""

import math

from petsc4py import PETSc

_STALE = 1.5  # times the iterations that a digit took at first
_GOOD_RATE = 2.0  # iterations for a digit, which a new one could not improve by enough to pay for itself
_TELLING = 3  # iterations; fewer say little of the rate
_LEAST_TOLERANCE = 1e-16


class Ageing:
    """Follows one preconditioner from when it is built.

    Attributes:
        is_old: Whether the matrix has changed since.
        is_stale: Whether the next matrix should get a new one.
    """

    def __init__(self) -> None:
        self.is_old = self.is_stale = False
        self._first_rate = _GOOD_RATE

    def is_hopeless_after(self, ksp: PETSc.KSP) -> bool:
        """Take note of a solve, and tell whether a new preconditioner cannot wait for the next matrix."""
        iterations, digits = ksp.getIterationNumber(), -math.log10(max(ksp.getTolerances()[0], _LEAST_TOLERANCE))
        if digits <= 0 or iterations < _TELLING:
            return False
        if not self.is_old:
            self._first_rate = max(iterations / digits, self._first_rate)
        slowing = iterations / digits / self._first_rate
        self.is_stale |= slowing > _STALE
        return slowing > 2 * _STALE
