import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from support import WORLD, assemble_problem, square

from pdeopt_fletcher import InputError, PointObservations, box_mesh, check_derivatives, solve
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.fem.discrete.layout import Layout
from pdeopt_fletcher.fem.discrete.sensors import Misfit
from pdeopt_fletcher.fem.discrete.stage import Stage
from pdeopt_fletcher.fem.statement.arguments import Plan
from pdeopt_fletcher.fem.statement.schedule import Schedule

pytestmark = pytest.mark.ranks

# Every vertex, so that some lie on rank boundaries, and points inside cells.
POINTS = np.vstack([np.indices((9, 9)).reshape(2, -1).T / 8, np.random.default_rng(0).random((20, 2))])


def misfit(function, *arguments, **keywords):
    """Return the misfit of a Function, or with `row_sums` the total of those of its Hessian."""
    row_sums, schedule = keywords.pop("row_sums", False), Schedule(Plan(steady=True), [function], [])
    layout = Layout(schedule)
    schedule.read(layout.fixed_dofs())
    x = layout.with_ghosts(function.x.array[layout.kept[0]])
    sensors = Misfit(PointObservations(*arguments, **keywords), function, Stage(schedule, layout, None))
    sensors.read()
    layout.load(x, 0, [function])
    sensors.add_row_sums(tables := layout.blank())
    return sums(layout.comm, tables[0].sum() if row_sums else sensors.value(x))[0]


@pytest.mark.many_ranks
def test_each_sensor_counts_once_in_any_order():
    p = square()
    p.u.interpolate(lambda x: x[0] + 2 * x[1])
    weights, errors = np.arange(len(POINTS)), np.cos(np.arange(len(POINTS)))
    for order in (slice(None), np.random.default_rng(1).permutation(len(POINTS))):
        value = misfit(p.u, POINTS[order], (POINTS @ [1, 2] + errors)[order], weights[order])
        assert value == pytest.approx(weights @ errors**2 / 2)


def test_parts_of_a_mixed_state():
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("RT", "triangle", 1)]
    w = square(control=basix.ufl.mixed_element(parts)).z
    w.sub(0).interpolate(lambda x: np.array([x[0] ** 2, x[0] * x[1]]))
    w.sub(1).interpolate(lambda x: x[:2])
    x, y = POINTS.T
    assert misfit(w, POINTS, np.c_[x**2, x * y + 1], component=0) == pytest.approx(len(x) / 2)
    assert misfit(w, POINTS, x * y + 2, component=(0, 1)) == pytest.approx(2 * len(x))
    assert misfit(w, POINTS, POINTS, component=1) == pytest.approx(0, abs=1e-20)
    with pytest.raises(InputError, match="component="):
        misfit(w, POINTS, x)


@pytest.mark.parametrize("operators", ["assembled", "action"])
def test_a_parameter_is_recovered_from_sensors_alone(operators):
    p = square(control=basix.ufl.real_element("triangle", ()))
    residual = p.laplace + (p.u - p.z) * p.v * ufl.dx  # u = z
    sensors = PointObservations(POINTS[:3], [1.0, 2.0, 6.0])
    problem = assemble_problem(p, objective=None, residual=residual, bcs=[], observations=sensors)
    assert check_derivatives(problem).passed
    result = solve(problem, operators=operators)
    assert result.success
    assert result.objective == pytest.approx(7)
    np.testing.assert_allclose(p.u.x.array, 3)


@pytest.mark.parametrize(
    ("points", "values", "words"),
    [
        ([[0.5, 0.5], [1.01, 0.5]], [0, 0], r"\(1.01, 0.5\) \(index 1\) lies outside"),
        ([[0.5, 0.5]], [0, 0], "values must have shape"),
        ([[0.5]], [0], "points must have shape"),
        ([[0.5, 0.5]], [np.nan], "values must be finite"),
    ],
)
def test_bad_observations(points, values, words):
    with pytest.raises(InputError, match=words):
        misfit(fem.Function(square().V), points, values)


def test_absolute_row_sums_of_linear_elements_add_up_to_the_weights():
    total = misfit(square().u, [[0.3, 0.4], [0.5, 0.55]], [0, 0], weights=[2, 5], row_sums=True)
    assert total == pytest.approx(7)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("side", "origin"), [(1e-9, 0), (1e-5, 1), (1e9, 0), (1e-2, 5e6)])
def test_sensors_read_the_same_at_any_scale_and_place(cell_type, side, origin):
    dimension = 3 if cell_type.endswith("hedron") else 2
    mesh = box_mesh(4, [0] * dimension, [1] * dimension, cell_type=cell_type)
    x = mesh.geometry.x[:, :dimension]
    x += 0.08 * np.prod(np.sin(np.pi * x), axis=1, keepdims=True)
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    u.interpolate(lambda x: np.sin(6 * x[0]) * np.sin(7 * x[1]))
    points = np.vstack([np.random.default_rng(0).random((30, dimension)), np.eye(dimension)])
    expected = misfit(u, points, np.ones(len(points)))
    x[:] = origin + side * x
    assert misfit(u, origin + side * points, np.ones(len(points))) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(InputError, match="outside"):
        misfit(u, origin + side * 1.001 * np.ones((1, dimension)), [0])


def test_a_sensor_where_a_curved_cell_bulges_beyond_its_nodes():
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.9, 0.5], [0, 0.5], [0.5, 0]])
    cells = np.arange(6)[None][: WORLD.rank == 0]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    u = fem.Function(fem.functionspace(create_mesh(WORLD, cells, element, nodes[: 6 * len(cells)]), ("P", 2)))
    u.interpolate(lambda x: x[0])
    assert misfit(u, [[1.04, 0.19]], [0]) == pytest.approx(1.04**2 / 2)


def test_nan_marks_a_missing_reading():
    state = square().u
    assert misfit(state, POINTS[-3:], [1, np.nan, 2]) == misfit(state, POINTS[[-3, -1]], [1, 2]) == 2.5
