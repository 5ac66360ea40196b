"""Telling whether a checkpoint belongs to a problem."""

import math

import numpy as np

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Problem, Structure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace


class Fingerprint:
    """Numbers that another mesh, form or datum would change, and another partition would not. Collective.

    They are taken beside x, where c is more than round-off even if it is linear and homogeneous.
    Their definition is part of the checkpoint format.

    Attributes:
        sizes: The numbers of variables and of constraints.
    """

    def __init__(self, workspace: Workspace, problem: Problem, structure: Structure) -> None:
        self._comm, self._problem, self._structure = workspace.comm, problem, structure
        self._borrow, self.sizes = workspace.borrow, [workspace.sizes(space)[1] for space in (VARIABLES, CONSTRAINTS)]

    def _beside(self, x: np.ndarray) -> np.ndarray:
        point = 0.98 * x
        point[: self._structure.constraints] *= 1.03
        return point

    def at(self, x: np.ndarray) -> list[float]:
        """Return the numbers for an iterate."""
        problem, structure = self._problem, self._structure
        bounds = []
        for bound in (structure.lower, structure.upper):
            finite = np.zeros(x.size, dtype=bool) if bound is None else np.isfinite(bound)
            bounds += [finite.sum(), 0.0 if bound is None else np.abs(bound[finite]).sum()]
        rows = 0 if structure.linear_rows is None else len(structure.linear_rows)
        with self._borrow(VARIABLES, CONSTRAINTS) as (point, c):
            point.array[:] = self._beside(x)
            problem.constraints_at(point, c)
            objective = problem.objective_at(point)
            if problem.chart:
                objective, c.array[problem.chart.rows] = objective - problem.chart.guard(point.array_r), 0
            numbers = [objective, c.norm(), rows, *sums(self._comm, *bounds)]
            if limits := structure.limits:
                numbers += np.concatenate([limits.lower, limits.upper, problem.limits_at(point)]).tolist()
        return numbers

    def matches(self, x: np.ndarray, saved: list[float], *, with_bounds: bool = True) -> bool:
        """Tell whether saved numbers are those of an iterate. Without the bounds, f and c alone are compared."""
        numbers = self.at(x)
        slack = np.zeros(len(numbers))
        if not with_bounds:
            return all(map(_agree, numbers[:2], saved, slack))
        if limits := self._structure.limits:
            slack[-len(limits.names) :] = self._noise_in_limits(x, np.array(numbers[-len(limits.names) :]))
        return len(numbers) == len(saved) and all(map(_agree, numbers, saved, slack))

    def _noise_in_limits(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return what tiny changes beside x do to h, which may be a sum that cancels, as a zero mean is."""
        point, random, changes = self._beside(x), np.random.default_rng(self._comm.rank), []
        with self._borrow(VARIABLES) as (moved,):
            for _ in range(3):
                moved.array[:] = point + np.where(point == 0, 1e-11, 1e-9 * point) * random.uniform(-1, 1, point.size)
                changes.append(np.abs(self._problem.limits_at(moved) - values))
        return np.nan_to_num(changes, posinf=0).max(axis=0)


def _agree(first: float, second: float, slack: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-7, abs_tol=slack) or not (
        math.isfinite(first) or math.isfinite(second)
    )
