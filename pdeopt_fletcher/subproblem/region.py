"""The space in which a step is sought: its norm, its bounds and its linear constraints."""

import math
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONTROLS, Structure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.linalg.regularizer import Regularizer


class Geometry(Protocol):
    """What CG needs of the space in which it steps. Its methods are collective."""

    comm: MPI.Intracomm
    layout: str

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the matrix of the trust-region norm."""

    def precondition(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply its inverse, giving a direction that keeps the linear constraints."""

    def project_gradient(self, g: np.ndarray) -> None:
        """Remove, in place, what the multipliers of the linear constraints absorb."""

    def local_square(self, r: np.ndarray, preconditioned: np.ndarray) -> float:
        """Return this rank's share of a residual's squared dual norm."""


class Region:
    """All variables, or the controls alone, under a diagonal norm. Its methods are collective.

    Attributes:
        weights: Those of the norm in which gradients are measured.
        box: The lower and the upper bounds, or None.
    """

    def __init__(self, workspace: Workspace, structure: Structure, layout: str, *, euclidean: bool = False) -> None:
        self.comm, self.layout = workspace.comm, layout
        part = slice(structure.constraints if layout == CONTROLS else 0, None)
        self.weights = np.ones_like(structure.weights[part]) if euclidean else structure.weights[part]
        self.box = None
        if structure.lower is not None and structure.upper is not None:
            self.box = structure.lower[part], structure.upper[part]
        self._rows = None if structure.linear_rows is None else structure.linear_rows[:, part]
        self._projector = None
        if self._rows is not None:
            self._projector = NullSpaceProjector(self.comm, self._rows, lambda row: row / self.weights)
        self._step_projector = self._projector

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the trust-region norm."""
        return self.weights

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        np.multiply(self.weights, s.array_r, out=out.array)

    def precondition(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        self._invert(r, out)
        if self._step_projector:
            self._step_projector.project_step(out.array)

    def _invert(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        np.divide(r.array_r, self.weights, out=out.array)

    def restrict(self, free: np.ndarray) -> None:
        """Tell the preconditioner which variables are free."""

    def project_gradient(self, g: np.ndarray) -> None:
        if self._projector:
            self._projector.project_gradient(g)

    def dual_norm(self, g: np.ndarray) -> float:
        """Return the norm of a gradient."""
        return math.sqrt(sums(self.comm, g @ (g / self.weights))[0])

    def local_square(self, r: np.ndarray, preconditioned: np.ndarray) -> float:
        return r @ (r / self.weights)

    def movable(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Tell which variables descent would not take out of the box."""
        return np.ones(x.size, dtype=bool) if self.box is None else ~_blocked(x, g, *self.box)

    def projected(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the part of a gradient at x that no bound or linear constraint absorbs."""
        remainder = g.copy() if self.box is None else unblocked(x, g, *self.box)
        self.project_gradient(remainder)
        return remainder


def _blocked(x: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return ((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))


def unblocked(x: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return g with zeros where descent would leave the box."""
    return np.where(_blocked(x, g, lower, upper), 0, g)


class RegularizedRegion(Region):
    """The controls under the norm of the regulariser R."""

    def __init__(self, workspace: Workspace, structure: Structure, regularizer: Regularizer) -> None:
        super().__init__(workspace, structure, CONTROLS)
        self.regularizer = regularizer
        self._borrow = workspace.borrow

    def refresh(self) -> None:
        """Follow an update of the regulariser."""

        def inverse(row: np.ndarray) -> np.ndarray:
            with self._borrow(CONTROLS, CONTROLS) as (right, solution):
                right.array[:] = row
                self.regularizer.solve(right, solution)
                return solution.array_r.copy()

        if self._rows is not None:
            self._step_projector = self._projector = NullSpaceProjector(self.comm, self._rows, inverse)

    @property
    def diagonal(self) -> np.ndarray:
        return self.regularizer.diagonal.array_r

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self.regularizer.multiply(s, out)

    def _invert(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        self.regularizer.solve(r, out)

    def dual_norm(self, g: np.ndarray) -> float:
        with self._borrow(CONTROLS, CONTROLS) as (right, solution):
            right.array[:] = g
            self.precondition(right, solution)
            return math.sqrt(abs(right.dot(solution)))

    def local_square(self, r: np.ndarray, preconditioned: np.ndarray) -> float:
        return r @ preconditioned

    def restrict(self, free: np.ndarray) -> None:
        self.regularizer.restrict(free)
