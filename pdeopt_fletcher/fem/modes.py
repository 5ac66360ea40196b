"""What the state solver needs to know of the state, multigrid's smooth modes included."""

import itertools
from functools import partial

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.model import StateStructure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.fem.compilation import derive
from pdeopt_fletcher.fem.dofs import Numbering
from pdeopt_fletcher.fem.forms import Forms


def state_structure(forms: Forms, states: Numbering) -> StateStructure:
    """Describe the state of a problem. Collective."""
    space, free = forms.state.function_space, states.kept[0]
    return StateStructure(
        dimension=space.mesh.topology.dim,
        constant_jacobian=forms.state_jacobian.constant,
        linear_in_state=not forms.state_jacobian.depends_on_state,
        constant_regularizer=forms.regularizer.constant,
        constant_state_hessian=forms.state_hessian.constant,
        constant_control_jacobian=forms.control_jacobian.constant,
        separable=all(derive(derive(forms.objective_ufl, forms.state), z).empty() for z in forms.controls),
        block_size=_node_size(space, free),
        smooth_modes=partial(_smooth_modes, space, free),
    )


def _node_size(space: fem.FunctionSpace, free: np.ndarray) -> int:
    """Return the number of dofs at a node, or 1 if some node has only part of them fixed. Collective."""
    size = space.dofmap.index_map_bs
    if size == 1:
        return 1
    return 1 if anywhere(space.mesh.comm, np.unique(free // size).size * size != free.size) else size


def _smooth_modes(space: fem.FunctionSpace, free: np.ndarray) -> np.ndarray:
    """Return, as rows over the free dofs, the translations and, for a displacement, the rotations."""
    size = space.dofmap.index_map_bs
    nodes, components = np.divmod(free, size)
    modes = [1.0 * (components == k) for k in range(size)]
    if size > 1 and size == space.mesh.geometry.dim:
        x = space.tabulate_dof_coordinates()[nodes]
        for i, j in itertools.combinations(range(size), 2):
            modes.append(modes[j] * x[:, i] - modes[i] * x[:, j])
    return np.array(modes)
