"""Shapes with known answers, and honest ends where the mesh cannot follow."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from shaped import HALF, STIFFEST, crossed, facets, least_volume_ratio, level_set, moments, torsion
from support import integrate
from ufl import ds, dx, grad, inner

from pdeopt_fletcher import Constraint, ShapeProblem, Status, box_mesh, integral, solve, solve_state

pytestmark = pytest.mark.ranks


def error_of(problem, exact, most=12):
    result = solve(problem)
    assert result.success, result.message
    assert result.iterations <= most
    return abs(result.objective / exact - 1)


@pytest.mark.slow
def test_a_square_becomes_a_disc_at_second_order():
    coarse, fine = (error_of(torsion(crossed(cells)), STIFFEST) for cells in (8, 16))
    assert fine < 1.6e-3
    assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("cell", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.usual_paths)])
@pytest.mark.slow
def test_a_cell_that_fills_a_corner_may_flatten(cell):
    problem = torsion(box_mesh(16, [-HALF] * 2, [HALF] * 2, cell_type=cell))
    assert error_of(problem, STIFFEST) < 6e-3
    assert 0.05 < problem.quality < 0.4


@pytest.mark.many_ranks
def test_the_mesh_has_moved_and_a_stock_solve_agrees():
    mesh = crossed()
    first, problem = mesh.geometry.x.copy(), torsion(mesh)
    assert problem.quality == pytest.approx(np.sqrt(3) / 2)
    result, nodes = solve(problem), mesh.geometry.dofmaps[0]
    moved = problem.displacement.x.array.reshape(-1, 2)[problem.displacement.function_space.dofmap.list]
    assert (mesh.geometry.x - first)[nodes, :2] == pytest.approx(moved, abs=1e-14)
    assert [integrate(form) for form in moments(mesh)] == pytest.approx([np.pi, 0, 0], abs=1e-8)
    problem.state.x.array[:] = 0
    solve_state(residual=problem.residual, state=problem.state, bcs=problem.bcs)
    assert integrate(problem.objective) == pytest.approx(result.objective, rel=1e-8)
    assert solve(problem).objective == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize(("length", "offset", "modulus", "load"), [(1e-6, 1e-3, 1e11, 1e-3), (1e4, 1e6, 1e-12, 1e5)])
def test_units_change_nothing(length, offset, modulus, load):
    plain, mesh = solve(torsion(crossed())), crossed()
    mesh.geometry.x[:, :2] = length * mesh.geometry.x[:, :2] + offset
    assert error_of(torsion(mesh, modulus, load), plain.objective * length**4 * load / modulus) < 1e-5


def test_nodes_slide_along_oblique_lines():
    mesh, angles = box_mesh(12, [0, 0], [1, 1]), np.array([0.4, 0.4 + np.pi / 3])
    sides = np.union1d(facets(mesh, lambda x: x[0] < 1e-9), facets(mesh, lambda x: x[1] < 1e-9))
    rim = np.union1d(facets(mesh, lambda x: x[0] > 1 - 1e-9), facets(mesh, lambda x: x[1] > 1 - 1e-9))
    on_side, rays = mesh.geometry.x[:, :2].T < 1e-9, np.c_[np.cos(angles), np.sin(angles)]
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ rays

    def held(u):
        return fem.dirichletbc(0.0, fem.locate_dofs_topological(u.function_space, 1, rim), u.function_space)

    problem = torsion(mesh, moving=rim, sliding=sides, keep=1 * dx(mesh), bcs=held)
    assert error_of(problem, -((6 * np.sin(np.pi / 3)) ** 2) / (48 * np.pi)) < 4e-3  # a sixth of a disc
    for ray, nodes in zip(rays[::-1], on_side, strict=True):
        assert mesh.geometry.x[nodes, :2] @ [ray[1], -ray[0]] == pytest.approx(0, abs=1e-13)


def test_a_start_that_is_the_solution():
    """By symmetry, the slope is that of the kept area, to round-off."""
    result = solve(torsion(crossed(1)))
    assert (result.status, result.iterations) == (Status.CONVERGED, 0)


def test_no_pde_and_a_function_of_integrals():
    mesh = crossed(12)
    problem = ShapeProblem(objective=integral(1 * ds(mesh)) ** 2 / integral(1 * dx(mesh)), moving=ds)
    assert error_of(problem, 4 * np.pi, most=15) < 2e-3


def test_a_constraint_has_its_price():
    mesh = crossed(12)
    area = Constraint(1 * dx(mesh), lower=np.pi, upper=np.pi)
    assert error_of(torsion(mesh, keep=None, constraints=area), STIFFEST, most=20) < 4e-3
    assert area.multiplier == pytest.approx(-1 / 4, rel=0.01)


def test_a_further_control_within_its_bounds():
    mesh = crossed(12)
    load = fem.Constant(mesh, 0.1)
    problem = torsion(mesh, load=load, control=load, objective=lambda u: (load**2 / 16 - u) * dx)
    assert error_of(problem, -np.pi / 16) < 6e-3
    assert load.value == pytest.approx(1, rel=0.01)
    problem.bounds = None, 0.5
    assert error_of(problem, -3 * np.pi / 64) < 4e-3
    assert load.value == pytest.approx(0.5)


@pytest.mark.usual_paths
@pytest.mark.slow
def test_an_eigenvalue_as_a_real_state():
    mesh = crossed(12)
    V, R = (fem.functionspace(mesh, each) for each in (("Lagrange", 1), basix.ufl.real_element("triangle", ())))
    u, value, v = fem.Function(V), fem.Function(R), ufl.TestFunction(V)
    u.interpolate(lambda x: np.cos(np.pi / 2 * x[:2] / HALF).prod(axis=0))
    value.x.array[:] = 6
    problem = ShapeProblem(
        objective=value * dx,
        residual=[(inner(grad(u), grad(v)) - value * u * v) * dx, (u**2 - 0.3) * ufl.TestFunction(R) * dx],
        state=[u, value],
        bcs=fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets(mesh, lambda x: x[2] == 0)), V),
        moving=ds,
        keep=moments(mesh),
    )
    assert error_of(problem, 2.404826**2 * np.pi) < 4e-3  # Faber and Krahn
    assert len(problem.multiplier) == 2


@pytest.mark.usual_paths
@pytest.mark.slow
def test_an_inclusion_attains_the_bound_of_hashin_and_shtrikman():
    """Here the error of the discretisation lowers the objective, and would grow a zigzag."""
    mesh = box_mesh(32, [0, 0], [1, 1], periodic=True)
    V, inside = fem.functionspace(mesh, ("Lagrange", 1, (2,))), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    inside.interpolate(lambda x: 1.0 * (np.abs(x[:2] - 0.5).max(axis=0) < 0.25))
    mesh.topology.create_connectivity(1, 2)
    cells = mesh.topology.connectivity(1, 2)
    interface = [facet for facet in range(cells.num_nodes) if np.ptp(inside.x.array[cells.links(facet)])]
    field, k = ufl.Identity(2) + grad(u := fem.Function(V)), 10 - 9 * inside
    origin = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.cos(2 * np.pi * x[:2]).sum(axis=0), 2))
    problem = ShapeProblem(
        objective=-k * inner(field, field) / 2 * dx,
        residual=k * inner(field, grad(ufl.TestFunction(V))) * dx,
        state=u,
        bcs=fem.dirichletbc(np.zeros(2), origin, V),
        moving=interface,
        keep=inside * dx,
    )
    assert error_of(problem, -10 - 0.25 / (0.75 / 20 - 1 / 9), most=15) < 1.3e-3
    assert problem.quality > 0.3


def test_a_shape_may_grow_many_times_over():
    mesh = crossed(10, 1.0)
    x = mesh.geometry.x[:, :2]
    x *= (np.abs(x).max(axis=1) / np.hypot(*x.T).clip(1e-9))[:, None] * [1.2, 1 / 1.2]  # an ellipse
    problem = level_set(mesh, 4.0)
    first = float(problem._extension._foundation.value)
    assert error_of(problem, -np.pi / 2 * 4**4, most=25) < 5e-5
    solve(problem)  # from a centre at the last shape
    assert problem._extension._foundation.value < first / 4  # or a push would be felt ever less far


@pytest.mark.parametrize("cells", [16, 24])
def test_corners_leave_no_kinks(cells):
    mesh = crossed(cells, 0.5)
    mesh.geometry.x[:, :2] += [0.3, 0.1]
    assert error_of(level_set(mesh), -np.pi / 2, most=25) < 1e-5


@pytest.mark.slow
def test_a_ball_from_a_level_set():
    mesh = box_mesh(4, [-0.7] * 3, [0.7] * 3)
    problem = level_set(mesh)
    assert error_of(problem, -8 * np.pi / 15, most=25) < 2e-3
    assert least_volume_ratio(problem) > 0


@pytest.mark.parametrize(("well", "depth", "words"), [(0.6, 0.2, "lost its quality"), (0.0, -1.0, "changed its size")])
def test_the_mesh_stops_a_shape_that_would_split_or_vanish(well, depth, words):
    mesh = crossed(12, 1.0)
    (x, y), (well, depth) = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.array([well, depth]))
    problem = ShapeProblem(objective=((x**2 - well) ** 2 + y**2 - depth) * dx, moving=ds)
    result = solve(problem)
    assert result.status is Status.MESH_LIMITED
    assert words in result.cause
    assert "Remesh" in result.message
    assert least_volume_ratio(problem) > 0
    assert result.objective == pytest.approx(integrate(problem.objective), rel=1e-10)


def open_ring():
    mesh = box_mesh([40, 2], [0, 1], [6, 1.2])
    angles, radii = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    return mesh


def test_a_run_does_not_feed_on_an_overlap():
    result = solve(level_set(open_ring(), 2.0), max_iterations=15)
    assert result.status is Status.MESH_LIMITED
    assert "overlap itself" in result.cause


def test_a_mesh_that_overlaps_itself_is_noticed():
    problem = ShapeProblem(objective=1 * ds(open_ring()), moving=ds)
    x, y = problem.displacement.function_space.tabulate_dof_coordinates().T[:2]
    angles, surface = np.arctan2(y + 1e-9, x) % (2 * np.pi), problem.chart._surface

    def closed(factor):
        return (np.hypot(x, y) * [np.cos(factor * angles), np.sin(factor * angles)] - [x, y]).T

    assert surface.overlap(closed(1.03)) is None
    assert np.hypot(*surface.overlap(closed(1.07)) - [1.1, 0]) < 0.3
