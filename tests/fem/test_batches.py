import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, built_in

from pdeopt_fletcher import box_mesh, solve
from pdeopt_fletcher.fem.assembly import batches
from pdeopt_fletcher.fem.assembly.compilation import compile_form

pytestmark = pytest.mark.ranks


@pytest.fixture
def batched(monkeypatch):
    monkeypatch.setattr(batches, "BATCHED_FROM", 0)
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


def test_a_solve_in_batches_repeats_one_with_compiled_forms(request):
    plain = solve(built_in("poisson-boltzmann", cells=8, grading=2.0))
    request.getfixturevalue("batched")
    problem = built_in("poisson-boltzmann", cells=8, grading=2.0)
    result = solve(problem)
    (block,) = problem.discretization.forms.state_jacobian.blocks
    assert block.batched
    assert block.rest_is_constant
    assert result.counts == plain.counts
    assert [row.objective for row in result.history] == pytest.approx([row.objective for row in plain.history], 1e-9)
