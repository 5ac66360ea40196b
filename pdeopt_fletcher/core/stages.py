"""A problem with a state has N ≥ 1 stages: time steps or experiments. A steady problem is one stage.

The local x holds the states of every stage, then the controls that each stage has for itself, and then those that
all share. A single stage has all controls for itself. J_u is block bidiagonal, or block diagonal.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


@dataclass
class Allowance:
    """The bytes that a rank may still spend on what it could also compute again. They are the same on all ranks."""

    left: float = 0.0

    def take(self, needed: float) -> bool:
        """Spend so many bytes, if they are left."""
        fits = needed <= self.left
        self.left -= needed * fits
        return fits


@dataclass(frozen=True)
class Stages:
    """How x splits into stages."""

    count: int = 1
    shared: int = 0  # controls on this rank
    name: Callable[[int], str] = str  # of a stage, for a message
    allowance: Allowance = field(default_factory=Allowance)  # for the matrices and factors that differ between stages
    chained: bool = False  # the control block of ∇²f couples each stage to the one before

    def rows(self, states: np.ndarray) -> np.ndarray:
        """View values on the states with a row for each stage."""
        return states.reshape(self.count, states.size // self.count)

    def own_rows(self, controls: np.ndarray) -> np.ndarray:
        """View values on the controls with a row for each stage, without the shared ones."""
        return self.rows(controls[: controls.size - self.shared])

    def blame[E: Exception](self, error: E, stage: int) -> E:
        """Name one of several stages in the message of an error."""
        if self.count > 1:
            error.args = (f"in {self.name(stage)}, {error}",)
        return error


class StageMatrices(Protocol):
    """One block of a derivative, in every stage. Its members are collective."""

    @property
    def versions(self) -> list[int]:
        """For each stage, a number that is equal only between equal matrices, at this point or another."""

    def at(self, stage: int) -> PETSc.Mat:
        """Return the matrix of a stage, which the next call may overwrite. Its pattern never changes."""


def labels_of(comm: MPI.Intracomm, *tables: Iterable[np.ndarray]) -> np.ndarray:
    """Number the stages from 0, alike where their rows in some tables are equal on every rank. Collective."""
    rows = list(zip(*tables, strict=True))
    if len(rows) == 1:
        return np.zeros(1, dtype=int)
    local = numbered(tuple(part.tobytes() for part in row) for row in rows)
    return local if comm.size == 1 else numbered(zip(*comm.allgather(local.tolist()), strict=True))


def numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """Number keys from 0 in the order in which they first appear."""
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(key, len(known)) for key in keys])


def first_of_each(versions: Iterable[Hashable]) -> list[int]:
    """Return the first stage that has each version."""
    first: dict[Hashable, int] = {}
    for stage, version in enumerate(versions):
        first.setdefault(version, stage)
    return list(first.values())
