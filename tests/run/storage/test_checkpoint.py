from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import INVERSE_POISSON, ROOT, WORLD, assemble_problem, built_in, integrate, square

from pdeopt_fletcher import Constraint, ControlProblem, InputError, Status, box_mesh, solve
from pdeopt_fletcher.core.model import VARIABLES, define_layouts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.run.storage.checkpoint import Checkpoints

pytestmark = pytest.mark.ranks


@pytest.mark.usual_paths
@pytest.mark.parametrize(("stop", "outcome"), [(1, "rejected"), (3, "accepted")])
def test_resuming_follows_the_same_path(shared_path, stop, outcome):
    path = shared_path / "run.checkpoint"
    whole = solve(built_in("inverse-poisson"))
    part = solve(built_in("inverse-poisson"), max_iterations=stop, checkpoint=path)
    assert part.history[-1].outcome == outcome
    rest = solve(built_in("inverse-poisson"), checkpoint=path, resume=True)
    assert rest.success
    assert [row.objective for row in rest.history] == pytest.approx([row.objective for row in whole.history], rel=1e-8)
    assert whole.counts.state_solves <= rest.counts.state_solves < whole.counts.state_solves + 15


@pytest.mark.parametrize("options", [{}, {"paper": True, "sigma": 0.1}], ids=str)
def test_resuming_from_an_infeasible_iterate(shared_path, options):
    path = shared_path / "run.checkpoint"
    whole = solve(built_in("poisson-boltzmann", cells=16), **options)
    assert (
        solve(built_in("poisson-boltzmann", cells=16), max_iterations=2, checkpoint=path, **options).infeasibility
        > 0.01
    )
    rest = solve(built_in("poisson-boltzmann", cells=16), resume=path, **options)
    assert rest.objective == pytest.approx(whole.objective, rel=1e-8)
    assert abs(rest.iterations - whole.iterations) <= 0.2 * whole.iterations


def test_the_time_limit_leaves_the_iterate_and_a_checkpoint(shared_path):
    problem = built_in("inverse-poisson")
    result = solve(problem, time_limit=0, output=shared_path)
    assert result.status is Status.TIME_LIMIT
    assert integrate(problem.objective) == pytest.approx(result.objective)
    assert solve(built_in("inverse-poisson"), resume=shared_path).objective == pytest.approx(INVERSE_POISSON)


@pytest.mark.parametrize("change", [{"cells": 9}, {"alpha": 2e-4}, {"grading": 1.1}, "bounds", "problem"], ids=str)
def test_a_checkpoint_of_another_problem_is_refused(shared_path, change):
    path = shared_path / "run.checkpoint"
    solve(built_in("poisson-boltzmann", cells=8), checkpoint=path)
    name = "inverse-poisson" if change == "problem" else "poisson-boltzmann"
    other = built_in(name, **({"cells": 8} | (change if isinstance(change, dict) else {})))
    other.bounds = (0, None) if change == "bounds" else None
    with pytest.raises(InputError, match="another problem"):
        solve(other, resume=path)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[:-8], "truncated"),
        (lambda data: data[:40], "truncated"),
        (lambda data: b"", "not a checkpoint"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "damaged"),
        (lambda data: data.replace(b'"radius": ', b'"radiux": '), "damaged"),
        (lambda data: data[:8] + np.uint64(99).tobytes() + data[16:], "format 99"),
    ],
)
def test_a_damaged_checkpoint_is_refused(shared_path, damage, words):
    path = shared_path / "run.checkpoint"
    solve(built_in("burgers", cells=8), checkpoint=path)
    if WORLD.rank == 0:
        path.write_bytes(damage(path.read_bytes()))
    WORLD.Barrier()
    with pytest.raises(InputError, match=words):
        solve(built_in("burgers", cells=8), resume=path)


@pytest.mark.many_ranks
def test_format_1_still_opens():
    """The file holds two iterations on two ranks. It must never be written again."""
    result = solve(built_in("poisson-boltzmann", cells=4), resume=ROOT / "tests/run/storage/format_1.bin")
    assert result.success
    assert result.objective == pytest.approx(solve(built_in("poisson-boltzmann", cells=4)).objective)
    assert [row.iteration for row in result.history] == list(range(result.iterations + 1))


@pytest.mark.parametrize(
    ("file", "name", "cells", "saved"),
    [("format_1_closed_loop", "poisson-boltzmann", 4, 2), ("format_2", "cantilever", 3, 4)],
)
def test_checkpoints_of_the_second_release_resume(file, name, cells, saved):
    """They hold a closed loop's mode, and a barrier's slacks. They must never be written again."""
    path = ROOT / f"tests/run/storage/{file}.bin"
    assert solve(built_in(name, cells=cells), resume=path, max_iterations=saved).iterations == saved
    result = solve(built_in(name, cells=cells), resume=path)
    assert result.success and result.iterations > saved
    assert result.objective == pytest.approx(solve(built_in(name, cells=cells)).objective, rel=1e-5)


def corrected(kind, alpha=1e-2):
    """On quadrilaterals the quadrature has changed. With two components, one acts on the boundary alone."""
    mesh = box_mesh(3, [0, 0], [1, 1], cell_type="quadrilateral" if kind == "quadrilaterals" else "triangle")
    V = fem.functionspace(mesh, ("P", 1))
    u, v, weight = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, alpha)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.exp(u) * v) * ufl.dx
    J = ufl.cosh(u - 4 * ufl.SpatialCoordinate(mesh)[0]) * ufl.dx
    if kind == "quadrilaterals":
        z = fem.Function(V)
        F, J = F - z * v * ufl.dx, J + weight * z**2 * ufl.dx
    else:
        z = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))))
        F -= z[0] * v * ufl.dx + z[1] * v * ufl.ds
        J += weight * z[0] ** 2 * ufl.dx + weight * z[1] ** 2 * ufl.ds
    return ControlProblem(objective=J, residual=F, state=u, control=z, bounds=(-50, 50))


@pytest.mark.parametrize("kind", ["quadrilaterals", "components"])
def test_released_checkpoints_open_where_the_discretisation_has_been_corrected(kind):
    """The first release wrote the files after three iterations. They must never be written again."""
    path = ROOT / f"tests/run/storage/format_1_{kind}.bin"
    result = solve(corrected(kind), resume=path, max_iterations=3)
    assert result.iterations == 3
    assert result.objective < 0.5 * result.history[0].objective
    with pytest.raises(InputError, match="another problem"):
        solve(corrected(kind, alpha=1.001e-2), resume=path)


@contextmanager
def checkpoints_of(problem):
    structure = problem.structure()
    with Workspace(WORLD) as workspace:
        define_layouts(workspace, structure)
        x = workspace.vector(VARIABLES)
        x.array[:] = structure.start
        yield Checkpoints(workspace, problem, structure), x


@pytest.mark.many_ranks
def test_further_vectors_come_back_exactly(shared_path):
    path, random = shared_path / "run.checkpoint", np.random.default_rng(WORLD.rank)
    problem = built_in("stokes-topology", cells=3)
    with checkpoints_of(problem) as (checkpoints, x):
        size = x.getLocalSize()
        extras = [random.normal(size=size) * 10.0 ** random.integers(-320, 300, size)]
        extras += [np.full(size, value) for value in (0.1, 5e-324, np.finfo(float).max, -np.inf)]
        checkpoints.write(path, x, {"step": 1}, extras)
        np.testing.assert_array_equal(problem.structure().start, x.array_r)
        saved, state, restored = checkpoints.read(path)
        assert (path.read_bytes()[8], state) == (2, {"step": 1})
        np.testing.assert_array_equal([saved, *restored], [x.array_r, *extras])
        checkpoints.write(path, x, {})
        assert (path.read_bytes()[8], checkpoints.read(path)[2]) == (1, [])


@pytest.mark.parametrize("change", ["side", "form", "count", "state_bounds"])
def test_the_fingerprint_covers_limits(shared_path, change):
    path, p = shared_path / "run.checkpoint", square(3)
    p.u.x.array[:], p.z.x.array[:] = 1, 2
    problem = assemble_problem(p, constraints=[Constraint(p.u * ufl.dx, upper=1)])
    with checkpoints_of(problem) as (checkpoints, x):
        checkpoints.write(path, x, {})
        checkpoints.read(path)
    if change == "state_bounds":
        problem.state_bounds = (None, 5)
    else:
        others = {"side": [Constraint(p.u * ufl.dx, lower=1)], "form": [Constraint(p.z * ufl.dx, upper=1)], "count": []}
        problem.constraints = others[change]
    with checkpoints_of(problem) as (checkpoints, _), pytest.raises(InputError, match="another problem"):
        checkpoints.read(path)


def test_a_limit_that_cancels_to_round_off_still_matches(shared_path):
    path, p = shared_path / "run.checkpoint", square(4)
    p.z.interpolate(lambda x: 0.7 * (x[0] - 0.5))
    for degree in (2, 5):  # both are exact, and they round differently
        problem = assemble_problem(p, constraints=[Constraint(p.z * ufl.dx(degree=degree), lower=0, upper=0)])
        with problem.preserved(), checkpoints_of(problem) as (checkpoints, x):
            if degree == 2:
                checkpoints.write(path, x, {})
            np.testing.assert_array_equal(checkpoints.read(path)[0], x.array_r)


def test_a_released_checkpoint_opens_where_the_bounds_have_been_corrected(shared_path):
    def problem(alpha=1e-4, low=0.2, huge=1e300):
        p = square(4)
        p.alpha.value, cap = alpha, fem.Function(fem.functionspace(p.mesh, ("DG", 0)))
        cap.interpolate(lambda x: np.where(x[0] < 0.5, low, 0.4))
        return assemble_problem(p, state_bounds=(None, cap), bounds=(-huge, huge))

    path = ROOT / "tests/run/storage/format_2_bounds.bin"
    resumed, fresh = solve(problem(), resume=path), solve(problem(huge=np.inf), checkpoint=shared_path / "new")
    assert resumed.success and resumed.objective == pytest.approx(fresh.objective, rel=1e-6)
    assert resumed.history[1].objective != pytest.approx(fresh.history[1].objective)
    for other, source in ((problem(alpha=1e-3), path), (problem(low=0.1, huge=np.inf), shared_path / "new")):
        with pytest.raises(InputError, match="another problem"):
            solve(other, resume=source)


@pytest.mark.parametrize("kind", ["state_bounds", "constraints"])
def test_resuming_where_a_far_bound_has_come_to_count(shared_path, kind):
    def problem():
        p = square()
        p.target.x.array[:] *= 1e24
        limits = {"state_bounds": (None, 3e23), "constraints": Constraint(p.u * ufl.dx, upper=5e22, lower=1e22)}
        return assemble_problem(p, **{kind: limits[kind]})

    solve(problem(), checkpoint=shared_path / "file", max_iterations=3)
    resumed = solve(problem(), resume=shared_path / "file")
    assert resumed.success and resumed.objective == pytest.approx(solve(problem()).objective, rel=1e-6)
