"""The space in which CG solves Newton's equations: ζ, and one more unknown e for each limit."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel

LAYOUT = "controls and limits"  # rank 0 holds the e


class LimitGeometry:
    """The norm diag(R, I), on the null space of the equations ∇hᵀZ ζ − e/√Σ = 0. Its methods are collective."""

    def __init__(self, workspace: Workspace, model: ReducedModel, limits: int) -> None:
        self.comm, self.layout, self._model = workspace.comm, LAYOUT, model
        self._controls, self._own = workspace.sizes(CONTROLS)[0], limits if self.comm.rank == 0 else 0
        workspace.define(LAYOUT, self._controls + self._own)
        self._in, self._out = workspace.vectors(CONTROLS, 2)
        self._projector: NullSpaceProjector | None = None

    def set_rows(self, rows: np.ndarray, softness: np.ndarray) -> None:
        """Take the limits' reduced gradients and their 1/Σ, for the present R."""
        if len(rows):
            extended = np.hstack([rows, np.diag(-np.sqrt(softness))[:, : self._own]])
            self._projector = NullSpaceProjector(self.comm, extended, self._invert)

    def on_controls(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], values: np.ndarray) -> np.ndarray:
        """Apply an operator to ζ, and the identity to e."""
        self._in.array[:] = values[: self._controls]
        apply(self._in, self._out)
        return np.concatenate([self._out.array_r, values[self._controls :]])

    def _invert(self, values: np.ndarray) -> np.ndarray:
        return self.on_controls(self._model.region.precondition, values)

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.on_controls(self._model.region.multiply, s.array_r)

    def precondition(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._invert(r.array_r)
        if self._projector:
            self._projector.project_step(out.array)

    def project_gradient(self, g: np.ndarray) -> None:
        if self._projector:
            self._projector.project_gradient(g)

    def local_square(self, r: np.ndarray, preconditioned: np.ndarray) -> float:
        return r @ preconditioned

    def dual_norm(self, g: PETSc.Vec) -> float:
        """Return the norm of what the equations do not absorb of a gradient."""
        self.project_gradient(residual := g.array_r.copy())
        return math.sqrt(abs(sums(self.comm, residual @ self._invert(residual))[0]))

    def multipliers(self, g: PETSc.Vec) -> np.ndarray:
        """Return the multipliers with which they absorb the rest."""
        return self._projector.multipliers(g.array_r) if self._projector else np.empty(0)

    def satisfy(self, s: PETSc.Vec, values: np.ndarray) -> None:
        """Give the equations these right-hand sides, by the least change of a step."""
        assert self._projector is not None
        self._projector.satisfy(s.array, values)
