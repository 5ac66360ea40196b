"""The map between x = (u, z) and one Function for each field."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.fem.assembly.dofs import Numbering, VectorForm
from pdeopt_fletcher.fem.assembly.ties import Tie


class Unknowns:
    """Numbers the states and then the controls. A tied dof of a state is its control's. Its methods are collective.

    Attributes:
        slices: Where each field lies in the local x.
    """

    def __init__(self, states: Numbering, controls: Numbering, ties: Sequence[Tie] = ()) -> None:
        self.states, self.controls, self.ties = states, controls, ties
        self.split, self.size = states.size, states.size + controls.size
        self.slices = states.slices + [slice(self.split + s.start, self.split + s.stop) for s in controls.slices]
        self.kept = states.kept + controls.kept
        self._count = len(states.spaces)

    def load(self, x: np.ndarray, functions: Sequence[fem.Function]) -> None:
        """Write the local part of x into the Functions."""
        states, controls = functions[: self._count], functions[self._count :]
        self.controls.load(x[self.split :], controls)
        for tie in self.ties:
            states[tie.state].x.array[tie.dofs] = controls[tie.control].x.array[tie.sources]
        self.states.load(x[: self.split], states)

    def read(self, functions: Sequence[fem.Function]) -> np.ndarray:
        """Return the local part of x."""
        return np.concatenate([f.x.array[dofs] for f, dofs in zip(functions, self.kept, strict=True)])

    def assemble(self, forms: VectorForm, out: np.ndarray) -> None:
        """Assemble linear forms on each field into the local part of a vector: the transpose of `load`."""
        self.states.assemble(forms[: self._count], out[: self.split])
        self.controls.assemble(forms[self._count :], out[self.split :])
        self._add_tied({tie.state: self.states.buffers[tie.state].array for tie in self.ties}, out)

    def assemble_controls(self, forms: VectorForm, out: np.ndarray) -> None:
        """Do the part of `assemble` that belongs to the controls."""
        if self.ties:
            whole = np.empty(self.size)
            self.assemble(forms, whole)
            out[:] = whole[self.split :]
        else:
            self.controls.assemble(forms[self._count :], out)

    def add(self, state: int, values: np.ndarray, out: np.ndarray) -> None:
        """Add what has been assembled on the owned dofs of one state to the local part of a vector."""
        out[self.slices[state]] += values[self.kept[state]]
        self._add_tied({state: values}, out)

    def tied_indices(self) -> dict[int, np.ndarray]:
        """For each tied state, return the number among the controls of every local dof; −1 if it is not tied."""
        indices = {}
        for state in sorted({tie.state for tie in self.ties}):
            buffer = self.states.buffers[state]
            buffer.array[:] = -1
            for tie in (tie for tie in self.ties if tie.state == state):
                buffer.array[tie.dofs] = self.controls.global_indices[tie.control][tie.sources]
            buffer.scatter_forward()
            indices[state] = buffer.array.astype(np.int64)
        return indices

    def _add_tied(self, values: dict[int, np.ndarray], out: np.ndarray) -> None:
        for tie in (tie for tie in self.ties if tie.state in values):
            buffer = self.controls.buffers[tie.control]
            buffer.array[:] = np.bincount(tie.sources, values[tie.state][tie.dofs], buffer.array.size)
            out[self.slices[self._count + tie.control]] += self.controls.collect(tie.control)
