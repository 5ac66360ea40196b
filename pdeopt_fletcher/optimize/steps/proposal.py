"""What the trust region asks of a step, and what becomes of one."""

import math
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from pdeopt_fletcher.optimize.stopping.measures import Measures
from pdeopt_fletcher.penalty.point import PenaltyPoint

FORCING = 0.1  # the loosest reduction asked of CG, as in TRON
MARGIN = 0.3  # of a tolerance, where an inexact solve aims: ending just short would cost a whole iteration


@dataclass(frozen=True)
class Proposal:
    """A step, as the model sees it.

    Attributes:
        decrease: The predicted decrease of φ.
        slope: ∇φᵀs.
        length: In the norm of the trust region.
        products: Model Hessian products spent on it.
        sigma_needed: The σ that the curvature across the constraints asks for; 0 if not measured.
        harmless_excess: By how much ‖c‖ may miss its target without spoiling the decrease.
        is_cut: Whether the problem has allowed only this part of a longer step.
        at_radius: Whether the radius or negative curvature has ended it.
    """

    decrease: float
    slope: float
    length: float
    products: int
    sigma_needed: float = 0.0
    harmless_excess: float = 0.0
    is_cut: bool = False
    at_radius: bool = False


@dataclass(frozen=True)
class TrialResult:
    """What became of a trial point. By default, φ is undefined or worthless there.

    Attributes:
        actual: The decrease of φ.
        ratio: That over the predicted decrease.
        measures: Those of the point, if it is accepted.
        rank_deficient: Whether it was rejected for its Jacobian.
        idle: Whether the step was lost in noise, and brought the measures nothing.
    """

    actual: float = -math.inf
    ratio: float = -math.inf
    measures: Measures | None = None
    rank_deficient: bool = False
    idle: bool = False

    @property
    def accepted(self) -> bool:
        """Whether the point becomes the iterate."""
        return self.measures is not None

    @property
    def setback(self) -> bool:
        """Whether it was rejected for more than round-off."""
        return not (self.accepted or self.idle)


class Step(Protocol):
    """Proposes trial points. Its methods are collective.

    Attributes:
        target: After `propose`, the value of c that the model predicts.
    """

    target: PETSc.Vec

    @property
    def state(self) -> object:
        """A dataclass of what it has learnt of the problem."""

    def sharpen(self, point: PenaltyPoint, measures: Measures, *, stalling: bool) -> Measures:
        """Return sharper measures of a point, if the next step's model can give them."""

    def first_radius(self, point: PenaltyPoint) -> float:
        """Return a radius with which to start afresh from a measured point."""

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        """Set `out` to the trial point."""
