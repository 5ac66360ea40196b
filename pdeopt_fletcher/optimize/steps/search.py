"""A search along a step that keeps linear constraints, on which φ is f and needs no solve."""

import math

from petsc4py import PETSc

from pdeopt_fletcher.optimize.globalization.radius import GOOD
from pdeopt_fletcher.penalty.point import PenaltyPoint, noise_level
from pdeopt_fletcher.subproblem.tron import ModelStep

_SHORTER = 0.6  # about the golden section
_MOST_TRIALS = 12  # down to a step of 1/300; the radius takes over from there


def shortened(point: PenaltyPoint, step: PETSc.Vec, model: ModelStep, work: PETSc.Vec) -> float:
    """Return a fraction of a step, which falls while the model is poor and f falls. Collective."""
    if model.decrease <= noise_level(point):
        return 1.0
    fraction, best, most = 1.0, 1.0, 0.0
    for _ in range(_MOST_TRIALS):
        work.waxpy(fraction, step, point.x)
        point.penalty.structure.confine(work.array)
        decrease = point.objective - point.penalty.problem.objective_at(work)
        if decrease > most:
            best, most = fraction, decrease
        elif most or math.isnan(decrease):  # outside the domain of f, the radius is the thing to cut
            break
        if decrease >= GOOD * model.scaled(fraction).decrease:
            break
        fraction *= _SHORTER
    return best
