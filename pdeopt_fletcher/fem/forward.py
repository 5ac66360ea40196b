"""Two conveniences for stating a problem: the boundary's dofs, and a solve of the PDE alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike

from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.core.stages import Allowance
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.forms import Forms
from pdeopt_fletcher.fem.discrete.layout import Group, Layout
from pdeopt_fletcher.fem.discrete.marching import March
from pdeopt_fletcher.fem.discrete.matrices import Matrices
from pdeopt_fletcher.fem.discrete.stage import Stage
from pdeopt_fletcher.fem.discrete.state_fields import plain_structure
from pdeopt_fletcher.fem.memory import require_room
from pdeopt_fletcher.fem.statement import validation
from pdeopt_fletcher.fem.statement.arguments import Earlier, Plan, listed, own_initial
from pdeopt_fletcher.fem.statement.known import known_among, require_same_numbers
from pdeopt_fletcher.fem.statement.residual import Residual, read_residual
from pdeopt_fletcher.fem.statement.schedule import Schedule
from pdeopt_fletcher.fem.statement.series import Series
from pdeopt_fletcher.fem.statement.statement import leaves_of, read_form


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
    previous: Earlier = None,
    initial: Earlier = None,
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
    has_clock = any(each is not None for each in (previous, initial, times, time, step))
    clock = times, time, step, listed(previous), listed(own_initial(previous, initial))
    steady = not (has_clock or listed(data))
    schedule = Schedule(Plan(listed(data), steady, has_clock, *clock), states, listed(bcs))
    layout = Layout(schedule)
    equations = read_residual(residual, states, partial(read_form, fields=layout.fields, stand_ins={}))
    used = [*leaves_of(("the residual", form) for form in equations), *schedule.dirichlet_values()]
    schedule.refuse_unlisted([leaf for _, leaf in used], [])
    require_same_numbers(schedule, known_among(used, schedule))
    if not steady:
        require_room(layout.comm, 32 * layout.size, f"the states of {schedule.count:,} stages")
    stage, x = Stage(schedule, layout, Forms(layout, equations)), np.empty(layout.size)
    for k, each in enumerate(states):
        layout.part(x, k)[:] = schedule.initial.get(k, each).x.array[layout.kept[k]]
    schedule.read(layout.fixed_dofs())
    try:
        with Workspace(layout.comm) as workspace:
            matrices, numbering = Matrices(workspace, stage, Allowance()), layout.numberings[Group.STATES]
            march = March(matrices, AffineTerms(matrices), plain_structure(numbering), Counts(), "forward_")
            if numbering.global_size:  # or else the conditions fix every dof
                march.solve(x, lambda: False)
        load, trajectory = stage.loader(x), []
        for n in stage.every:
            load(n)
            trajectory.append([each.copy() for each in states] if isinstance(state, Sequence) else states[0].copy())
    finally:
        schedule.unload()
    return None if steady else trajectory
