import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assemble_problem, built_in, integrate, randomize, square

from pdeopt_fletcher import box_mesh, solve
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Counts, Needs, define_layouts
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly import batches
from pdeopt_fletcher.fem.assembly.compilation import compile_form

pytestmark = pytest.mark.ranks


@pytest.fixture
def batched(monkeypatch):
    monkeypatch.setattr(THRESHOLDS, "batches", 0)
    monkeypatch.setattr(THRESHOLDS, "affine_terms", 0)
    monkeypatch.setattr(batches, "_BATCH", 7)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_batches_and_the_rest_add_up_to_the_form_whatever_has_changed(batched, dimension):
    mesh = box_mesh(8 // dimension, [0] * dimension, [1] * dimension)
    V, Z = fem.functionspace(mesh, ("P", 2)), fem.functionspace(mesh, ("DG", 0))
    u, z, v, c = fem.Function(V), fem.Function(Z), ufl.TestFunction(V), fem.Constant(mesh, 1.0)
    kink = ufl.conditional(ufl.And(u > 0.2, z < 0.5), ufl.sqrt(abs(u)), ufl.max_value(u, z) / 3)
    form = (c * (u**3 - ufl.exp(z) + u.dx(0)) + kink) * v * ufl.dx(degree=3) + c * v * ufl.dx(degree=1)
    terms, rest = batches.Cells(mesh).split(form)
    assert (len(terms), rest.coefficients()) == (2, (u,))
    whole, rest = (compile_form(WORLD, each, "a form") for each in (form, rest))
    random = np.random.default_rng(WORLD.rank)
    for _ in range(2):
        mesh.geometry.x[:] = 3 * mesh.geometry.x**1.3
        c.value += 1
        for function in (u, z):
            function.x.array[:] = random.uniform(-1, 1, function.x.array.size)
        total, right = fem.assemble_vector(rest).array, fem.assemble_vector(whole).array
        for term in terms:
            term.add_to_vector(total)
        np.testing.assert_allclose(total, right, atol=1e-13 * np.abs(right).max(initial=0))


@pytest.mark.usual_paths
def test_a_solve_in_batches_repeats_one_with_compiled_forms(request):
    plain = solve(built_in("poisson-boltzmann", cells=8, grading=2.0))
    request.getfixturevalue("batched")
    problem = built_in("poisson-boltzmann", cells=8, grading=2.0)
    result = solve(problem)
    block = problem.discretization.forms.jacobian[0]
    assert block.base
    assert [(bool(each.fastest.batched), each.fastest.compiled) for each in block.pieces.values()] == [(True, [])]
    assert result.counts == plain.counts
    assert [row.objective for row in result.history] == pytest.approx([row.objective for row in plain.history], 1e-9)


def test_a_constant_jacobian_may_come_from_a_term_that_is_not_affine(request):
    def optimum():
        p = square(4)
        mixed = ufl.conditional(p.target > 0, p.u, -p.z - p.z**3 / 100) * p.v * ufl.dx
        result = solve(assemble_problem(p, residual=p.laplace + mixed))
        assert result.success and result.iterations > 1
        return result.objective

    plain = optimum()
    request.getfixturevalue("batched")
    assert optimum() == pytest.approx(plain, rel=1e-9)


def semilinear(p, kind):
    x, cubic = ufl.SpatialCoordinate(p.mesh), p.laplace + p.u**3 * p.v * ufl.dx
    terms = {
        "source": -p.z * p.v * ufl.dx,
        "edge and source": (p.u - p.z) * p.v * ufl.ds - x[0] * p.z * p.v * ufl.dx,
        "reaction": p.z * p.u * p.v * ufl.dx,
        "varying on the edge": p.z**2 * p.v * ufl.ds,
        "quotient": ((p.u + x[0]) / p.alpha - p.z) * p.v * ufl.dx,
        "convection": (p.u * p.u.dx(0) - p.z) * p.v * ufl.dx,
    }
    return cubic + terms[kind]


@pytest.mark.parametrize(
    ("kind", "has_parts"),
    [
        ("source", True),
        ("edge and source", True),
        ("reaction", True),
        ("varying on the edge", True),
        ("quotient", True),
        ("convection", False),
    ],
)
def test_affine_terms_from_matrices_are_those_of_the_forms_in_every_solve(batched, kind, has_parts):
    p = square(4)
    side = fem.locate_dofs_geometrical(p.V, lambda x: np.isclose(x[0], 0))
    level = fem.Constant(p.mesh, 0.3)
    problem = assemble_problem(p, residual=semilinear(p, kind), bcs=[fem.dirichletbc(level, side, p.V)])
    for _ in range(2):
        structure = problem.structure()
        with Workspace(WORLD) as workspace:
            define_layouts(workspace, structure)
            (derivatives,) = problem.linearizations(workspace, Counts(), Needs(), 1)
            x, c = workspace.vector(VARIABLES), workspace.vector(CONSTRAINTS)
            randomize(x)
            problem.constraints_at(x, c)
            derivatives.move_to(x)
            assert problem.objective_at(x) == pytest.approx(integrate(problem.objective), rel=1e-12)
            forms = problem.discretization.forms
            assert (bool(forms.affine), forms.has_affine_gradient(*forms.terms)) == (has_parts, True)
            plain = problem.plain_conditions(x.array_r, np.zeros(c.getLocalSize()), np.empty(0))
            residual, gradient = plain.residual, plain.gradient
            np.testing.assert_allclose(c.array_r, residual, rtol=1e-10, atol=1e-13)
            np.testing.assert_allclose(derivatives.gradient.array_r, gradient, rtol=1e-10, atol=1e-15)
        level.value, p.alpha.value = -2, 0.1
        p.target.x.array[:] += 1
