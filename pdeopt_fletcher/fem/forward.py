"""Two conveniences for stating a problem: the boundary's dofs, and a solve of the PDE alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.dofs import Numbering, number_states, set_conditions
from pdeopt_fletcher.fem.assembly.forms import Forms
from pdeopt_fletcher.fem.assembly.matrices import Assembler
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns
from pdeopt_fletcher.fem.discrete.modes import state_structure
from pdeopt_fletcher.fem.newton import DampedNewton
from pdeopt_fletcher.fem.stages.forward import solve_stages
from pdeopt_fletcher.fem.stages.schedule import Plan, own_initial
from pdeopt_fletcher.fem.stages.series import Series
from pdeopt_fletcher.fem.statement import validation
from pdeopt_fletcher.fem.statement.residual import Residual, read_residual
from pdeopt_fletcher.fem.statement.statement import listed, read_form
from pdeopt_fletcher.linalg.state.solver import StateSolver


def boundary_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the dofs of a space, or of a subspace, on the whole boundary, for `dirichletbc`. Collective."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))


def solve_state(
    *,
    residual: Residual,
    state: fem.Function | Sequence[fem.Function],
    bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = (),
    data: Series | Sequence[Series] | None = None,
    previous: fem.Function | Sequence[fem.Function | None] | None = None,
    initial: fem.Function | Sequence[fem.Function | None] | None = None,
    times: ArrayLike | None = None,
    time: fem.Constant | None = None,
    step: fem.Constant | None = None,
) -> Any:
    """Solve the PDE alone by damped Newton steps, as for synthetic data. Collective.

    Args:
        residual: As for `ControlProblem`. Controls keep the values they hold.
        state: A Function or a list of them, which hold the start and receive the solution.
        bcs: Dirichlet conditions on the state.
        data: Every Series in the residual or the conditions. Without `times`, one for each experiment is solved.
        previous: For time steps, as for `TransientProblem`.
        initial: Likewise.
        times: Likewise.
        time: Likewise.
        step: Likewise.

    Returns:
        For time steps or experiments, a copy of the state in each.

    Raises:
        InputError: If the Jacobian is singular or the steps do not converge.
    """
    validation.require_real_scalars()
    states = listed(state)
    validation.check_states(states)
    conditions = validation.sort_conditions(listed(bcs), states)
    has_clock = any(each is not None for each in (previous, initial, times, time, step))
    if not (has_clock or listed(data)):
        _solve_steady(residual, states, conditions)
        return None
    plan = Plan(listed(data), has_clock, times, time, step, previous, own_initial(previous, initial))
    trajectory = solve_stages(residual, states, conditions, plan)
    return trajectory if isinstance(state, Sequence) else [functions[0] for functions in trajectory]


def _solve_steady(residual: Residual, states: list[fem.Function], conditions: list[list[fem.DirichletBC]]) -> None:
    equations = read_residual(residual, states, partial(read_form, fields=states, stand_ins={}))
    forms = Forms(ufl.Form([]), equations, states, [])
    comm, numbering = forms.comm, number_states(states, conditions)
    set_conditions(states, conditions)
    with Workspace(comm) as workspace:
        workspace.define(CONSTRAINTS, numbering.size)
        u = workspace.vector(CONSTRAINTS)
        assembler = Assembler(workspace, Unknowns(numbering, Numbering(comm, [], [])), same_data=False)
        jacobian = assembler.create(forms.state_jacobian)
        solver = StateSolver(workspace, state_structure(forms, numbering), Counts(), "auto", "forward_")

        def residual_at(at: PETSc.Vec, out: PETSc.Vec) -> None:
            numbering.load(at.array_r, states)
            numbering.assemble(forms.residual, out.array)

        def set_up(at: PETSc.Vec) -> None:
            numbering.load(at.array_r, states)
            assembler.fill(jacobian, forms.state_jacobian)
            solver.set_up(jacobian, 0)

        u.array[:] = numbering.read(states)
        try:
            solved = DampedNewton(workspace, solver).solve(u, residual_at, set_up)
        except EvaluationError as error:
            raise InputError(f"cannot solve for the state: {error}") from None
        numbering.load(u.array_r, states)
    if not solved:
        raise InputError("Newton's method finds no solution of the PDE from this start")
