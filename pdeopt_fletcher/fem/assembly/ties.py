"""Dofs of the state that a Dirichlet condition sets to dofs of a control."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem, la

from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.assembly.dofs import blank_like, owned_size
from pdeopt_fletcher.private import shares_values


@dataclass(frozen=True)
class Tie:
    """states[state][dofs] = controls[control][sources]. Every rank has the same ties, though they may be empty there.

    Attributes:
        dofs: Owned dofs.
        sources: Local dofs, which may be ghosts and may repeat.
    """

    state: int
    control: int
    dofs: np.ndarray
    sources: np.ndarray


def find_ties(
    states: Sequence[fem.Function],
    conditions: Sequence[Sequence[fem.DirichletBC]],
    controls: Sequence[fem.Function | fem.Constant],
) -> list[Tie]:
    """Find the ties in the conditions on each state. Where they overlap, the last one holds. Collective."""
    ties = []
    for index, (state, bcs) in enumerate(zip(states, conditions, strict=True)):
        owners = [next((k for k, z in enumerate(controls) if shares_values(bc.g, z)), -1) for bc in bcs]
        if max(owners, default=-1) < 0:
            continue
        owner, sources = np.full(state.x.array.size, -1), np.zeros(state.x.array.size)
        for bc, control in zip(bcs, owners, strict=True):
            owner[bc.dof_indices()[0]] = control
            if control >= 0:
                _copy_indices(bc, controls[control], sources)
        for control in sorted(set(owners) - {-1}):
            dofs = np.flatnonzero(owner[: owned_size(state.function_space)] == control)
            if anywhere(state.function_space.mesh.comm, dofs.size > 0):
                ties.append(Tie(index, control, dofs, sources[dofs].astype(np.int64)))
    return ties


def tied_dofs(ties: Sequence[Tie], index: int, control: fem.Function) -> np.ndarray | None:
    """Mark the owned dofs of a control that some dof of a state takes, if any does. Collective."""
    if not (own := [tie for tie in ties if tie.control == index]):
        return None
    marks = blank_like(control).x
    for tie in own:
        marks.array[tie.sources] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: owned_size(control.function_space)] > 0


def _copy_indices(bc: fem.DirichletBC, control: fem.Function | fem.Constant, out: np.ndarray) -> None:
    """Apply a condition to the control's indices, as DOLFINx does not tell which dof it copies where."""
    array = control.value if isinstance(control, fem.Constant) else control.x.array
    values = array.copy()
    array[...] = np.arange(array.size).reshape(array.shape)
    bc.set(out)
    array[...] = values
