"""Bounds that are marked by cells, and bounds that are as good as none."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from support import WORLD, assemble_problem, square
from ufl import dx

from pdeopt_fletcher import Constraint, box_mesh, solve
from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.fem.discrete.dof_bounds import dof_bounds

pytestmark = pytest.mark.ranks


def in_the_block(x, slack=0.0):
    return (np.abs(x[:2] - 0.375) < 0.125 + slack).all(axis=0)


def marked(mesh, inside, outside, element=("DG", 0)):
    """A bound whose values on ghost cells are stale."""
    bound = fem.Function(space := fem.functionspace(mesh, element))
    cells = np.arange(mesh.topology.index_map(2).size_local)
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1)
    rows = np.where(in_the_block(centres.T)[:, None], inside, outside)
    bound.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]] = rows[:, None]
    return bound


@pytest.mark.many_ranks
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("degree", "given"), [(1, 0), (3, 0), (2, 1)])
@pytest.mark.parametrize(("sign", "outside"), [(1, np.inf), (-1, np.inf), (1, 5.0), (-1, 1e308)])
def test_every_node_of_a_marked_cell_takes_its_bound(cell_type, degree, given, sign, outside):
    mesh = box_mesh(8, [0, 0], [1, 1], cell_type=cell_type)
    field = fem.Function(space := fem.functionspace(mesh, ("P", degree)))
    bounds = dof_bounds(marked(mesh, sign * 0.3, sign * outside, ("DG", given)), field, "u", sign * np.inf)
    expected = np.where(in_the_block(space.tabulate_dof_coordinates().T, 1e-9), 0.3, outside)
    np.testing.assert_allclose(bounds[: owned_size(space)], sign * expected[: owned_size(space)])


def test_a_huge_value_does_not_spoil_its_neighbours():
    mesh = box_mesh(8, [0, 0], [1, 1])
    bound, field = (fem.Function(fem.functionspace(mesh, ("P", degree))) for degree in (3, 1))
    for function in (bound, field):
        function.interpolate(lambda x: np.where(in_the_block(x, 1e-9), 0.3, 1e30))
    owned = owned_size(field.function_space)
    np.testing.assert_allclose(dof_bounds(bound, field, "u", np.inf)[:owned], field.x.array[:owned])


@pytest.mark.many_ranks
def test_one_part_of_a_mixed_field_by_cells():
    mesh = box_mesh(8, [0, 0], [1, 1])
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    field = fem.Function(space := fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    bounds = dof_bounds(marked(mesh, [np.inf, 1, 2], np.inf, ("DG", 0, (3,))), field, "w", np.inf)[: owned_size(space)]
    assert [WORLD.allreduce((bounds == value).sum()) for value in (1, 2)] == [5 * 5, 3 * 3]


@pytest.mark.parametrize("kind", ["bounds", "state_bounds"])
def test_a_solve_with_marked_cells_is_that_with_their_nodes(kind):
    p, values = square(), []
    nodal = fem.Function(p.V)
    nodal.interpolate(lambda x: np.where(in_the_block(x, 1e-9), 0.1, np.inf))
    for bound in (marked(p.mesh, 0.1, np.inf), nodal, None):
        values.append(solve(assemble_problem(p, **{kind: (None, bound)})).objective)
    assert values[0] == pytest.approx(values[1], rel=1e-7) and values[0] > 1.05 * values[2]


def test_a_state_can_be_held_where_it_starts():
    p = square()
    held = marked(p.mesh, 0, -np.inf), marked(p.mesh, 0, np.inf)
    assert solve(assemble_problem(p, state_bounds=held)).success
    inside = in_the_block(p.V.tabulate_dof_coordinates().T, 1e-9)
    assert np.abs(p.u.x.array[inside]).max(initial=0) < 1e-8


@pytest.mark.parametrize("huge", [1e20, 1e200, np.finfo(float).max, np.inf])
def test_a_huge_bound_is_none(huge):
    def optimum(**limits):
        p.u.x.array[:] = p.z.x.array[:] = 0
        result = solve(assemble_problem(p, **limits))
        assert result.success
        return result.objective

    p = square()
    assert optimum(state_bounds=(-huge, 0.3), bounds=(-huge, huge)) == pytest.approx(optimum(state_bounds=(None, 0.3)))
    limits = [Constraint(p.u * dx, lower=0.1, upper=huge), Constraint(p.z**2 * dx, upper=huge)]
    assert optimum(constraints=limits) == pytest.approx(optimum(constraints=Constraint(p.u * dx, lower=0.1)))
    assert optimum(constraints=limits[1]) == pytest.approx(optimum())


@pytest.mark.parametrize("kind", ["bounds", "state_bounds", "constraints", "alone"])
def test_a_large_bound_in_physical_units_holds(kind):
    """Densities of carriers, in 1/m³, are those of a problem in other units."""

    def optimum(unit):
        p = square()
        p.target.x.array[:] *= unit
        limits = {
            "bounds": (-1e300, 5 * unit),
            "state_bounds": (None, 0.3 * unit),
            "constraints": Constraint(p.u * dx, upper=-0.05 * unit, lower=-1e300),
        }
        if kind == "alone":  # nothing else keeps the objective from falling for ever
            limits[kind] = {"objective": -p.u * dx, "bounds": (0, unit)}
        result = solve(assemble_problem(p, **(limits[kind] if kind == "alone" else {kind: limits[kind]})))
        assert result.success
        return result.objective / unit ** (1 if kind == "alone" else 2)

    assert optimum(1e24) == pytest.approx(optimum(1), rel=1e-6)


@pytest.mark.parametrize("huge", [1e20, 1e30])
def test_huge_bounds_cost_nothing_where_the_objective_is_linear(huge):
    def solved(bound):
        p = square()
        problem = assemble_problem(p, objective=-p.u * dx, bounds=(-bound, bound))
        problem.constraints = Constraint(p.z**2 * dx, lower=-bound, upper=1)
        return solve(problem), problem

    (result, problem), (plain, _) = solved(huge), solved(np.inf)
    assert result.success and result.counts == plain.counts and not problem.bound_multipliers[0].x.array.any()
