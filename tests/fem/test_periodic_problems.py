"""Solving, writing and resuming on periodic meshes."""

import re
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, exterior_facet_indices
from mpi4py import MPI
from support import ROOT, WORLD, integrate, take_fast_paths

from pdeopt_fletcher import (
    ControlProblem,
    InputError,
    PointObservations,
    TransientProblem,
    boundary_dofs,
    box_mesh,
    check_derivatives,
    load_field,
    solve,
    solve_state,
)
from pdeopt_fletcher.fem.output.nodal import NodalField
from pdeopt_fletcher.fem.output.portable import export_fields, restore_fields
from pdeopt_fletcher.fem.output.vtk import write_vtk_sequence

pytestmark = [pytest.mark.ranks, pytest.mark.many_solves]
DECAY, ALPHA = 1 + 8 * np.pi**2, 1e-4


def wave(x):
    """An eigenfunction of the Laplacian that meets neither Dirichlet's nor Neumann's condition."""
    return np.sin(2 * np.pi * (x[0] + x[1]) + 1)


def torus(cells, comm=WORLD):
    """Tracking that wave with −Δu + u = z."""
    mesh = box_mesh(cells, [0, 0], [1, 1], periodic=True, comm=comm)
    V = fem.functionspace(mesh, ("P", 2))
    (u, z, target), v, mass = (fem.Function(V) for _ in range(3)), ufl.TestFunction(V), fem.Constant(mesh, 1.0)
    target.interpolate(wave)
    objective = ((u - target) ** 2 + ALPHA * z**2) * ufl.dx
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (mass * u - z) * v) * ufl.dx
    problem = ControlProblem(objective=objective, residual=residual, state=u, control=z)
    return SimpleNamespace(**locals())


@pytest.mark.many_ranks
def test_the_manual_homogenises_a_laminate_at_second_order():
    page = (ROOT / "docs/meshes.md").read_text(encoding="utf-8").partition("## Periodic meshes")[2]
    pinned, with_mean = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    errors = []
    for cells in (16, 32, 64):
        exec(pinned.replace("box_mesh(32,", f"box_mesh({cells},"), names := {})
        errors.append(np.array(names["A"]) - [(3**0.5 + 2) / 2, (3**0.5 - 2) / 2])
    np.testing.assert_allclose(errors, np.outer([9.0e-3, 2.3e-3, 5.8e-4], [1, 1]), rtol=0.02)
    u = names["u"]
    before, u.x.array[:] = u.x.array.copy(), 0
    with pytest.raises(InputError, match="singular"):
        solve_state(residual=names["F"], state=u)
    u.x.array[:] = 0
    exec(with_mean, names)
    assert np.ptp(u.x.array - before) < 1e-7
    assert abs(integrate(u * ufl.dx)) < 1e-9


@pytest.mark.parametrize("paths", [None, "factors", "multigrid"])
def test_the_optimum_is_the_analytic_one(monkeypatch, paths):
    if paths:
        take_fast_paths(monkeypatch, paths)
    p = torus(12)
    result = solve(p.problem)
    assert result.success
    gain = 1 / (1 + ALPHA * DECAY**2)
    assert result.objective == pytest.approx((1 - gain) / 2, rel=5e-3)
    points = np.array([[0, 0.3], [1, 0.3], [0.4, 0], [0.4, 1], [0, 0], [1, 1]])
    readings = PointObservations(points, 0).read(p.u)
    np.testing.assert_allclose(readings, gain * wave(points.T), atol=0.01)
    np.testing.assert_allclose(readings[::2], readings[1::2], atol=1e-12)


@pytest.mark.parametrize(("solver", "cells"), [("direct", 16), ("multigrid", 16), ("multigrid", 6)])
def test_a_channel_has_the_flow_of_poiseuille(solver, cells):
    mesh = box_mesh(cells, [0, 0], [2, 1], periodic=[True, False])
    V, Q = fem.functionspace(mesh, ("P", 2, (2,))), fem.functionspace(mesh, ("P", 1))
    u, p, force, y = fem.Function(V), fem.Function(Q), fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[1]
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    centre = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 0.5))
    problem = ControlProblem(
        objective=(u[0] - y * (1 - y)) ** 2 * ufl.dx,
        residual=(ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - force * v[0]) * ufl.dx,
        state=[u, p],
        control=force,
        bcs=[fem.dirichletbc(np.zeros(2), boundary_dofs(V), V), fem.dirichletbc(0.0, centre, Q)],
    )
    assert solve(problem, state_solver=solver).success
    assert force.value == pytest.approx(2, rel=1e-5)


def test_derivatives_and_a_start_from_a_coarser_mesh():
    coarse, fine = torus(6), torus(9)
    assert check_derivatives(coarse.problem).passed
    best = solve(coarse.problem).objective
    assert solve(fine.problem, start=coarse.problem, max_iterations=0).objective == pytest.approx(best, rel=0.1)


@pytest.mark.usual_paths
def test_a_free_constant_is_reported():
    p = torus(4)
    p.mass.value, p.z.x.array[:] = 0, 1
    with pytest.raises(InputError, match="is singular"):
        solve_state(residual=p.residual, state=p.u)


@pytest.mark.many_ranks
def test_a_checkpoint_of_one_rank_resumes_on_all(shared_path):
    if WORLD.rank == 0:
        solve(torus(5, MPI.COMM_SELF).problem, max_iterations=1, checkpoint=shared_path / "run")
    WORLD.Barrier()
    resumed = solve(torus(5).problem, resume=shared_path / "run")
    assert resumed.success
    assert resumed.objective == pytest.approx(solve(torus(5).problem).objective, rel=1e-7)


@pytest.mark.parametrize("element", [("P", 3), ("N1curl", 2)], ids=str)
def test_oriented_dofs_are_stored_whatever_the_partition(element):
    meshes = (box_mesh(3, [0] * 3, [1] * 3, periodic=True, comm=comm) for comm in (MPI.COMM_SELF, WORLD))
    alone, shared = (fem.Function(fem.functionspace(mesh, element)) for mesh in meshes)
    for each in (alone, shared):
        each.interpolate(lambda x, each=each: np.cos(2 * np.pi * x[::-1] + 1)[: each.function_space.value_size])
    right, records = shared.x.array.copy(), export_fields([alone])
    restore_fields([shared], lambda: [records])
    np.testing.assert_allclose(shared.x.array, right, atol=1e-12)


@pytest.mark.many_ranks
def test_a_wave_is_carried_through_the_seam():
    mesh = box_mesh(16, [0], [1], periodic=True)
    V = fem.functionspace(mesh, ("DG", 2))
    (u, old, z), v = (fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    mean, step, x = (u + old) / 2, fem.Constant(mesh, 1.0), ufl.SpatialCoordinate(mesh)[0]
    upwind = ufl.avg(mean) * ufl.FacetNormal(mesh)("+")[0] + ufl.jump(mean) / 2
    problem = TransientProblem(
        residual=((u - old) * v - step * mean * v.dx(0)) * ufl.dx + step * upwind * ufl.jump(v) * ufl.dS,
        final_objective=((u - ufl.sin(2 * np.pi * x)) ** 2 + 0.01 * z**2) * ufl.dx,
        state=u,
        previous=old,
        initial=z,
        control=z,
        times=np.linspace(0, 0.25, 11),
        step=step,
    )
    assert solve(problem).success
    np.testing.assert_allclose(1.01 * z.x.array, np.cos(2 * np.pi * V.tabulate_dof_coordinates()[:, 0]), atol=0.01)


@pytest.mark.parametrize("part", ["whole", "boundary"])
@pytest.mark.parametrize("element", [("P", 1), ("P", 3), ("DG", 1)], ids=str)
def test_no_written_cell_spans_the_box(shared_path, element, part):
    mesh = box_mesh(4, [0] * 3, [1] * 3, periodic=[True, True, False])
    if part == "boundary":
        mesh.topology.create_connectivity(2, 3)
        mesh = create_submesh(mesh, 2, exterior_facet_indices(mesh.topology))[0]
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(wave)
    write_vtk_sequence(shared_path / "u.pvd", [(0, NodalField.of(function))], "u")
    piece = ElementTree.parse(shared_path / f"u_p{WORLD.rank}_000000.vtu")
    points, cells, values = (
        np.array((piece.find(path).text or "").split(), float)
        for path in (".//Points/DataArray", ".//*[@Name='connectivity']", ".//*[@Name='u']")
    )
    points, cells = points.reshape(-1, 3), cells.astype(int).reshape(-1, function.function_space.dofmap.list.shape[1])
    np.testing.assert_allclose(np.ptp(points[cells], axis=1).max(axis=1), 0.25)
    np.testing.assert_allclose(values, wave(points.T), atol=1e-11)


@pytest.mark.parametrize("family", ["P", "DG"])
def test_loaded_values_meet_halfway_on_a_seam(family):
    space = fem.functionspace(box_mesh(4, [0, 0], [1, 1], periodic=[True, False]), (family, 1))
    load_field(function := fem.Function(space), [[0, 10], [2, 12]])
    x, y, _ = space.tabulate_dof_coordinates().T
    on_seam = np.isclose(np.abs(x - 0.5), 0.5) & (family == "P")
    np.testing.assert_allclose(function.x.array, np.where(on_seam, 1, 2 * x) + 10 * y, atol=1e-12)
