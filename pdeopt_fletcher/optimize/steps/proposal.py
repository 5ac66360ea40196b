"""What the trust region asks of a step."""

from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from pdeopt_fletcher.optimize.measures.judge import Measures
from pdeopt_fletcher.penalty.point import PenaltyPoint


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
    """

    decrease: float
    slope: float
    length: float
    products: int
    sigma_needed: float = 0.0
    harmless_excess: float = 0.0


class Step(Protocol):
    """Proposes trial points. Its methods are collective.

    Attributes:
        target: After `propose`, the value of c that the model predicts.
        scales: What it has learnt of the problem, which a checkpoint keeps.
    """

    target: PETSc.Vec
    scales: dict[str, float]

    def confirm(self, point: PenaltyPoint, measures: Measures, *, stalling: bool) -> Measures:
        """Return sharper measures of a point, if the next step's model can give them."""

    def prepare(self, point: PenaltyPoint) -> float:
        """Start afresh from a measured point, and return a first radius."""

    def propose(self, point: PenaltyPoint, measures: Measures, radius: float, out: PETSc.Vec) -> Proposal:
        """Set `out` to the trial point."""
