"""Two conveniences for stating a problem: the boundary's dofs, and a solve of the PDE alone."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem import validation
from pdeopt_fletcher.fem.dofs import Numbering, number_states, set_conditions
from pdeopt_fletcher.fem.forms import Forms
from pdeopt_fletcher.fem.matrices import Assembler
from pdeopt_fletcher.fem.modes import state_structure
from pdeopt_fletcher.fem.residual import Residual, read_residual
from pdeopt_fletcher.fem.statement import listed, read_form
from pdeopt_fletcher.fem.unknowns import Unknowns
from pdeopt_fletcher.linalg.state.solver import StateSolver

_MOST_STEPS = 100
_SHORTEST = 1e-8
_TOLERANCE = 1e-9  # on the next correction, which is then applied too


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
) -> None:
    """Solve the PDE alone by damped Newton steps, as for synthetic data. Collective.

    Args:
        residual: As for `ControlProblem`. Controls keep the values they hold.
        state: A Function or a list of them, which hold the start and receive the solution.
        bcs: Dirichlet conditions on the state.

    Raises:
        InputError: If the Jacobian is singular or the steps do not converge.
    """
    validation.require_real_scalars()
    states = listed(state)
    validation.check_states(states)
    conditions = validation.sort_conditions(listed(bcs), states)
    equations = read_residual(residual, states, partial(read_form, fields=states, stand_ins={}))
    forms = Forms(ufl.Form([]), equations, states, [])
    comm, numbering = forms.comm, number_states(states, conditions)
    set_conditions(states, conditions)
    with Workspace(comm) as workspace:
        workspace.define(CONSTRAINTS, numbering.size)
        u, trial, c, step, remainder = workspace.vectors(CONSTRAINTS, 5)
        assembler = Assembler(workspace, Unknowns(numbering, Numbering(comm, [], [])))
        jacobian = assembler.create(forms.state_jacobian)
        solver = StateSolver(workspace, state_structure(forms, numbering), Counts(), "auto", "forward_")

        def correction(at: PETSc.Vec, out: PETSc.Vec) -> float:
            numbering.load(at.array_r, states)
            numbering.assemble(forms.residual, c.array)
            if not math.isfinite(c.norm()):
                return math.inf
            solver.solve(c, out)
            return out.norm()

        u.array[:] = numbering.read(states)
        try:
            for _ in range(_MOST_STEPS):
                numbering.load(u.array_r, states)
                assembler.fill(jacobian, forms.state_jacobian)
                solver.set_up(jacobian, 0)
                size, length = correction(u, step), 1.0
                while length >= _SHORTEST and math.isfinite(size):
                    trial.waxpy(-length, step, u)
                    left = correction(trial, remainder)
                    if left <= _TOLERANCE * max(trial.norm(), 1e-3 * size):
                        numbering.load(trial.array_r - remainder.array_r, states)
                        return
                    if left < size:
                        break
                    length /= 2
                else:
                    break
                trial.copy(u)
        except EvaluationError as error:
            raise InputError(f"cannot solve for the state: {error}") from None
    raise InputError("Newton's method finds no solution of the PDE from this start")
