"""The usual slips get a message that names the cause, on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, exterior_facet_indices, locate_entities, meshtags
from support import assemble_problem, square
from ufl import dx

from pdeopt_fletcher import ControlProblem, InputError, boundary_dofs, box_mesh, solve
from pdeopt_fletcher.fem.statement import validation

pytestmark = pytest.mark.ranks


def corner(p):
    """A measure whose tag 4 marks cells of one rank only."""
    cells = locate_entities(p.mesh, 2, lambda x: (x[0] < 0.13) & (x[1] < 0.13))
    return dx(subdomain_data=meshtags(p.mesh, 2, cells, 4))


SLIPS = {
    "control 'z' does not appear in the residual": lambda p: {"residual": p.laplace - p.v * dx},
    "state 'u' does not appear": lambda p: {"residual": p.z * p.v * dx},
    "trial function and the state 'u' too": lambda p: {"residual": (ufl.TrialFunction(p.V) - p.u - p.z) * p.v * dx},
    "no test function": lambda p: {"residual": (p.u - p.z) * dx},
    "from the state's function space": lambda p: {
        "residual": (p.u - p.z) * ufl.TestFunction(fem.functionspace(p.mesh, ("P", 2))) * dx
    },
    "right side .* must be a form": lambda p: {"residual": p.laplace == 1},
    "before fem.form": lambda p: {"objective": fem.form(p.tracking)},
    "Constant 1.0 in the objective holds float32": lambda p: {
        "objective": fem.Constant(p.mesh, np.float32(1)) * p.u * dx
    },
    "complex number": lambda p: {"residual": p.laplace + 1j * p.z * p.v * dx},
    "ufl.Constant, which has no values": lambda p: {"objective": ufl.Constant(p.mesh) * p.u * dx},
    "Function 'z' in the objective lives on another mesh.*interpolate_nonmatching": lambda p: {
        "objective": (p.u - square(4).z) ** 2 * dx(domain=p.mesh)
    },
    "SpatialCoordinate of another mesh": lambda p: {
        "objective": p.u * ufl.SpatialCoordinate(square(4).mesh)[0] * dx(p.mesh)
    },
    "dofs that the state's space lacks": lambda p: {"bcs": fem.dirichletbc(0.0, np.array([999], np.int32), p.V)},
    "bounds are fixed data": lambda p: {"bounds": (None, p.u)},
    "not linear in its test function": lambda p: {"residual": (p.u * p.v - p.z) * dx},
    "each term must have it once": lambda p: {"residual": p.laplace - p.z * dx},
    "objective is not scalar": lambda p: {"objective": p.u * p.v * dx},
    "expression with no measure": lambda p: {"objective": p.u**2},
    "depends on neither": lambda p: {"objective": p.target * dx},
    "tag 5, which is empty; existing tags: 4": lambda p: {"objective": p.u**2 * corner(p)(5)},
    "has no subdomain_data": lambda p: {"objective": p.u**2 * ufl.ds(1)},
    "make it a Function g in the state's space": lambda p: {
        "bcs": [fem.dirichletbc(p.z, boundary_dofs(p.z.function_space))]
    },
    "selects no dofs": lambda p: {"bcs": [fem.dirichletbc(0.0, np.empty(0, np.int32), p.V)]},
    "not on the state's space": lambda p: {"bcs": square().bcs},
    "Function or Constant, not float": lambda p: {"control": 1.0},
    "control 1 does not appear": lambda p: {"control": [p.z, p.alpha]},
    "given twice": lambda p: {"control": [p.z, p.z]},
    "another mesh": lambda p: {"control": square().z},
    "affine in the controls": lambda p: {"linear_constraints": [(p.z**2 * dx, 1)]},
}


@pytest.mark.parametrize("words", SLIPS)
def test_slips(words):
    p = square()
    with pytest.raises(InputError, match=words):
        assemble_problem(p, **SLIPS[words](p))


def test_a_tag_that_is_absent_on_some_ranks_is_fine():
    p = square()
    assert solve(assemble_problem(p, objective=p.alpha * p.z**2 * dx + (p.u - 1) ** 2 * corner(p)(4))).success


def test_a_control_on_the_boundary_of_a_closed_surface():
    cube = box_mesh(2, [0, 0, 0], [1, 1, 1])
    cube.topology.create_connectivity(2, 3)
    V = fem.functionspace(create_submesh(cube, 2, exterior_facet_indices(cube.topology))[0], ("P", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    with pytest.raises(InputError, match="acts nowhere"):
        solve(ControlProblem(objective=u * dx, residual=u * v * dx - z * v * ufl.ds, state=u, control=z))


def test_a_flux_through_a_dirichlet_boundary():
    p = square()
    with pytest.raises(InputError, match="'z' acts nowhere"):
        solve(assemble_problem(p, residual=p.laplace - p.z * p.v * ufl.ds))


def test_a_control_acts_unless_its_gain_is_exactly_zero():
    p = square()
    gain = fem.Constant(p.mesh, 0.0)
    problem = assemble_problem(p, residual=p.laplace - gain * p.z * p.v * dx)
    with pytest.raises(InputError, match="'z' acts nowhere"):
        solve(problem)
    gain.value = 1e-25
    assert np.array_equal(problem.structure().start, np.zeros_like(problem.structure().start))


def test_complex_petsc(monkeypatch):
    monkeypatch.setattr(validation.PETSc, "ScalarType", np.complex128)
    with pytest.raises(InputError, match=r"complex scalars.*conda create"):
        assemble_problem(square())


def test_a_closed_problem():
    with assemble_problem(square()) as problem:
        pass
    with pytest.raises(InputError, match="closed"):
        solve(problem)
