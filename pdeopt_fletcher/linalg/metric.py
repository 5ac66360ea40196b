"""The inverse metric D of the penalty, and linear constraints that are kept explicit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import VARIABLES, Structure
from pdeopt_fletcher.core.parallel import anywhere, sum_array
from pdeopt_fletcher.core.workspace import Workspace


class NullSpaceProjector:
    """The null space of a few dense rows B, in the geometry of some inverse metric M⁻¹. Collective.

    Dependent rows are harmless.

    Attributes:
        squares: The diagonal of B M⁻¹Bᵀ.
    """

    def __init__(self, comm: MPI.Intracomm, rows: np.ndarray, inverse: Callable[[np.ndarray], np.ndarray]) -> None:
        self._comm = comm
        images = np.array([inverse(row) for row in rows])
        gram = sum_array(comm, rows @ images.T)
        self.squares = np.diag(gram)
        lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        sizes, combinations = np.linalg.eigh(gram / np.outer(lengths, lengths))
        independent = sizes > 1e-14 * len(rows)
        self._combine = (combinations[:, independent] / np.sqrt(sizes[independent])).T / lengths
        self.rows, self.images = self._combine @ rows, self._combine @ images  # now B M⁻¹Bᵀ = I

    def project_step(self, s: np.ndarray) -> None:
        """Make B s = 0 by the least change in place."""
        s -= sum_array(self._comm, self.rows @ s) @ self.images

    def project_gradient(self, g: np.ndarray) -> None:
        """Subtract in place the combination of rows that leaves g least."""
        g -= sum_array(self._comm, self.images @ g) @ self.rows

    def multipliers(self, g: np.ndarray) -> np.ndarray:
        """Return the coefficients of that combination."""
        return sum_array(self._comm, self.images @ g) @ self._combine

    def satisfy(self, x: np.ndarray, values: np.ndarray) -> None:
        """Make B x = values by the least change in place."""
        for _ in range(2):  # the second pass removes the round-off of the first
            x += (self._combine @ values - sum_array(self._comm, self.rows @ x)) @ self.images


def feasible_start(comm: MPI.Intracomm, structure: Structure, start: np.ndarray) -> np.ndarray:
    """Return the nearest point that satisfies the controls' bounds or the linear constraints. Collective."""
    rows, values = structure.linear_rows, structure.linear_values
    x = start.copy()
    structure.confine(x)
    if rows is not None and values is not None:
        NullSpaceProjector(comm, rows, lambda row: row / structure.weights).satisfy(x, values)
        products, sizes = sum_array(comm, np.array([rows @ x, np.abs(rows) @ (np.abs(x) + np.abs(start))]))
        if (np.abs(products - values) > 1e-9 * (sizes + np.abs(values))).any():
            raise InputError("the linear constraints contradict each other")
    return x


class InverseMetric(Protocol):
    """D at one point. Its methods are collective."""

    diagonal: PETSc.Vec

    @property
    def definite(self) -> bool:
        """Whether the diagonal has no zeros."""

    def apply(self, a: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = D a."""

    def root(self, a: PETSc.Vec) -> np.ndarray:
        """Return L a, for an L with LᵀL = D."""

    def root_transpose(self, p: np.ndarray, out: PETSc.Vec) -> None:
        """out = Lᵀp."""


class Metric:
    """D, restricted to the null space of the explicit linear constraints.

    That restriction gives the multipliers of section 5 of the paper. D vanishes on bounded controls,
    or the penalty would not be exact at an active bound.

    Attributes:
        diagonal: D before the restriction.
        definite: Whether the diagonal has no zeros.
        balance: The factor on its control block.
    """

    def __init__(self, workspace: Workspace, structure: Structure, name: str) -> None:
        self._comm, self._structure = workspace.comm, structure
        values = np.ones(structure.weights.size) if name == "euclidean" else 1 / structure.weights
        self._unheld, self.balance = values[structure.constraints :].copy(), 1.0
        self._held = np.full(self._unheld.size, name == "state")
        if structure.lower is not None and structure.upper is not None:
            self._held |= (np.isfinite(structure.lower) | np.isfinite(structure.upper))[structure.constraints :]
        self.diagonal = workspace.vector(VARIABLES)
        self.diagonal.array[:] = values
        self.definite = not anywhere(self._comm, self._held.any())
        self.projector: NullSpaceProjector | None = None
        self._set_controls(~self._held)

    def _set_controls(self, free: np.ndarray) -> None:
        self.diagonal.array[self._structure.constraints :] = self.balance * self._unheld * free
        rows, values = self._structure.linear_rows, self.diagonal.array_r
        self.projector = None if rows is None else NullSpaceProjector(self._comm, rows, lambda row: values * row)

    def scale_controls(self, factor: float) -> None:
        """Make the control block of D this multiple of what it was at first. Collective."""
        self.balance = factor
        self._set_controls(~self._held)

    def hold_controls(self) -> None:
        """Make D vanish on all controls from now on. Collective."""
        self._held[:], self.definite = True, False
        self._set_controls(~self._held)

    @contextmanager
    def released(self) -> Iterator[Callable[[np.ndarray], None]]:
        """Let D act on all controls for the length of a block, or on those of a mask on x that it is then given."""
        try:
            self._set_controls(np.ones_like(self._held))
            yield lambda free: self._set_controls(free[self._structure.constraints :])
        finally:
            self._set_controls(~self._held)

    def root(self, a: PETSc.Vec) -> np.ndarray:
        """Return D½a. Collective."""
        values = a.array_r.copy()
        if self.projector:
            self.projector.project_gradient(values)
        return values * np.sqrt(self.diagonal.array_r)

    def root_transpose(self, p: np.ndarray, out: PETSc.Vec) -> None:
        """Apply the transpose of `root`. Collective."""
        out.array[:] = p * np.sqrt(self.diagonal.array_r)
        if self.projector:
            self.projector.project_step(out.array)

    def apply(self, a: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = D a. Collective."""
        out.pointwiseMult(self.diagonal, a)
        if self.projector:
            self.projector.project_step(out.array)
