"""The protocol of a problem in stages: time steps, or experiments.

The local x holds the states of every stage, then the controls that each stage has for itself, and then those that
all share. J_u is block bidiagonal, or block diagonal.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.model import StateLinearization


class StageMatrices(Protocol):
    """One block of a derivative, in every stage. Its members are collective."""

    @property
    def versions(self) -> list[int]:
        """For each stage, a number that is equal only between equal matrices, at this point or another."""

    def at(self, stage: int) -> PETSc.Mat:
        """Return the matrix of a stage, which the next call may overwrite."""


class StagedLinearization(StateLinearization):
    """Derivatives that exist stage by stage only. There is no `state_jacobian`.

    Attributes:
        diagonal: The derivative of each stage's equations in its own state.
        below: That in the state before, from stage 1 on.
        acting: That in its own controls.
        acting_later: That in the controls of the stage before, from stage 1 on.
        acting_first: A further term of `acting` in stage 0, where `Series.previous` is the stage's own entry.
    """

    diagonal: StageMatrices
    below: StageMatrices | None
    acting: StageMatrices | None
    acting_later: StageMatrices | None
    acting_first: StageMatrices | None

    @abstractmethod
    def state_row_sizes(self) -> np.ndarray:
        """Return the row sums of the absolute values in `diagonal`."""

    @abstractmethod
    def control_squares(self, weights: np.ndarray) -> np.ndarray:
        """Return the diagonal of J_zᵀ diag(weights) J_z."""

    @abstractmethod
    def march(self, x: PETSc.Vec, must_stop: Callable[[], bool]) -> bool:
        """Solve the PDE for the states of x, one stage after another, and tell whether that was not interrupted.

        Raises:
            InputError: If a stage cannot be solved. The message names it.
        """

    def control_block(self) -> PETSc.Mat:
        raise TypeError("the J_z of a problem in stages is never assembled")


def labels_of(comm: MPI.Intracomm, keys: Iterable[Hashable]) -> np.ndarray:
    """Number the stages from 0, alike where their keys are equal on every rank. Collective."""
    local = numbered(keys)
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
