"""Describing a discretised problem to the solver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from pdeopt_fletcher.core.model import StateStructure, Structure
from pdeopt_fletcher.core.stages import Stages
from pdeopt_fletcher.fem.assembly.components import components
from pdeopt_fletcher.fem.discrete.box import Box
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.forms import Block, VectorForm
from pdeopt_fletcher.fem.discrete.influence import Influence, comparable_weights, require_action, weigh_fields
from pdeopt_fletcher.fem.discrete.layout import Group
from pdeopt_fletcher.fem.discrete.state_fields import plain_structure
from pdeopt_fletcher.fem.memory import allowance
from pdeopt_fletcher.fem.statement.kinds import Kind


def field_places(problem: Discretization) -> list[np.ndarray]:
    """Return the places in the local x of each state and control."""
    places = np.arange(problem.layout.size)
    return [problem.layout.part(places, k).ravel() for k in range(len(problem.statement.fields))]


def component_places(problem: Discretization) -> list[list[np.ndarray]]:
    """Return for each state and control the places in the local x of each of its components."""
    layout, places = problem.layout, np.arange(problem.layout.size)
    return [
        [layout.part(places, k)[:, np.isin(layout.kept[k], each.dofs)].ravel() for each in components(space)]
        for k, space in enumerate(field.function_space for field in problem.statement.fields)
    ]


def describe(problem: Discretization, start: np.ndarray, box: Box, parts: Sequence[list[np.ndarray]]) -> Structure:
    """Describe a problem whose data have been read, given the `component_places`. Collective."""
    statement, layout, first = problem.statement, problem.layout, len(problem.statement.states)
    stage, weights = problem.stage, np.empty(layout.size)
    for k, masses in enumerate(problem.masses):
        layout.part(weights, k)[:] = masses[layout.kept[k]]
    for table in layout.tables(weights)[: Group.SHARED]:
        table *= statement.schedule.shares[:, None]

    def residual_at(form: VectorForm, x: np.ndarray) -> np.ndarray:
        stage.equations(form, stage.every, stage.loader(x), out := np.empty(layout.split))
        return out

    def probe(form: VectorForm) -> Influence:
        return Influence(problem.comm, partial(residual_at, form), start)

    influence = probe(problem.forms.acting)
    require_action(statement, influence, field_places(problem)[first:])
    weights = comparable_weights(problem.comm, weights, start, parts[first:], influence)
    state = _state_structure(problem, weights[: layout.numberings[Group.STATES].size])
    own = state.fields()[: -len(addition.states) if (addition := statement.given.addition) else None]
    weigh_fields(problem.comm, state, own, weights, cache(partial(probe, problem.forms.residual)))
    rows, offsets = problem.linear_system(start)
    limits = statement.read_limits()
    limited = box.lower is not None or bool(statement.given.constraints)
    problem.affine_rows, problem.affine_offsets = (rows, offsets) if limited else (rows[:0], offsets[:0])
    explicit, linear = bool(offsets.size) and not limited, problem.forms.kind <= Kind.AFFINE
    quadratic = statement.functionals.is_quadratic and all(term.kind <= Kind.QUADRATIC for term in statement.terms)
    return Structure(
        start,
        layout.split,
        weights,
        box.lower,
        box.upper,
        linear_rows=rows if explicit else None,
        linear_values=limits.lower - offsets if explicit else None,
        linear=linear,
        quadratic=linear and quadratic,
        state=state,
        limits=limits if limited and limits.names else None,
    )


def _state_structure(problem: Discretization, weights: np.ndarray) -> StateStructure:
    layout, forms, functionals = problem.layout, problem.forms, problem.functionals
    hessian, varying = forms.objective_hessian, functionals.varying

    def constant(blocks: Sequence[Block]) -> bool:
        return not any(block.groups or block.integral in varying for block in blocks)

    in_state, own, shared = ([each for each in forms.jacobian if each.columns.group is group] for group in Group)
    # The curvature of the sensors and of the functions of integrals is in no block.
    formless = {each for term in functionals.nonlinear for each in term.form.coefficients()}
    formless |= {field for misfit in problem.misfits for field in misfit.fields}
    coupled = not formless.isdisjoint(layout.fields_of(Group.OWN, Group.SHARED))
    chained = any(b.rows.group is b.columns.group is Group.OWN and b.rows.lag != b.columns.lag for b in hessian)
    room = allowance(problem.comm, layout.split, layout.size - layout.split, layout.count, len(functionals.limits))
    return replace(
        plain_structure(layout.numberings[Group.STATES], weights),
        constant_jacobian=constant(in_state),
        linear_in_state=forms.kind_in_state <= Kind.AFFINE,
        constant_regularizer=constant([block for block in hessian if block.rows.group is not Group.STATES])
        and varying.isdisjoint(problem.priors),
        constant_state_hessian=constant([block for block in hessian if block.columns.group is Group.STATES]),
        constant_control_jacobian=constant(own or shared),
        separable=not (coupled or any(block.mirrored for block in hessian)),
        stages=Stages(layout.count, layout.shapes[Group.SHARED][1], problem.statement.schedule.name, room, chained),
        factored=list(problem.priors.values()),
    )
