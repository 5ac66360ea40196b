"""Leaving out bounds that are as good as none, for as long as they are.

Ipopt takes a bound from 1e19 on for none. Densities in physical units are larger, so here it returns once it matters.
"""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import Problem, Structure
from pdeopt_fletcher.core.parallel import anywhere, maxima

_FAR = 1e19
_MARGIN = 1e6  # a bound counts within this factor of the largest value, so that a step seldom passes it
_FARTHEST = 1e100  # whose square is finite


class FarBounds:
    """Its methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._comm = problem, problem.comm
        self._reach, self._nearest, self._among_limits = _FAR, math.inf, False

    def without(self, structure: Structure) -> Structure:
        """Return a structure without the bounds and sides that are out of reach."""
        self._extend(maxima(self._comm, np.abs(structure.start).max(initial=0))[0])
        self._nearest, self._among_limits = math.inf, False
        if limits := structure.limits:
            lower, upper = self._near(limits.lower, limits.upper)
            self._among_limits = self._nearest < math.inf
            upper[np.isinf(lower) & np.isinf(upper)] = _FARTHEST  # a limit with no side would count as an equality
            structure = replace(structure, limits=replace(limits, lower=lower, upper=upper))
        if structure.lower is None or structure.upper is None:
            return structure
        lower, upper = self._near(structure.lower, structure.upper)
        if not anywhere(self._comm, np.isfinite(lower).any() or np.isfinite(upper).any()):
            return replace(structure, lower=None, upper=None)
        return replace(structure, lower=lower, upper=upper)

    def _near(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array([-lower, upper])
        far = sizes >= self._reach
        self._nearest = min(self._nearest, -maxima(self._comm, -sizes[far].min(initial=np.inf))[0])
        return np.where(far[0], -np.inf, lower), np.where(far[1], np.inf, upper)

    def _extend(self, size: float) -> None:
        self._reach = min(max(self._reach, _MARGIN * size), _FARTHEST)

    def are_needed(self, x: PETSc.Vec, *, unbounded: bool) -> bool:
        """Tell whether some that were left out are now within reach, so that `without` would keep them."""
        if self._nearest >= _FARTHEST:
            return False
        values = self._problem.limits_at(x) if self._among_limits else np.empty(0)
        size = max(x.norm(PETSc.NormType.INFINITY), np.abs(values[np.isfinite(values)]).max(initial=0))
        self._extend(self._nearest if unbounded else size)
        return self._nearest < self._reach
