"""A solve of the PDE alone, in stages."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.model import Allowance, Counts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.dofs import Numbering, number_states
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns
from pdeopt_fletcher.fem.discrete.modes import plain_structure
from pdeopt_fletcher.fem.stages.forms import StageForms
from pdeopt_fletcher.fem.stages.layout import Layout
from pdeopt_fletcher.fem.stages.marching import March
from pdeopt_fletcher.fem.stages.matrices import BlockAssembler
from pdeopt_fletcher.fem.stages.memory import require_room
from pdeopt_fletcher.fem.stages.schedule import Plan, Schedule
from pdeopt_fletcher.fem.stages.stage import Stage
from pdeopt_fletcher.fem.statement.residual import Residual, read_residual
from pdeopt_fletcher.fem.statement.rewriting import terminals
from pdeopt_fletcher.fem.statement.statement import read_form


def solve_stages(
    residual: Residual, states: Sequence[fem.Function], conditions: Sequence[Sequence[fem.DirichletBC]], plan: Plan
) -> list[list[fem.Function]]:
    """Return the states of every stage, and leave those of the last in the Functions. Collective."""
    schedule, comm = Schedule(plan, states), states[0].function_space.mesh.comm
    fields = [*states, *schedule.previous.values()]
    equations = read_residual(residual, states, partial(read_form, fields=fields, stand_ins={}))
    values = [bc.g for bcs in conditions for bc in bcs]
    schedule.refuse_unlisted([*(leaf for form in equations for leaf in terminals(form)), *values], [])
    numbering = number_states(states, conditions)
    previous = {k: place for place, k in enumerate(schedule.previous, len(states))}
    layout = Layout(Unknowns(numbering, Numbering(comm, [], [])), schedule.count, [], previous, {}, {})
    require_room(comm, 32 * layout.size, f"the states of {schedule.count:,} stages")
    stage = Stage(schedule, layout, StageForms(layout, fields, equations, []))
    schedule.read(conditions, [np.flatnonzero(indices < 0) for indices in numbering.global_indices])
    x = np.tile(numbering.read([schedule.initial.get(k, state) for k, state in enumerate(states)]), schedule.count)
    try:
        with Workspace(comm) as workspace:
            assembler = BlockAssembler(workspace, stage, Allowance(0))
            March(assembler, plain_structure(numbering), Counts(), "forward_").solve(x, lambda: False)
        tables, trajectory = layout.with_ghosts(x), []
        for n in range(schedule.count):
            stage.load(tables, n)
            trajectory.append([state.copy() for state in states])
    finally:
        schedule.unload()
    return trajectory
