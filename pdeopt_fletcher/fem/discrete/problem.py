"""The mathematics of a statement on its mesh: the problem protocol of `core.model`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Conditions, Counts, Limits, Needs, Structure
from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.compilation import add, compile_form
from pdeopt_fletcher.fem.assembly.components import components
from pdeopt_fletcher.fem.assembly.dofs import Numbering, number_states, set_conditions
from pdeopt_fletcher.fem.assembly.forms import Forms
from pdeopt_fletcher.fem.assembly.matrices import Assembler
from pdeopt_fletcher.fem.assembly.ties import tied_dofs
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.box import Box
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.influence import Influence, comparable_weights, require_action
from pdeopt_fletcher.fem.discrete.linearization import ActionLinearization, AssembledLinearization
from pdeopt_fletcher.fem.discrete.modes import state_structure
from pdeopt_fletcher.fem.discrete.weights import control_weights, mass_diagonal
from pdeopt_fletcher.fem.observations import observe
from pdeopt_fletcher.fem.statement.bounds import Pair
from pdeopt_fletcher.fem.statement.constraint import constraint_name, sides
from pdeopt_fletcher.fem.statement.statement import Statement


def number_unknowns(statement: Statement, residual: ufl.Form, scalars: ufl.Form) -> tuple[Unknowns, list[np.ndarray]]:
    """Number the free dofs of the states, and those of the controls that act in some forms. Collective.

    Returns:
        The numbering, and for each field the measure of each owned dof.
    """
    states, weights = number_states(statement.states, statement.conditions), []
    if states.global_size == 0:
        raise InputError("the Dirichlet conditions fix every dof of the state: refine the mesh")
    for index, control in enumerate(statement.controls):
        tied = tied_dofs(statement.ties, index, control)
        weights.append(control_weights(control, residual, scalars, tied, whole=statement.given.first_rules))
        if not anywhere(statement.comm, weights[-1].any()):
            raise InputError(
                f"{statement.control_name(index)} acts nowhere: the integrals that contain it are over "
                "nothing, as ds is on a closed surface, or later Dirichlet conditions override it"
            )
    spaces = [z.function_space for z in statement.controls]
    controls = Numbering(statement.comm, spaces, list(map(np.flatnonzero, weights)))
    return Unknowns(states, controls, statement.ties), [*map(mass_diagonal, states.spaces), *weights]


def places_of_components(statement: Statement, unknowns: Unknowns) -> list[list[np.ndarray]]:
    """Return for each field the places in the local x of each of its components."""
    return [
        [part.start + np.flatnonzero(np.isin(kept, each.dofs)) for each in components(field.function_space)]
        for field, kept, part in zip(statement.fields, unknowns.kept, unknowns.slices, strict=True)
    ]


def limits_of(statement: Statement, degrees: Sequence[int]) -> Limits | None:
    """Return the constraints as they stand, and then the linear constraints, given the degree of each integral."""
    constraints = statement.given.constraints
    names = statement.functionals.names
    names[1:] = [constraint_name(each, k) for k, each in enumerate(constraints)]
    pairs = [sides(each, name) for each, name in zip(constraints, names[1:], strict=True)]
    pairs += [(value, value) for _, value in statement.linear_constraints]
    if not pairs:
        return None
    linear = [f"linear constraint {k}" for k in range(len(statement.linear_constraints))]
    lower, upper = np.array(pairs).T.copy()
    return Limits(names[1:] + linear, lower, upper, statement.functionals.is_affine(degrees))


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
        scalars = add(statement.objective, *statement.integrals)
        unknowns, self.masses = number_unknowns(statement, add(*statement.residual), scalars)
        self.unknowns = unknowns
        misfits = [observe(entry, statement.given.state) for entry in statement.observations]
        self.discretization = Discretization(
            forms, unknowns, misfits, functionals, np.empty((0, unknowns.size)), np.empty(0)
        )
        self._weights = np.concatenate([mass[kept] for mass, kept in zip(self.masses, unknowns.kept, strict=True)])
        self.components = places_of_components(statement, unknowns)
        name = "a linear constraint"
        self._linear_constraints = [
            (compile_form(comm, form, name), forms.compiled_gradient(form, name))
            for form, _ in statement.linear_constraints
        ]
        self.box: Box | None = None
        self._affine: AffineTerms | None = None  # during a solve

    def structure(self, bounds: Sequence[Pair]) -> Structure:
        """Describe the problem within a pair of bounds on each field, with the user's values as the start."""
        problem, forms, statement = self.discretization, self.discretization.forms, self.statement
        statement.read_constants()
        self._forget_affine_terms()
        set_conditions(statement.states, statement.conditions)
        start = self.unknowns.read(forms.fields)
        try:
            influence, first = Influence(self.comm, self._residual_at, start), len(statement.states)
            require_action(statement, influence, self.unknowns.slices[first:])
            weights = comparable_weights(self.comm, self._weights, start, self.components[first:], influence)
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
            limits=limits_of(statement, forms.integral_degrees) if limited else None,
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
            if self._affine and self._affine.in_use and self.discretization.forms.residual_parts:
                self._affine.residual(x.array_r, out.array)
            else:
                out.array[:] = self._residual_at(x.array_r)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        """Return independent linearizations."""
        assembler = Assembler(workspace, self.unknowns, same_data=True)
        kind = AssembledLinearization if needs.assembled else ActionLinearization
        affine = self._affine = AffineTerms(self.discretization, workspace, assembler)
        workspace.at_exit(self._forget_affine_terms)
        return [kind(self.discretization, workspace, assembler, affine, counts, needs) for _ in range(copies)]

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        """Evaluate the optimality conditions from whole forms."""
        with ASSEMBLY:
            return self.discretization.plain_conditions(x, y, multipliers)

    def avoid_short_cuts(self) -> None:
        """Assemble the affine terms too, for the rest of this solve."""
        if self._affine:
            self._affine.in_use = False

    def _forget_affine_terms(self) -> None:
        self._affine = None

    def _formless_terms_separate(self) -> bool:
        """Tell whether the curvature of the sensors and of the functions of integrals leaves the controls out."""
        statement, problem = self.statement, self.discretization
        coupled = [f for k in statement.functionals.nonlinear for f in statement.integrals[k].coefficients()]
        return not problem.forms.has_controls(coupled + [statement.states[k] for k, _ in problem.misfits])

    def _residual_at(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.unknowns.split)
        self.discretization.load(x)
        self.unknowns.states.assemble(self.discretization.forms.residual, out)
        return out

    def _linear_system(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write the forms of the linear constraints as rows @ x + offsets. The fields must hold the start."""
        rows, offsets = np.empty((len(self._linear_constraints), start.size)), []
        for row, (form, gradient) in zip(rows, self._linear_constraints, strict=True):
            self.unknowns.assemble(gradient, row)
            offsets += sums(self.comm, fem.assemble_scalar(form) - row @ start)
        return rows, np.array(offsets)
