"""Checkpoints on a submesh, whose cells have no index in the input mesh."""

import numpy as np
import pytest
from basix.ufl import element, mixed_element, real_element
from dolfinx import fem, mesh
from mpi4py import MPI
from support import WORLD
from ufl import TestFunction as Weight
from ufl import dx, grad, inner

from pdeopt_fletcher import ControlProblem, InputError, box_mesh, solve
from pdeopt_fletcher.fem.output.portable import export_fields, restore_fields

pytestmark = pytest.mark.ranks


def half(comm):
    whole = box_mesh(6, [0, 0], [1, 1], comm=comm)
    return mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.51))[0]


def shell(comm, cell_type=None):
    whole = box_mesh(3, [0, 0, 0], [1, 1, 1], cell_type=cell_type, comm=comm)
    whole.topology.create_connectivity(2, 3)
    return mesh.create_submesh(whole, 2, mesh.exterior_facet_indices(whole.topology))[0]


def heating(domain):
    V = fem.functionspace(domain, ("P", 1))
    u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), Weight(V)
    target.interpolate(lambda x: x[0] + np.sin(3 * x[1]))
    residual = (inner(grad(u), grad(v)) + (u + u**3 - z) * v) * dx
    return ControlProblem(objective=((u - target) ** 2 + 1e-2 * z**2) * dx, residual=residual, state=u, control=z)


def filled(domain, kind):
    function = fem.Function(fem.functionspace(domain, kind))
    if kind.is_real:
        function.x.array[:] = [3, 4]
    for k, part in enumerate([] if kind.is_real else function.split() if kind.is_mixed else [function]):
        sizes = 1 + k + np.arange(part.function_space.value_size)
        part.interpolate(lambda x, sizes=sizes: np.outer(sizes, np.ones(x.shape[1])) + x[0] + 2 * x[1] + 5 * x[2])
    function.x.scatter_forward()
    return function


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (half, mixed_element([element("P", "triangle", 3, shape=(2,)), element("DG", "triangle", 1)])),
        (half, element("RT", "triangle", 2)),
        (half, real_element("triangle", (2,))),
        (shell, mixed_element([element("P", "triangle", 3, shape=(3,)), element("DG", "triangle", 0)])),
        (lambda comm: shell(comm, "hexahedron"), element("DG", "quadrilateral", 2)),
    ],
)
def test_values_pass_from_one_rank_to_many(make, kind):
    records = export_fields([filled(make(MPI.COMM_SELF), kind)])
    expected = filled(make(WORLD), kind)
    restored = fem.Function(expected.function_space)
    restore_fields([restored], lambda: [records])
    np.testing.assert_allclose(restored.x.array, expected.x.array, atol=1e-12)


@pytest.mark.parametrize("make", [half, shell])
def test_a_serial_run_resumes_on_all_ranks(shared_path, make):
    if WORLD.rank == 0:
        solve(heating(make(MPI.COMM_SELF)), output=shared_path, max_iterations=2)
    WORLD.Barrier()
    rest, whole = solve(heating(make(WORLD)), output=shared_path, resume=True), solve(heating(make(WORLD)))
    assert rest.success
    assert [row.objective for row in rest.history[:3]] == pytest.approx(
        [row.objective for row in whole.history[:3]], rel=0.1
    )
    assert rest.objective == pytest.approx(whole.objective, rel=1e-8)


def test_a_numbering_that_depends_on_the_rank_count_is_named(shared_path):
    def refined(comm):
        coarse = box_mesh(4, [0, 0], [1, 1], comm=comm)
        coarse.topology.create_entities(1)
        return mesh.refine(coarse)[0]

    if WORLD.rank == 0:
        solve(heating(refined(MPI.COMM_SELF)), checkpoint=shared_path / "saved")
    WORLD.Barrier()
    if WORLD.size == 1:
        assert solve(heating(refined(WORLD)), resume=shared_path / "saved").success
    else:
        with pytest.raises(InputError, match=r"must be resumed on 1 rank$"):
            solve(heating(refined(WORLD)), resume=shared_path / "saved")
