"""A shape problem with the rest of the toolkit, and its refusals."""

import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from shaped import HALF, STIFFEST, crossed, facets, moments, torsion
from support import WORLD, integrate
from ufl import dS, ds, dx

from pdeopt_fletcher import (
    InputError,
    PointObservations,
    ShapeProblem,
    Status,
    box_mesh,
    bundled_mesh,
    check_derivatives,
    estimate_threshold,
    integral,
    read_mesh,
    solve,
)

pytestmark = pytest.mark.ranks


@pytest.mark.many_ranks
@pytest.mark.many_solves
def test_a_run_resumes_and_its_mesh_opens(shared_path):
    whole, mesh, perimeters = solve(torsion(crossed())), crossed(), []
    perimeter = 1 * ds(mesh)
    first = solve(
        torsion(mesh), output=shared_path, max_iterations=2, callback=lambda _: perimeters.append(integrate(perimeter))
    )
    assert first.status is Status.ITERATION_LIMIT
    assert [perimeters[0], perimeters[-1]] == pytest.approx([8 * HALF, integrate(perimeter)])
    resumed = solve(torsion(mesh := crossed()), output=shared_path, resume=True)
    assert resumed.success
    assert resumed.history[1] == first.history[1]
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-5)
    assert integrate(1 * read_mesh(shared_path / "mesh.msh").ds("moving")) == pytest.approx(integrate(1 * ds(mesh)))
    assert (shared_path / "displacement.pvd").exists()
    with pytest.raises(InputError, match="belongs to another problem"):
        solve(torsion(crossed(), modulus=2.0), resume=shared_path)


def test_the_groups_of_a_file_come_along_and_other_facets_stay(shared_path):
    shape = read_mesh(bundled_mesh("l_shape"))
    outer = integrate(1 * shape.ds("outer"))
    result = solve(ShapeProblem(objective=1 * ds(shape.mesh), moving=shape.ds("reentrant")), output=shared_path)
    again = read_mesh(shared_path / "mesh.msh")
    assert integrate(1 * again.ds("outer")) == pytest.approx(outer)
    assert integrate(1 * again.ds("reentrant")) == pytest.approx(result.objective - outer)
    assert result.objective - outer == pytest.approx(np.sqrt(2), rel=1e-3)


def test_the_border_of_a_tagged_region_stays():
    mesh = crossed()
    core = dolfinx.mesh.locate_entities(mesh, 2, lambda x: np.abs(x[:2]).max(axis=0) < HALF / 2 + 1e-9)
    area = 1 * dx(mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, core, 1))(1)
    assert solve(ShapeProblem(objective=1 * ds(mesh) + area, moving=ds, keep=1 * dx(mesh))).success
    assert integrate(area) == pytest.approx(HALF**2, rel=1e-12)


def test_sensors_stay_where_they_are():
    points, mesh = np.array([[0.05, 0.02], [0.3, -0.1]]), crossed(12)
    sensors = PointObservations(points, (1 - (points**2).sum(axis=1)) / 4)
    problem = torsion(mesh, observations=sensors)
    result = solve(problem)
    assert result.success
    misfit = ((sensors.read(problem.state) - sensors.values) ** 2).sum() / 2
    assert result.objective - integrate(problem.objective) == pytest.approx(misfit, rel=1e-6)


@pytest.mark.usual_paths
def test_the_check_passes_in_microns_and_moves_nothing():
    problem = torsion(mesh := crossed(4, 1e-6))
    before = mesh.geometry.x.copy()
    assert check_derivatives(problem).passed
    assert np.array_equal(mesh.geometry.x, before)


def test_edits_between_solves_take_effect():
    problem = torsion(mesh := crossed())
    first = solve(problem)
    mesh.geometry.x[:] *= 2
    assert solve(problem).objective == pytest.approx(16 * first.objective, rel=1e-5)
    assert WORLD.allreduce(np.abs(problem.displacement.x.array).max(initial=0), max) < 0.01
    problem.moving = np.array([], dtype=np.int32)
    with pytest.raises(InputError, match="selects no facet"):
        solve(problem)
    problem.moving = ds
    assert solve(problem).objective == pytest.approx(16 * STIFFEST, rel=0.01)


def test_an_error_in_the_callback_leaves_the_mesh_of_the_last_iterate():
    problem, seen = torsion(mesh := crossed()), []

    def callback(row):
        seen.append(mesh.geometry.x.copy())
        return 1 / (row.iteration - 1) > 1

    with pytest.raises(InputError, match="callback"):
        solve(problem, callback=callback)
    assert np.array_equal(mesh.geometry.x, seen[1])


def curved_sliding(mesh):
    top = facets(mesh, lambda x: x[1] > HALF - 1e-9)
    others = {"sliding": facets(mesh, lambda x: x[1] < 1e-9 - HALF), "moving": top}
    mesh.geometry.x[:, 1] += 0.2 * mesh.geometry.x[:, 0] ** 2
    return others


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda mesh: {"moving": dx}, "must be a measure of this mesh's facets"),
        (lambda mesh: {"moving": dS}, "ds or dS with a tag"),
        (lambda mesh: {"moving": ds(3)}, "has no subdomain_data"),
        (lambda mesh: {"moving": "obstacle"}, "or an array of facet indices, not str"),
        (lambda mesh: {"moving": np.array([10**6])}, "no facet of the mesh"),
        (lambda mesh: {"sliding": ds}, "share a facet"),
        (curved_sliding, "it is curved or has more"),
        (lambda mesh: {"keep": lambda u: u * dx}, r"keep\[0\] contains a state"),
        (lambda mesh: {"keep": integral(1 * dx(mesh)) ** 2}, "is a function of integrals"),
        (lambda mesh: {"keep": [*moments(mesh)[:2], 2 * dx(mesh)]}, r"keep\[2\] does not change .* those before it"),
        (lambda mesh: {"state": None}, "a residual and a state together"),
        (lambda mesh: {"observations": PointObservations([[HALF, 0.1]], [0.0])}, "a sensor lies in a cell at the"),
    ],
)
def test_bad_input_is_named(changes, words):
    mesh = crossed(4)
    with pytest.raises(InputError, match=words):
        torsion(mesh, **changes(mesh))


def test_what_cannot_work_is_refused():
    with pytest.raises(InputError, match="not a curve or a surface"):
        ShapeProblem(objective=ufl.SpatialCoordinate(box_mesh(4, [0], [1]))[0] * dx, moving=ds)
    problem = torsion(crossed(4))
    for options in ({"paper": True}, {"step": "full"}, {"feedback": "on"}):
        with pytest.raises(InputError, match="a shape needs the split step"):
            solve(problem, **options)
    with pytest.raises(InputError, match="not estimated for a shape"):
        estimate_threshold(problem)
    with pytest.raises(InputError, match="cannot carry a shape"):
        solve(problem, start=torsion(crossed(2)))
    problem.state = fem.Function(fem.functionspace(crossed(2), ("Lagrange", 1)))
    with pytest.raises(InputError, match="another mesh"):
        solve(problem)
