"""Putting the active controls of a solution exactly on their bounds, which a barrier only approaches."""

import math
from contextlib import suppress

import numpy as np

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.optimize.barrier.inequalities import PrimalDual
from pdeopt_fletcher.optimize.steps.state_newton import NEWTON_TOLERANCE, StateNewton
from pdeopt_fletcher.optimize.stopping.state import GainMeasures
from pdeopt_fletcher.penalty.point import ROUND_OFF, PenaltyPoint


def cross_over(
    point: PenaltyPoint,
    trial: PenaltyPoint,
    variables: dict[PenaltyPoint, PrimalDual],
    newton: StateNewton,
    measures: GainMeasures,
) -> None:
    """Move the x of a converged point, if the PDE and f then stay within the tolerance. Collective.

    It is left out beside a limit or a bound on the state, which even so small a move would upset.
    """
    own, other = variables[point], variables[trial]
    sides = own.sides
    # At the end s λ is about tol, so the root of that parts the slacks that vanish from those that stay.
    active = own.distances <= math.sqrt(measures.tol) * np.minimum(own.sizes()[sides.kinds], sides.ranges)
    if anywhere(sides.comm, not sides.on_control.all()) or not anywhere(sides.comm, active.any()):
        return
    # With so stiff a barrier there, the feedback leaves these controls alone.
    other.slacks, other.multipliers = np.where(active, ROUND_OFF, 1) * own.slacks, own.multipliers
    point.x.copy(trial.x)
    trial.x.array[sides.places[active]] = sides.values[active]
    with suppress(EvaluationError):
        trial.linearize()
        if not newton.solve(trial):
            return
        trial.x.array[sides.places[active]] = sides.values[active]
        trial.evaluate_functions()
        error = trial.newton_correction(trial.c, trial.newton, NEWTON_TOLERANCE)
        if error <= measures.feasible_at * point.state_size and trial.objective <= point.objective + measures.allowance:
            trial.x.copy(point.x)
            point.objective = trial.objective
