"""The closed loop: found from the matrices, cheap under a weak regulariser, and a cure for a singular J_u."""

import warnings

import basix.ufl
import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse.linalg import spsolve
from support import WORLD, assemble_problem, built_in, integrate, square
from ufl import dx, grad, inner

from pdeopt_fletcher import ControlProblem, InputError, PointObservations, boundary_dofs, box_mesh, solve

pytestmark = pytest.mark.ranks


def newton_gain(problem):
    """Return by what fraction f changes under a step from a direct solve of the KKT system."""
    fields = [problem.state, *problem.controls, problem.multiplier]
    lagrangian = problem.objective - ufl.replace(problem.residual, {problem.residual.arguments()[0]: fields[-1]})
    rows = [ufl.algorithms.expand_derivatives(ufl.derivative(lagrangian, field)) for field in fields]
    sizes = [WORLD.allreduce(f.x.index_map.size_local * f.x.block_size) for f in fields]

    def block(i, j):
        form = ufl.algorithms.expand_derivatives(ufl.derivative(rows[i], fields[j]))
        if form.empty():
            return sparse.csr_array((sizes[i], sizes[j]))
        matrix = assemble_matrix(fem.form(form))
        matrix.assemble()
        own = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], sizes[j]))
        matrix.destroy()
        return sparse.vstack(WORLD.allgather(own))

    def whole(vector):
        return np.concatenate(WORLD.allgather(vector.array[: vector.index_map.size_local * vector.block_size]))

    def assembled(row):
        vector = fem.assemble_vector(fem.form(row))
        vector.scatter_reverse(la.InsertMode.add)
        return whole(vector)

    fixed = fem.Function(problem.state.function_space)
    for bc in problem.bcs:
        fixed.x.array[bc.dof_indices()[0]] = 1
    free = np.concatenate([whole(fixed.x), np.zeros(sum(sizes[1:-1])), whole(fixed.x)]) == 0
    matrix = sparse.block_array([[block(i, j) for j in range(len(fields))] for i in range(len(fields))]).tocsr()
    gradient = np.concatenate([assembled(row) for row in rows])[free]
    value = integrate(problem.objective)
    return abs(integrate(lagrangian) - gradient @ spsolve(matrix[free][:, free].tocsc(), gradient) / 2 - value) / value


def weak(p, **changes):
    p.alpha.value = 1e-9
    p.target.x.array[:] += 1  # out of reach at the boundary, so every mode has work to do
    return assemble_problem(p, **changes)


def part(p, inside):
    mask = fem.Function(fem.functionspace(p.mesh, ("DG", 0)))
    mask.interpolate(lambda x: 1.0 * inside(x))
    return mask


def scaled(p, on_pde, on_control):
    return fem.Constant(p.mesh, on_pde) * (p.laplace - fem.Constant(p.mesh, on_control) * p.z * p.v * dx)


def masked(p, acting, watched):
    tracking = part(p, watched) * (p.u - p.target) ** 2 / 2 * dx
    residual = p.laplace - part(p, acting) * p.z * p.v * dx
    return {"residual": residual, "objective": tracking + p.alpha * p.z**2 / 2 * dx}


CASES = {
    "plain": lambda p: {"residual": scaled(p, 1.0, 1.0)},
    "a negated residual": lambda p: {"residual": scaled(p, -1e7, 1.0)},
    "a negated control": lambda p: {"residual": scaled(p, 1.0, -3.0)},
    "acting on a part": lambda p: masked(p, lambda x: x[0] < 0.5, lambda x: x[0] < 0.5),
    "watched on a part": lambda p: masked(p, lambda x: x[0] < 2, lambda x: x[0] < 0.5),
}


@pytest.mark.parametrize("control", [("P", 1), ("DG", 0)])
@pytest.mark.parametrize("case", CASES)
def test_a_weak_regulariser_costs_few_solves(case, control):
    p = square(24, control)
    problem = weak(p, **CASES[case](p))
    result = solve(problem)
    assert result.success
    assert result.counts.state_solves <= 100
    assert result.counts.factorizations == 1
    assert newton_gain(problem) < 1e-8


@pytest.mark.parametrize(
    "options",
    [{"operators": "action"}, {"state_solver": "multigrid"}, {"augmented": "direct"}, {"augmented": "fgmres"}],
    ids=str,
)
def test_the_loop_closes_with_every_kind_of_solve(options):
    opened, closed = (solve(weak(square(24)), feedback=choice, **options) for choice in ("off", "on"))
    assert closed.success
    assert closed.objective == pytest.approx(opened.objective, rel=1e-7)
    assert 4 * closed.counts.state_solves < opened.counts.state_solves


@pytest.mark.parametrize(("name", "most"), [("poisson-boltzmann", 100), ("advection-diffusion", 50)])
@pytest.mark.parametrize("alpha", [1e-2, 1e-6, 1e-10])
def test_work_does_not_depend_on_the_regulariser(name, most, alpha):
    result = solve(built_in(name, cells=32, alpha=alpha))
    assert result.success
    assert result.counts.state_solves <= most


@pytest.mark.usual_paths
def test_a_quadratic_problem_that_starts_at_zero_is_solved_no_further_than_asked():
    loose, usual, tight = (solve(built_in("stokes", cells=8), tol=tol) for tol in (1e-4, 1e-8, 1e-12))
    assert loose.iterations == usual.iterations == 1
    assert loose.counts.state_solves < usual.counts.state_solves < tight.counts.state_solves
    assert loose.objective == pytest.approx(tight.objective, rel=1e-4)
    assert usual.objective == pytest.approx(tight.objective, rel=1e-8)


def test_the_last_steps_do_not_wait_for_the_pde():
    result = solve(built_in("burgers"))
    assert result.success
    assert result.iterations <= 6  # 7 if c falls only by the accuracy of v


@pytest.mark.usual_paths
def test_a_zero_on_the_diagonal_takes_its_sign_from_the_schur_complement():
    p = square(12, ("DG", 0))
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    space = fem.functionspace(p.mesh, basix.ufl.mixed_element(parts))
    state, sign = fem.Function(space), fem.Constant(p.mesh, 1.0)
    (flux, u), (tau, v) = ufl.split(state), ufl.TestFunctions(space)
    residual = (inner(flux, tau) + u * ufl.div(tau) + sign * (ufl.div(flux) + p.z) * v) * dx
    problem = ControlProblem(objective=((u - 1) ** 2 + 1e-7 * p.z**2) * dx, residual=residual, state=state, control=p.z)
    for sign.value in (1, -1):
        with problem.preserved():
            result = solve(problem)
        assert result.success
        assert result.counts.state_solves <= 40


def test_the_loop_keeps_linear_constraints_at_every_iterate():
    p = square(16)
    residual, totals = p.laplace + (p.u**3 - p.z) * p.v * dx, []
    problem = weak(p, residual=residual, linear_constraints=[(p.z * dx, 2.0)])
    with problem.preserved():
        opened = solve(problem, feedback="off")
    closed = solve(problem, callback=lambda _: totals.append(integrate(p.z * dx)))
    assert closed.success
    assert closed.objective == pytest.approx(opened.objective, rel=1e-7)
    assert 3 * closed.counts.state_solves < opened.counts.state_solves
    assert totals == pytest.approx([2] * len(totals), rel=1e-9)


def solve_insulated(problem):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(problem)
    assert ["boundary condition" in str(warning.message) for warning in caught] == [True] * (WORLD.rank == 0)
    assert result.success
    return result


@pytest.mark.parametrize("watched", [lambda x: x[0] < 2, lambda x: x[0] > 0.7], ids=["everywhere", "elsewhere"])
def test_a_singular_jacobian_is_a_warning_if_the_control_reaches_its_null_space(watched, inexact):
    p = square(control=("DG", 0))
    p.target.x.array[:] += 293
    problem = assemble_problem(p, bcs=[], **masked(p, lambda x: x[0] < 0.3, watched))
    assert solve_insulated(problem).iterations <= 3 + 2 * inexact
    assert newton_gain(problem) < 1e-8


def test_a_scalar_control_reaches_a_null_space_too():
    p = square(16)
    power, x = fem.Constant(p.mesh, 0.0), ufl.SpatialCoordinate(p.mesh)
    residual = p.laplace - (power - 6 * x[0]) * p.v * dx
    objective = (p.u - 300) ** 2 * dx
    solve_insulated(assemble_problem(p, objective=objective, residual=residual, control=power, bcs=[]))
    assert power.value == pytest.approx(3, rel=1e-8)
    assert integrate(p.u * dx) == pytest.approx(300, rel=1e-9)


def test_a_singular_jacobian_with_bounds():
    p = square()
    p.target.x.array[:] += 293
    solve_insulated(assemble_problem(p, bcs=[], bounds=(-5, 5)))
    assert integrate(p.z * dx) == pytest.approx(0, abs=1e-6)
    assert integrate(p.u * dx) == pytest.approx(integrate(p.target * dx), rel=1e-7)


@pytest.mark.usual_paths
def test_a_null_space_out_of_the_control_s_reach_is_an_error():
    p = square()
    with pytest.raises(InputError, match="singular"):
        solve(assemble_problem(p, residual=p.laplace - p.z * p.v.dx(0) * dx, bcs=[]))


@pytest.mark.parametrize(("height", "rate", "alpha"), [(2, 6.8, 1e-3), (1.2, 7.5, 1e-3), (1.2, 7.5, 1.0)])
def test_bratu_across_its_fold(height, rate, alpha):
    p = square(12)
    p.target.interpolate(lambda x: height * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    p.alpha.value = alpha
    residual = p.laplace - (fem.Constant(p.mesh, rate) * ufl.exp(p.u) + p.z) * p.v * dx(degree=4)
    problem = assemble_problem(p, residual=residual)
    result = solve(problem)
    assert result.success
    assert result.iterations <= (10 if alpha < 1 else 30)
    assert newton_gain(problem) < 1e-8


@pytest.mark.many_ranks
def test_burgers_at_a_small_viscosity():
    result = solve(built_in("burgers", viscosity=0.002))
    assert result.success
    assert result.objective < 1e-13
    assert result.iterations <= 12


def test_the_loop_opens_where_it_does_not_pay():
    """The gain suits a tracking term like a mass matrix. For one in H¹ it is far too strong on smooth states."""
    results = {}
    for choice in ("auto", "on"):
        p = square(48)
        p.alpha.value, error = 1e-3, p.u - p.target
        p.target.x.array[:] = np.minimum(p.target.x.array, 0.3)
        objective = (inner(grad(error), grad(error)) + p.alpha * p.z**2) * dx
        results[choice] = solve(assemble_problem(p, objective=objective), feedback=choice)
    assert results["auto"].success
    assert results["auto"].objective == pytest.approx(results["on"].objective, rel=1e-7)
    assert results["auto"].counts.state_solves < results["on"].counts.state_solves


def test_the_loop_stays_open_where_k_would_be_dear_to_factorise():
    """A P1 source widens the stencil of a P2 state in 3D, for a gain that saves few products."""
    mesh = box_mesh(5, [0, 0, 0], [1, 1, 1])
    V, x = fem.functionspace(mesh, ("P", 2)), ufl.SpatialCoordinate(mesh)
    u, z, v = fem.Function(V), fem.Function(fem.functionspace(mesh, ("P", 1))), ufl.TestFunction(V)
    forms = {
        "objective": ((u - x[0]) ** 2 + 1e-4 * z**2) * dx,
        "residual": (inner(grad(u), grad(v)) - z * v) * dx,
        "bcs": fem.dirichletbc(0.0, boundary_dofs(V), V),
    }
    counts = {}
    for choice in ("auto", "off", "on"):
        u.x.array[:] = z.x.array[:] = 0
        result = solve(ControlProblem(**forms, state=u, control=z), feedback=choice)
        assert result.success
        counts[choice] = result.counts.state_solves
    assert counts["on"] != counts["off"] == pytest.approx(counts["auto"], abs=2)


def test_the_loop_closes_once_cg_is_slow():
    results = {choice: solve(built_in("inverse-poisson", alpha=1e-9), feedback=choice) for choice in ("auto", "off")}
    assert results["auto"].success
    assert results["auto"].objective == pytest.approx(results["off"].objective, rel=1e-6)
    assert results["auto"].counts.state_solves < 0.7 * results["off"].counts.state_solves


def test_multigrid_costs_an_inverse_problem_few_more_solves_than_factors():
    def recovery():
        p, points = square(24), np.random.default_rng(0).uniform(0.1, 0.9, (60, 2))
        sensors = PointObservations(points, 0.05 * np.sin(np.pi * points).prod(axis=1) * (1 + points[:, 0] / 2))
        residual = (ufl.exp(p.z) * inner(grad(p.u), grad(p.v)) - p.v) * dx(degree=2)
        prior = 1e-7 * (inner(grad(p.z), grad(p.z)) + p.z**2) * dx
        return assemble_problem(p, objective=prior, residual=residual, observations=sensors)

    direct, multigrid = (solve(recovery(), state_solver=choice) for choice in ("direct", "multigrid"))
    assert multigrid.success
    assert multigrid.objective == pytest.approx(direct.objective, rel=1e-7)
    assert multigrid.counts.state_solves <= 1.5 * direct.counts.state_solves
