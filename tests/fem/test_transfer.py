import json

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from support import WORLD, assemble_problem, built_in, square

from pdeopt_fletcher import ControlProblem, InputError, box_mesh, solve
from pdeopt_fletcher.fem.transfer import take_start

pytestmark = pytest.mark.ranks


def holding(states, controls):
    """Only the values are transferred, so no form need be compiled."""
    problem = object.__new__(ControlProblem)
    problem.state, problem.controls = states, controls
    return problem


def fields(mesh, side, offset):
    """Functions of several kinds that hold offset + something that each space represents exactly."""
    cell = mesh.basix_cell()
    scalar, vector = basix.ufl.element("P", cell, 1), basix.ufl.element("P", cell, 2, shape=(2,))
    elements = scalar, basix.ufl.mixed_element([vector, scalar]), basix.ufl.element("RT", cell, 1)
    plain, mixed, flux = (fem.Function(fem.functionspace(mesh, element)) for element in elements)
    plain.interpolate(lambda x: offset + (x[0] - 2 * x[1]) / side)
    mixed.sub(0).interpolate(lambda x: offset + (x[:2] / side) ** 2)
    mixed.sub(1).interpolate(lambda x: offset + x[1] / side)
    flux.interpolate(lambda x: offset + x[:2] / side)
    real = fem.Function(fem.functionspace(mesh, basix.ufl.real_element(cell, (2,))))
    real.x.array[:] = np.resize([offset, 2.0], real.x.array.size)
    return [plain, mixed], [flux, real, fem.Constant(mesh, [offset, 3.0])]


@pytest.mark.parametrize("side", [1, 1e-7, 1e5])
def test_every_kind_of_field_is_carried_between_unrelated_meshes(side):
    coarse, fine = (box_mesh(cells, [0, 0], [side, side]) for cells in (3, 7))
    nodes, (states, controls), wanted = fine.geometry.x.copy(), fields(fine, side, -5.0), fields(fine, side, 1.0)
    take_start(holding(states, controls), holding(*fields(coarse, side, 1.0)))
    for got, right in zip(states + controls[:2], wanted[0] + wanted[1][:2], strict=True):
        np.testing.assert_allclose(got.x.array, right.x.array, atol=1e-9 * np.abs(right.x.array).max(initial=0))
    assert controls[2].value.tolist() == [1, 3]
    assert np.array_equal(fine.geometry.x, nodes)


def test_points_outside_keep_their_values():
    given = fem.Function(fem.functionspace(box_mesh(3, [0, 0], [0.55, 1], cell_type="quadrilateral"), ("P", 1)))
    own = fem.Function(fem.functionspace(box_mesh(5, [0, 0], [1, 1]), ("P", 2)))
    given.x.array[:], own.x.array[:] = 2, 7
    take_start(holding(own, []), holding(given, []))
    np.testing.assert_allclose(own.x.array, np.where(own.function_space.tabulate_dof_coordinates()[:, 0] < 0.55, 2, 7))


def test_a_coarse_solution_saves_iterations(tmp_path):
    coarse, cold, warm = (built_in("poisson-boltzmann", cells=cells) for cells in (16, 24, 24))
    solve(coarse)
    folder = WORLD.bcast(tmp_path)
    plain, started = solve(cold), solve(warm, start=coarse, output=folder)
    assert started.success
    assert started.objective == pytest.approx(plain.objective, rel=1e-8)
    assert started.iterations < plain.iterations
    assert json.loads((folder / "summary.json").read_text())["options"]["start"] is True


def test_a_start_that_does_not_fit_is_named_and_changes_nothing():
    parts = square(4)
    problem, u = assemble_problem(parts), fem.Function(parts.V)
    u.x.array[:] = 1

    def on(mesh, *shape):
        return fem.Function(fem.functionspace(mesh, ("P", 1, shape) if shape else ("P", 1)))

    undefined = on(parts.mesh)
    undefined.x.array[:] = np.nan
    starts = {
        "ControlProblem": "coarse",
        r"2 control\(s\)": holding(u, [u, u]),
        "shape": holding(u, [on(parts.mesh, 2)]),
        "a constant": holding(u, [fem.Constant(parts.mesh, 1.0)]),
        "dimension": holding(u, [on(box_mesh(8, [0], [1]))]),
        "outside": holding(u, [on(box_mesh(3, [5, 5], [6, 6]))]),
        "not finite": holding(u, [undefined]),
    }
    if WORLD.size > 1:
        starts["same ranks"] = holding(on(box_mesh(3, [0, 0], [1, 1], comm=MPI.COMM_SELF)), [u])
    for words, start in starts.items():
        with pytest.raises(InputError, match=words):
            solve(problem, start=start)
        assert not parts.u.x.array.any()
