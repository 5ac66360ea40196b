"""The mathematics of a statement on its mesh: the problem protocol of `core.model`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Counts, Needs, Structure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.bounds import Pair, nodal_bounds
from pdeopt_fletcher.fem.compilation import compile_form, derive
from pdeopt_fletcher.fem.components import components
from pdeopt_fletcher.fem.dofs import Numbering, free_dofs
from pdeopt_fletcher.fem.forms import Forms
from pdeopt_fletcher.fem.influence import Influence
from pdeopt_fletcher.fem.linearization import ActionLinearization, AssembledLinearization, Discretization
from pdeopt_fletcher.fem.matrices import Assembler
from pdeopt_fletcher.fem.modes import state_structure
from pdeopt_fletcher.fem.observations import PointMisfit
from pdeopt_fletcher.fem.statement import Statement
from pdeopt_fletcher.fem.weights import control_weights, mass_diagonal

_ALIKE = 100  # components whose sizes are within this factor share one scale


class DiscreteProblem:
    """The compiled forms and the numbered unknowns of one statement. Its methods are collective.

    Attributes:
        components: For each field, the places in the local x of each of its components.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.comm = statement, statement.comm
        comm, state, space = self.comm, statement.state, statement.state.function_space
        forms = Forms(statement.objective, statement.residual, state, statement.controls)
        states = Numbering(comm, [space], [free_dofs(space, statement.bcs)])
        if states.global_size == 0:
            raise InputError("the Dirichlet conditions fix every dof of the state: refine the mesh")
        weights = [control_weights(z, statement.residual, statement.objective) for z in statement.controls]
        for index, weight in enumerate(weights):
            if not anywhere(comm, weight.any()):
                raise InputError(
                    f"{statement.control_name(index)} acts nowhere: the integrals that contain it are over "
                    "nothing, as ds is on a closed surface"
                )
        controls = Numbering(comm, [z.function_space for z in statement.controls], list(map(np.flatnonzero, weights)))
        misfits = [PointMisfit(entry, state) for entry in statement.observations]
        self.discretization = Discretization(forms, states, controls, misfits)
        self._weights = np.concatenate([mass_diagonal(space)[states.kept[0]], *(w[w > 0] for w in weights)])
        split = states.size
        self.slices = [slice(0, split), *(slice(split + part.start, split + part.stop) for part in controls.slices)]
        self.components = [
            [part.start + np.flatnonzero(np.isin(kept, each.dofs)) for each in components(field.function_space)]
            for field, kept, part in zip(statement.fields, states.kept + controls.kept, self.slices, strict=True)
        ]
        name = "a linear constraint"
        self._linear_constraints = [
            (compile_form(comm, form, name), [compile_form(comm, derive(form, f), name) for f in forms.fields], value)
            for form, value in statement.linear_constraints
        ]

    def read(self, fields: Sequence[fem.Function]) -> np.ndarray:
        """Return the local x from one Function for each field."""
        problem = self.discretization
        return np.concatenate([problem.states.read(fields[:1]), problem.controls.read(fields[1:])])

    def structure(self, bounds: Sequence[Pair]) -> Structure:
        """Describe the problem within some bounds, with the user's values as the start."""
        problem, forms, split = self.discretization, self.discretization.forms, self.discretization.states.size
        self.statement.read_constants()
        for bc in self.statement.bcs:
            bc.set(forms.state.x.array)
        start = self.read(forms.fields)
        try:
            influence = Influence(problem, start)
            self._require_action(influence)
            weights = self._comparable_weights(start, influence)
        finally:
            problem.load(start, forms.fields)
        lower = upper = rows = values = None
        if box := nodal_bounds(bounds, self.statement, problem.controls):
            lower = np.concatenate([np.full(split, -np.inf), box[0]])
            upper = np.concatenate([np.full(split, np.inf), box[1]])
        if self._linear_constraints:
            rows, values = self._linear_system(start)
        state = state_structure(forms, problem.states)
        return Structure(start, split, weights, lower, upper, rows, values, forms.linear, forms.quadratic, state)

    def objective_at(self, x: PETSc.Vec) -> float:
        """Return f(x)."""
        problem, forms = self.discretization, self.discretization.forms
        with ASSEMBLY, np.errstate(all="ignore"):
            problem.load(x.array_r, forms.fields)
            local = sum(misfit.value() for misfit in problem.misfits)
            if forms.objective:
                local += fem.assemble_scalar(forms.objective)
        return sums(self.comm, local)[0]

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = c(x)."""
        problem = self.discretization
        with ASSEMBLY:
            problem.load(x.array_r, problem.forms.fields)
            problem.states.assemble([problem.forms.residual], out.array)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        """Return independent linearizations."""
        problem = self.discretization
        assembler = Assembler(workspace, problem.states, problem.controls)
        kind = AssembledLinearization if needs.assembled else ActionLinearization
        return [kind(problem, workspace, assembler, counts, needs) for _ in range(copies)]

    def _require_action(self, influence: Influence) -> None:
        for index, places in enumerate(self.slices[1:]):
            if not influence.acts(places):
                raise InputError(
                    f"{self.statement.control_name(index)} acts nowhere: its terms in the residual are over "
                    "nothing, are multiplied by zero, or touch only dofs that Dirichlet conditions fix"
                )

    def _comparable_weights(self, start: np.ndarray, influence: Influence) -> np.ndarray:
        """Measure each of several quantities relative to its start, as their units may differ widely."""

        def size(places: np.ndarray) -> float:
            square, volume = sums(self.comm, self._weights[places] @ start[places] ** 2, self._weights[places].sum())
            return math.sqrt(square / volume) if 0 < square < math.inf else 0.0

        quantities: list[np.ndarray] = []
        for parts in self.components[1:]:
            started = [(places, value) for places in parts if len(parts) > 1 and (value := size(places))]
            sizes = [value for _, value in started]
            unlike = bool(sizes) and max(sizes) > _ALIKE * min(sizes)
            apart = unlike and influence.differ_in_units([places for places, _ in started], sizes)
            quantities += parts if apart else [np.concatenate(parts)]
        weights = self._weights.copy()
        if len(quantities) > 1:
            for places in quantities:
                weights[places] /= (size(places) or 1.0) ** 2
        return weights

    def _linear_system(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, values = np.empty((len(self._linear_constraints), start.size)), []
        for row, (form, derivative, value) in zip(rows, self._linear_constraints, strict=True):
            self.discretization.assemble(derivative, row)
            values.append(value - sums(self.comm, fem.assemble_scalar(form) - row @ start)[0])
        return rows, np.array(values)
