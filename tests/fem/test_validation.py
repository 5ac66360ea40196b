"""The usual slips get a message that names the cause, on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from support import assemble_problem, square
from ufl import dx

from pdeopt_fletcher import InputError, boundary_dofs, solve
from pdeopt_fletcher.fem import validation

pytestmark = pytest.mark.ranks


def corner(p):
    """A measure whose tag 4 marks cells of one rank only."""
    cells = locate_entities(p.mesh, 2, lambda x: (x[0] < 0.13) & (x[1] < 0.13))
    return dx(subdomain_data=meshtags(p.mesh, 2, cells, 4))


SLIPS = {
    "control 'z' does not appear in the residual": lambda p: {"residual": p.laplace - p.v * dx},
    "state 'u' does not appear": lambda p: {"residual": p.z * p.v * dx},
    "contains a trial function": lambda p: {"residual": (ufl.TrialFunction(p.V) - p.z) * p.v * dx},
    "no test function": lambda p: {"residual": (p.u - p.z) * dx},
    "from the state's function space": lambda p: {
        "residual": (p.u - p.z) * ufl.TestFunction(fem.functionspace(p.mesh, ("P", 2))) * dx
    },
    "not an equation": lambda p: {"residual": p.laplace == 0},
    "not linear in its test function": lambda p: {"residual": (p.u * p.v - p.z) * dx},
    "each term must have it once": lambda p: {"residual": p.laplace - p.z * dx},
    "objective is not scalar": lambda p: {"objective": p.u * p.v * dx},
    "expression with no measure": lambda p: {"objective": p.u**2},
    "depends on neither": lambda p: {"objective": p.target * dx},
    "tag 5, which is empty; existing tags: 4": lambda p: {"objective": p.u**2 * corner(p)(5)},
    "has no subdomain_data": lambda p: {"objective": p.u**2 * ufl.ds(1)},
    "Nitsche's method, or by a Robin": lambda p: {"bcs": [fem.dirichletbc(p.z, boundary_dofs(p.z.function_space))]},
    "selects no dofs": lambda p: {"bcs": [fem.dirichletbc(0.0, np.empty(0, np.int32), p.V)]},
    "not on the state's space": lambda p: {"bcs": square().bcs},
    "real_element": lambda p: {"control": p.alpha},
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


def test_complex_petsc(monkeypatch):
    monkeypatch.setattr(validation.PETSc, "ScalarType", np.complex128)
    with pytest.raises(InputError, match="complex scalars"):
        assemble_problem(square())


def test_a_closed_problem():
    with assemble_problem(square()) as problem:
        pass
    with pytest.raises(InputError, match="closed"):
        solve(problem)
