"""What a run asks of the trust region and of the barrier method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from pdeopt_fletcher.core.model import Duals
from pdeopt_fletcher.core.status import Ending
from pdeopt_fletcher.optimize.iterate import Iterate
from pdeopt_fletcher.optimize.updates.feedback import FeedbackUpdate

type Outcome = Literal["accepted", "rejected", "recovered"]

_PARAMETERS = "sigma", "delta", "eta"


@dataclass(frozen=True)
class Snapshot:
    """A method as a checkpoint keeps it: the fields of each part's state, and vectors that are laid out like x."""

    parts: dict[str, dict[str, Any]]
    vectors: Sequence[np.ndarray] = ()

    @property
    def of_barrier(self) -> bool:
        """Whether the barrier method has taken it."""
        return "limits" in self.parts


class Method(ABC):
    """Moves an iterate. Its methods are collective, and every branch depends on reduced values only.

    Args:
        iterate: The iterate.
        feedback: Opens and closes the loop, if the problem has a PDE and the method may use that.
        tightens: Whether η may be lowered.

    Attributes:
        products: The model Hessian products of the last step.
        held_back: Whether that step was bounded by a radius or a damping, and not by its model.
        ending: Set once there is no way on.
    """

    def __init__(self, iterate: Iterate, feedback: FeedbackUpdate | None, *, tightens: bool) -> None:
        self.iterate, self._feedback, self._tightens = iterate, feedback, tightens
        self.products, self.held_back = 0, False
        self.ending: Ending | None = None

    @property
    def needs_barrier(self) -> bool:
        """Whether the run must go on with the barrier method. The iterate may then hold nothing but its x."""
        return self._feedback is not None and self._feedback.needs_barrier

    @abstractmethod
    def start(self, x: np.ndarray, snapshot: Snapshot | None = None) -> None:
        """Evaluate the first iterate, or one from a checkpoint. Raises `EvaluationError`."""

    @abstractmethod
    def step(self) -> Outcome:
        """Try one step. Raises `EvaluationError`."""

    @abstractmethod
    def duals(self) -> Duals | None:
        """Return the multipliers of the inequalities, if there are any."""

    def _states(self) -> dict[str, Any]:
        """Name the dataclass in which each part keeps what it has learnt."""
        iterate = self.iterate
        states = {"iterate": iterate.state, "check": iterate.check.state, "sigma": iterate.sigma.state}
        return states | ({"feedback": self._feedback.state} if self._feedback else {})

    def snapshot(self) -> Snapshot:
        """Return what a checkpoint must keep beside x."""
        if self._feedback:
            self._feedback.note_solvers(self.iterate.point)
        parts = {name: asdict(state) for name, state in self._states().items()}
        return Snapshot(parts | {"penalty": {name: getattr(self.iterate.penalty, name) for name in _PARAMETERS}})

    def _resume(self, snapshot: Snapshot | None) -> bool:
        """Take over a snapshot, unless its radius and σ mean something else here."""
        if snapshot is None or (self._feedback and not self._feedback.can_resume(snapshot.parts.get("feedback"))):
            return False
        penalty, sigma, saved = self.iterate.penalty, self.iterate.sigma, snapshot.parts["penalty"]
        penalty.sigma = penalty.sigma if sigma.given and sigma.fixed else saved["sigma"]
        penalty.eta = min(penalty.eta, saved["eta"]) if self._tightens else penalty.eta
        penalty.delta = saved["delta"]
        for name, state in self._states().items():
            vars(state).update(
                {key: value for key, value in snapshot.parts.get(name, {}).items() if key in vars(state)}
            )
        return True
