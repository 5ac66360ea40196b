"""Diagonal pictures of ∇²f at a point, from which the gain and the scale of x are taken."""

from functools import cached_property

import numpy as np

from pdeopt_fletcher.core.model import StateLinearization, Structure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.entries import absolute_row_sums
from pdeopt_fletcher.linalg.state.units import Units, field_units

STAND_IN = 1e-6  # of the curvature that the state gives a control, where the objective gives it none


class Curvatures:
    """What the curvatures of all points share."""

    def __init__(self, workspace: Workspace, structure: Structure) -> None:
        assert structure.state is not None
        self.comm, self.structure, self.state = workspace.comm, structure, structure.state
        self.constants: dict[str, object] = {}


class Curvature:
    """The curvature at one point. Each attribute is found on first use, which is collective."""

    def __init__(self, shared: Curvatures, derivatives: StateLinearization) -> None:
        self._shared, self._derivatives = shared, derivatives
        vars(self).update(shared.constants)

    def _keep[T](self, name: str, values: T, constant: bool) -> T:
        if constant:
            self._shared.constants[name] = values
        return values

    @cached_property
    def states(self) -> np.ndarray:
        """The row sums of |W|, for the state block W."""
        return self._keep("states", self._derivatives.state_curvature(), self._shared.state.constant_state_hessian)

    @cached_property
    def controls(self) -> np.ndarray:
        """The row sums of the control block's absolute values."""
        block, structure = self._derivatives.regularizer(), self._shared.structure
        values = np.zeros(structure.start.size - structure.constraints) if block is None else absolute_row_sums(block)
        for term, weight in zip(self._shared.state.factored, self._derivatives.factored_weights(), strict=True):
            # That of its smoothest mode: its rows would overstate the size of a field by the fourth power of 1/h.
            values[term.places - structure.constraints] += abs(weight) * term.delta**2 * term.mass.diagonal
        return self._keep("controls", values, self._shared.state.constant_regularizer)

    @cached_property
    def complete(self) -> bool:
        """Whether the objective gives every control a curvature."""
        return not anywhere(self._shared.comm, (self.controls == 0).any())

    @cached_property
    def units(self) -> Units:
        """The `field_units` of a stage's state, from J_u in the first."""
        shared, fields = self._shared, self._shared.state.fields()
        units = field_units(shared.comm, self._derivatives.diagonal.at(0), fields) if len(fields) > 1 else Units()
        return self._keep("units", units, shared.state.constant_jacobian)

    def alike(self, residual: np.ndarray) -> np.ndarray:
        """Return values like c in those units, so that the equations of one field cannot hide another's."""
        sizes = self.units.equations
        return residual if sizes is None else (self._shared.state.stages.rows(residual) / sizes).ravel()

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """The row sums of |J_u|, in its diagonal blocks, each in the unit of its own field."""
        return self._derivatives.state_row_sizes(self.units.unknowns)

    @cached_property
    def induced(self) -> np.ndarray:
        """The diagonal of ZᵀWZ, as it would be if J_u were diagonal and W a multiple of the mass.

        It is a rough figure, but it follows the unit of each control dof, and it is positive.
        """
        shared, m = self._shared, self._shared.structure.constraints
        weights = shared.structure.weights
        total, volume = sums(shared.comm, self.states.sum(), weights[:m].sum())
        response = np.divide(weights[:m], self.row_sizes**2, out=np.zeros(m), where=self.row_sizes > 0)
        density = self._derivatives.control_squares(response) / weights[m:]
        acting = density > 0
        logarithms, count = sums(shared.comm, np.log(density[acting]).sum(), acting.sum())
        density[~acting] = np.exp(logarithms / count) if count else 1.0
        if not shared.state.constant_control_jacobian:
            # The state may hardly feel a coefficient, which still cannot change by much more than its size.
            squares = shared.structure.start[m:] ** 2
            effect, extent = sums(shared.comm, weights[m:] @ (density * squares), weights[m:].sum())
            density += np.divide(effect / extent, squares, out=np.zeros(squares.size), where=squares > 0)
        return (total / volume or 1.0) * density * weights[m:]
