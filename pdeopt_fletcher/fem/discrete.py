"""The mathematics of a statement on its mesh: the problem protocol of `core.model`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Counts, Limits, Needs, Structure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.bounds import Pair
from pdeopt_fletcher.fem.box import Box
from pdeopt_fletcher.fem.compilation import add, compile_form
from pdeopt_fletcher.fem.components import components
from pdeopt_fletcher.fem.constraint import constraint_name, sides
from pdeopt_fletcher.fem.discretization import Discretization
from pdeopt_fletcher.fem.dofs import Numbering, number_states, set_conditions
from pdeopt_fletcher.fem.forms import Forms
from pdeopt_fletcher.fem.influence import Influence
from pdeopt_fletcher.fem.linearization import ActionLinearization, AssembledLinearization
from pdeopt_fletcher.fem.matrices import Assembler
from pdeopt_fletcher.fem.modes import state_structure
from pdeopt_fletcher.fem.observations import observe
from pdeopt_fletcher.fem.statement import Statement
from pdeopt_fletcher.fem.ties import tied_dofs
from pdeopt_fletcher.fem.unknowns import Unknowns
from pdeopt_fletcher.fem.weights import control_weights, mass_diagonal

_ALIKE = 100  # components whose sizes are within this factor share one scale


class DiscreteProblem:
    """The compiled forms and the numbered unknowns of one statement. Its methods are collective.

    Attributes:
        components: For each field, the places in the local x of each of its components.
        masses: For each field, the measure of each owned dof.
        box: The bounds of the latest `structure`.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.comm = statement, statement.comm
        comm, functionals = self.comm, statement.functionals
        forms = Forms(
            statement.objective,
            statement.residual,
            statement.states,
            statement.controls,
            integrals=statement.integrals,
            varying=functionals.varying,
            tied={tie.state for tie in statement.ties},
        )
        states = number_states(statement.states, statement.conditions)
        if states.global_size == 0:
            raise InputError("the Dirichlet conditions fix every dof of the state: refine the mesh")
        weights = [self._control_weights(index) for index in range(len(statement.controls))]
        controls = Numbering(comm, [z.function_space for z in statement.controls], list(map(np.flatnonzero, weights)))
        unknowns = self.unknowns = Unknowns(states, controls, statement.ties)
        misfits = [observe(entry, statement.given.state) for entry in statement.observations]
        self.discretization = Discretization(
            forms, unknowns, misfits, functionals, np.empty((0, unknowns.size)), np.empty(0)
        )
        self.masses = [*map(mass_diagonal, states.spaces), *weights]
        self._weights = np.concatenate([mass[kept] for mass, kept in zip(self.masses, unknowns.kept, strict=True)])
        self.components = [
            [part.start + np.flatnonzero(np.isin(kept, each.dofs)) for each in components(field.function_space)]
            for field, kept, part in zip(statement.fields, unknowns.kept, unknowns.slices, strict=True)
        ]
        name = "a linear constraint"
        self._linear_constraints = [
            (compile_form(comm, form, name), forms.compiled_gradient(form, name))
            for form, _ in statement.linear_constraints
        ]
        self.box: Box | None = None

    def structure(self, bounds: Sequence[Pair]) -> Structure:
        """Describe the problem within a pair of bounds on each field, with the user's values as the start."""
        problem, forms, statement = self.discretization, self.discretization.forms, self.statement
        statement.read_constants()
        set_conditions(statement.states, statement.conditions)
        start = self.unknowns.read(forms.fields)
        try:
            influence = Influence(problem, start)
            self._require_action(influence)
            weights = self._comparable_weights(start, influence)
        finally:
            problem.load(start)
        box = self.box = Box(bounds, statement, self.unknowns)
        box.check_fixed_values()
        rows, offsets = self._linear_system(start)
        limited = box.lower is not None or bool(statement.given.constraints)
        problem.affine_rows, problem.affine_offsets = (rows, offsets) if limited else (rows[:0], offsets[:0])
        explicit = bool(offsets.size) and not limited
        return Structure(
            start,
            self.unknowns.split,
            weights,
            box.lower,
            box.upper,
            linear_rows=rows if explicit else None,
            linear_values=[value for _, value in statement.linear_constraints] - offsets if explicit else None,
            linear=forms.linear,
            quadratic=forms.quadratic and statement.functionals.is_quadratic(forms.integral_degrees),
            state=state_structure(forms, self.unknowns.states, separable=self._formless_terms_separate()),
            limits=self._limits() if limited else None,
        )

    def objective_at(self, x: PETSc.Vec) -> float:
        """Return f(x)."""
        with ASSEMBLY, np.errstate(all="ignore"):
            self.discretization.load(x.array_r)
            return self.discretization.objective()

    def limits_at(self, x: np.ndarray) -> np.ndarray:
        """Return h(x), from the local part of x."""
        with ASSEMBLY, np.errstate(all="ignore"):
            self.discretization.load(x)
            return self.discretization.limits(x)

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = c(x)."""
        with ASSEMBLY:
            self.discretization.load(x.array_r)
            self.unknowns.states.assemble(self.discretization.forms.residual, out.array)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        """Return independent linearizations."""
        assembler = Assembler(workspace, self.unknowns)
        kind = AssembledLinearization if needs.assembled else ActionLinearization
        return [kind(self.discretization, workspace, assembler, counts, needs) for _ in range(copies)]

    def _control_weights(self, index: int) -> np.ndarray:
        statement, control = self.statement, self.statement.controls[index]
        residual, scalars = add(*statement.residual), add(statement.objective, *statement.integrals)
        tied = tied_dofs(statement.ties, index, control)
        weights = control_weights(control, residual, scalars, tied, whole=statement.given.first_rules)
        if not anywhere(self.comm, weights.any()):
            raise InputError(
                f"{statement.control_name(index)} acts nowhere: the integrals that contain it are over "
                "nothing, as ds is on a closed surface, or later Dirichlet conditions override it"
            )
        return weights

    def _limits(self) -> Limits | None:
        statement = self.statement
        constraints = statement.given.constraints
        names = statement.functionals.names
        names[1:] = [constraint_name(each, k) for k, each in enumerate(constraints)]
        pairs = [sides(each, name) for each, name in zip(constraints, names[1:], strict=True)]
        pairs += [(value, value) for _, value in statement.linear_constraints]
        if not pairs:
            return None
        linear = [f"linear constraint {k}" for k in range(len(statement.linear_constraints))]
        lower, upper = np.array(pairs).T.copy()
        affine = statement.functionals.is_affine(self.discretization.forms.integral_degrees)
        return Limits(names[1:] + linear, lower, upper, affine)

    def _formless_terms_separate(self) -> bool:
        """Tell whether the curvature of the sensors and of the functions of integrals leaves the controls out."""
        statement, problem = self.statement, self.discretization
        coupled = [f for k in statement.functionals.nonlinear for f in statement.integrals[k].coefficients()]
        return not problem.forms.has_controls(coupled + [statement.states[k] for k, _ in problem.misfits])

    def _require_action(self, influence: Influence) -> None:
        statement, tied = self.statement, {tie.control for tie in self.statement.ties}
        for index, places in enumerate(self.unknowns.slices[len(statement.states) :]):
            if not (index in tied or statement.is_limited(statement.controls[index]) or influence.acts(places)):
                raise InputError(
                    f"{statement.control_name(index)} acts nowhere: its terms in the residual are over "
                    "nothing, are multiplied by zero, or touch only dofs that Dirichlet conditions fix"
                )

    def _comparable_weights(self, start: np.ndarray, influence: Influence) -> np.ndarray:
        """Measure each of several quantities relative to its start, as their units may differ widely."""

        def size(places: np.ndarray) -> float:
            square, volume = sums(self.comm, self._weights[places] @ start[places] ** 2, self._weights[places].sum())
            return math.sqrt(square / volume) if 0 < square < math.inf else 0.0

        quantities: list[np.ndarray] = []
        for parts in self.components[len(self.statement.states) :]:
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
        """Write the forms of the linear constraints as rows @ x + offsets. The fields must hold the start."""
        rows, offsets = np.empty((len(self._linear_constraints), start.size)), []
        for row, (form, gradient) in zip(rows, self._linear_constraints, strict=True):
            self.unknowns.assemble(gradient, row)
            offsets += sums(self.comm, fem.assemble_scalar(form) - row @ start)
        return rows, np.array(offsets)
