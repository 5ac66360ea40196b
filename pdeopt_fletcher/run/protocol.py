"""What a run needs of a problem beside its mathematics."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import Duals, Needs, Problem


class UserProblem(Problem, Protocol):
    """A problem that holds its user's values, and can save and explain them. Every method is collective."""

    def prepare(self, needs: Needs) -> None:
        """Compile what a solve will use."""

    def working(self) -> AbstractContextManager[None]:
        """Return the block that holds all of a solve, in which the problem's mesh may be elsewhere than the user's."""

    def shown(self) -> AbstractContextManager[None]:
        """Return a block within that one, in which the mesh is that of the stored iterate."""

    def preserved(self) -> AbstractContextManager[None]:
        """Return a block after which the values that the user sees are as before."""

    def fields(self) -> Mapping[str, slice | np.ndarray]:
        """Name the parts of the local x."""

    def faulty_terms(self, of: int | None, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        """Name the terms whose first or second derivative fails a Taylor test along s.

        They are those of entry `of` in (f, h), or of yᵀc if that is None.
        """

    def store(self, x: np.ndarray, y: np.ndarray | None = None, duals: Duals | None = None) -> tuple[Any, Any]:
        """Hand an iterate and its multipliers to the user, and return x and y as the user sees them."""

    def conclude(self, options: object | None) -> None:
        """Take note that what is stored is a solution, found with some options; or with None, that it is not."""

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x as integer keys and values that mean the same on any number of ranks."""

    def restore(self, records: Callable[[], Any]) -> np.ndarray:
        """Invert `export`. `records()` yields the (keys, values) of all ranks, a chunk at a time."""

    def signature(self) -> object:
        """Return what changes when the user edits the problem or its data, but not its unknowns. Not collective."""

    def corrects_bounds(self) -> bool:
        """Tell whether a release that wrote checkpoints without `bounds` may have read the bounds otherwise."""

    def as_first_released(self) -> Self | None:
        """Return the problem as the first release discretised it, on the same Functions, if that may differ."""

    def constraint_values(self) -> list[dict[str, Any]]:
        """Return the name, value, lower and upper side and multiplier of each `Constraint`. Not collective."""

    def control_values(self) -> list[dict[str, Any]]:
        """Return the name and value of each control that is a Constant, or a Series of them. Not collective."""

    def write_fields(self, folder: Path) -> None:
        """Write the stored solution into a folder."""

    def sketch(self) -> Callable[[], list[Any]]:
        """Return a collective function that gives on rank 0 what to plot of the solution that is stored now."""
