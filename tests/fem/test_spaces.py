"""States and controls of every kind. Each optimum is checked without derivatives."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, locate_entities_boundary, meshtags
from support import WORLD, assemble_problem, assert_minimum, extremes, integrate, square
from ufl import avg, div, dx, grad, inner, jump

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, solve, solve_state

pytestmark = pytest.mark.ranks


def solved(problem, **options):
    result = solve(problem, **options)
    assert result.success
    assert_minimum(problem)
    return result


@pytest.mark.parametrize(
    ("dimension", "cell", "degree", "control"),
    [(1, None, 3, ("P", 2)), (2, "quadrilateral", 2, ("DG", 0)), (3, "hexahedron", 1, ("P", 1))],
)
def test_cells_and_degrees_with_no_dirichlet_condition(dimension, cell, degree, control):
    mesh = box_mesh(4, [0] * dimension, [1] * dimension, cell_type=cell)
    V = fem.functionspace(mesh, ("P", degree))
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Function(fem.functionspace(mesh, control))
    objective = ((u - ufl.SpatialCoordinate(mesh)[0]) ** 2 + 1e-3 * z**2) * dx
    solved(
        ControlProblem(objective=objective, residual=(inner(grad(u), grad(v)) + (u - z) * v) * dx, state=u, control=z)
    )


def test_discontinuous_state_with_interior_facets():
    p = square(control=("DG", 0))
    V = fem.functionspace(p.mesh, ("DG", 1))
    u, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(p.mesh)
    residual = (inner(grad(u), grad(v)) - p.z * v) * dx + 80 * u * v * ufl.ds
    residual += (80 * jump(u) * jump(v) - inner(avg(grad(u)), jump(v, n))) * ufl.dS
    objective = ((u - p.target) ** 2 + p.alpha * p.z**2) * dx
    solved(ControlProblem(objective=objective, residual=residual, state=u, control=p.z))


@pytest.mark.parametrize("state_solver", ["auto", "multigrid"])
def test_vector_state_with_a_condition_on_one_component(state_solver):
    mesh = box_mesh(16, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("P", 1, (2,)))
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    left, bottom = (locate_entities_boundary(mesh, 1, lambda x, k=k: x[k] < 1e-9) for k in (0, 1))
    bcs = [
        fem.dirichletbc(np.array([0.1, 0.0]), fem.locate_dofs_topological(V, 1, left), V),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, bottom), V.sub(1)),
    ]
    residual = (inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v) - inner(z, v)) * dx
    objective = ((u - ufl.SpatialCoordinate(mesh)) ** 2 + 1e-3 * z**2) * dx
    result = solved(
        ControlProblem(objective=objective, residual=residual, state=u, control=z, bcs=bcs), state_solver=state_solver
    )
    assert result.constraints == 2 * 17**2 - 2 * 17 - 16


def mixed_poisson():
    mesh = box_mesh(6, [0, 0], [1, 1])
    elements = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    w, z = fem.Function(W), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    (flux, u), (test_flux, v) = ufl.split(w), ufl.TestFunctions(W)
    residual = (inner(flux, test_flux) + u * div(test_flux) + (div(flux) - u**3 + z) * v) * dx
    return ControlProblem(objective=((u - 1) ** 2 + 1e-3 * z**2) * dx, residual=residual, state=w, control=z)


def test_saddle_point_state_and_its_checkpoint_and_fields(shared_path):
    problem = mixed_poisson()
    solve(problem, max_iterations=2, output=shared_path)
    assert {"state_0.pvd", "state_1.pvd", "multiplier_1.pvd"} <= {path.name for path in shared_path.iterdir()}
    result = solved(mixed_poisson(), resume=shared_path)
    assert result.history[2].objective == pytest.approx(integrate(problem.objective))


def test_the_last_of_overlapping_conditions_holds():
    p = square()
    left = fem.locate_dofs_geometrical(p.V, lambda x: x[0] < 1e-9)
    result = solved(assemble_problem(p, bcs=[*p.bcs, fem.dirichletbc(2.0, left, p.V)]))
    assert (p.u.x.array[left] == 2).all()
    assert result.constraints == 7**2


def test_mixed_control():
    parts = [basix.ufl.element("P", "triangle", 1), basix.ufl.element("DG", "triangle", 0, shape=(2,))]
    p = square(control=basix.ufl.mixed_element(parts))
    source, flux = ufl.split(p.z)
    residual = p.laplace - (source * p.v + inner(flux, grad(p.v))) * dx
    solved(assemble_problem(p, objective=p.tracking + (1e-4 * source**2 + 0.1 * flux**2) * dx, residual=residual))


@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.parametrize("operators", ["assembled", "action"])
def test_scalar_parameters_in_any_units_with_no_regulariser(unit, operators):
    p = square(control=basix.ufl.real_element("triangle", ()))
    conductivity, source = p.z, fem.Function(p.z.function_space)
    residual = (
        conductivity * inner(grad(p.u), grad(p.v)) * dx + (fem.Constant(p.mesh, 30 * unit) * p.u - source) * p.v * dx
    )
    conductivity.x.array[:], source.x.array[:] = 2 * unit, 3
    solve_state(residual=residual, state=p.u, bcs=p.bcs)
    p.target.x.array[:] = p.u.x.array
    conductivity.x.array[:], source.x.array[:] = unit, 1
    problem = assemble_problem(p, objective=p.tracking, residual=residual, control=[conductivity, source])
    assert solve(problem, operators=operators).success
    assert (extremes(conductivity)[0], extremes(source)[0]) == pytest.approx((2 * unit, 3), rel=1e-4)


@pytest.mark.parametrize(
    "regularizer",
    [lambda z: inner(grad(z), grad(z)), lambda z: ufl.sqrt(inner(grad(z), grad(z)) + 1), lambda z: (z**2 - 1) ** 2],
    ids=["seminorm", "total variation", "double well"],
)
def test_regularisers(regularizer):
    p = square()
    p.target.x.array[:] += 0.1
    solved(assemble_problem(p, objective=p.tracking + 1e-5 * regularizer(p.z) * dx))


def test_h1_regulariser_takes_no_more_work_on_a_finer_mesh():
    counts = []
    for cells in (16, 64):
        p = square(cells)
        result = solve(assemble_problem(p, objective=p.tracking + 1e-6 * (p.z**2 + grad(p.z) ** 2) * dx))
        assert result.success
        counts.append(result.counts.state_solves)
    assert counts[1] <= 1.25 * counts[0]


@pytest.mark.parametrize("where", ["region", "boundary", "indicator"])
@pytest.mark.parametrize("regularized", [True, False])
def test_dofs_that_do_not_act_stay_put(where, regularized):
    p = square()
    inside = lambda x: x[0] < 0.25 + 1e-9  # noqa: E731
    if where == "region":
        cells = locate_entities(p.mesh, 2, inside)
        weight, measure = 1, dx(1, subdomain_data=meshtags(p.mesh, 2, cells, 1))
    elif where == "boundary":
        inside = lambda x: x[0] < 1e-9  # noqa: E731
        facets = locate_entities_boundary(p.mesh, 1, inside)
        weight, measure = 1, ufl.ds(1, subdomain_data=meshtags(p.mesh, 1, np.sort(facets), 1))
    else:
        weight, measure = ufl.conditional(ufl.SpatialCoordinate(p.mesh)[0] < 0.25, 1, 0), dx
    p.z.x.array[:] = 7
    objective = p.tracking + p.alpha * weight * p.z**2 * measure if regularized else p.tracking
    residual = p.laplace + p.u * p.v * dx - weight * p.z * p.v * measure
    result = solved(assemble_problem(p, objective=objective, residual=residual, bcs=[]))
    acting = inside(p.V.tabulate_dof_coordinates().T)
    assert (p.z.x.array[~acting] == 7).all()
    assert (p.z.x.array[acting] != 7).all()
    assert result.variables - result.constraints == {"region": 27, "boundary": 9, "indicator": 81}[where]


def test_a_dirichlet_control_by_nitsches_method():
    p = square()
    n, gap = ufl.FacetNormal(p.mesh), p.u - p.z
    residual = p.laplace + (100 * gap * p.v - inner(grad(p.u), n) * p.v - inner(grad(p.v), n) * gap) * ufl.ds
    p.target.interpolate(lambda x: x[0] * x[1] + x[0] ** 2)
    solved(assemble_problem(p, objective=p.tracking + 0.01 * p.z**2 * ufl.ds, residual=residual, bcs=[]))


def test_the_multiplier_satisfies_the_optimality_condition():
    p = square()
    result = solve(assemble_problem(p), tol=1e-11)
    # With the Lagrangian f − yᵀc and the term −z v in the residual, α z + y = 0.
    np.testing.assert_allclose(result.multiplier.x.array, -1e-4 * p.z.x.array, atol=1e-10)


def test_constants_and_conditions_are_read_anew_by_each_solve():
    p = square()
    value = fem.Constant(p.mesh, 0.0)
    problem = assemble_problem(p, bcs=[fem.dirichletbc(value, boundary_dofs(p.V), p.V)])
    first = solve(problem)
    p.alpha.value, value.value = 1e-2, 0.5
    assert solved(problem).objective > 2 * first.objective
    assert WORLD.allreduce(int((p.u.x.array == 0.5).sum())) >= 32
