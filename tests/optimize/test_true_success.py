"""Success means the optimum, whatever the units."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from oracle import INEQUALITIES, KINDS, RandomProblem
from ufl import dx, grad, inner

from pdeopt_fletcher import ControlProblem, Status, boundary_dofs, box_mesh, solve, solve_state


def attempt(kind, seed, inequality=None, **options):
    case = RandomProblem(kind, seed)
    minimum = case.restrict(inequality) if inequality else case.minimum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve(case.problem, **options), minimum


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_end_at_their_minimum(kind):
    for seed in range(12):
        result, minimum = attempt(kind, seed)
        assert result.success, seed
        assert result.objective == pytest.approx(minimum, rel=1e-6, abs=0), seed


@pytest.mark.parametrize("kind", KINDS)
def test_without_feedback_a_success_is_still_true(kind):
    outcomes = [attempt(kind, seed, feedback="off", max_iterations=30) for seed in range(6)]
    assert any(result.success for result, _ in outcomes)
    for result, minimum in outcomes:
        assert result.status is not Status.CONVERGED or result.objective == pytest.approx(minimum, rel=1e-6, abs=0)


@pytest.mark.parametrize("inequality", INEQUALITIES)
@pytest.mark.parametrize("kind", ["field", "scalars"])
def test_random_problems_with_inequalities_end_at_their_minimum(kind, inequality):
    for seed in range(4):
        result, minimum = attempt(kind, seed, inequality)
        assert result.success, seed
        assert result.objective == pytest.approx(minimum, rel=1e-6, abs=0), seed


@pytest.mark.usual_paths
def test_the_controls_give_the_state_near_a_resonance():
    mesh, cosine = box_mesh(32, [0], [1]), np.cos(np.pi / 32)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    first_eigenvalue, z.x.array[:] = 6 * 32**2 * (1 - cosine) / (2 + cosine), 3000
    F = (inner(grad(u), grad(v)) - fem.Constant(mesh, (1 - 1e-7) * first_eigenvalue) * u * v - z * v) * dx
    pde = {"residual": F, "state": u, "bcs": [fem.dirichletbc(0.0, boundary_dofs(V), V)]}
    J = ((u - 1) ** 2 + fem.Constant(mesh, 1e-6) * z**2) * dx
    assert solve(ControlProblem(objective=J, control=z, state_bounds=(None, 0.5), **pde), feedback="on").success
    returned = u.x.array.copy()
    solve_state(**pde)
    assert u.x.array == pytest.approx(returned, abs=4e-5)
