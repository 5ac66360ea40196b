"""What a callback edits takes effect."""

import numpy as np
import pytest
from dolfinx import fem
from staged import linear, rod
from support import WORLD, assemble_problem, curved_problem, square
from ufl import dx

from pdeopt_fletcher import Constraint, InputError, PointObservations, boundary_dofs, solve

pytestmark = pytest.mark.ranks

EDITS = {
    "a weight": lambda p, q: p.alpha.value.fill(1e-3),
    "a coefficient": lambda p, q: p.k.value.fill(2),
    "a Dirichlet value": lambda p, q: p.edge.value.fill(0.1),
    "a bound": lambda p, q: p.cap.value.fill(5),
    "a side": lambda p, q: p.side.value.fill(-0.1),
    "a side that is a number": lambda p, q: setattr(q.constraints[0], "upper", -0.1),
    "a Function": lambda p, q: p.target.x.array.fill(-0.5),
    "the sensors": lambda p, q: q.observations.append(PointObservations([[0.5, 0.5]], [1.0])),
    "the unknowns": lambda p, q: q.controls.append(p.edge) or setattr(q, "bounds", (None, p.cap)),
}


@pytest.mark.parametrize("what", EDITS)
def test_an_edit_gives_the_optimum_of_the_edited_problem(what):
    def problem_of(p):
        p.k, p.edge, p.cap, p.side = (fem.Constant(p.mesh, value) for value in (1.0, 0.0, 20.0, -0.05))
        limits = {"bounds": (None, p.cap), "constraints": Constraint(p.u * dx, upper=p.side)}
        bcs = fem.dirichletbc(p.edge, boundary_dofs(p.V), p.V)
        return assemble_problem(p, residual=p.k * p.laplace - p.z * p.v * dx, bcs=bcs, **limits)

    problem, fresh = problem_of(p := square()), problem_of(other := square())
    unedited = solve(fresh).objective
    EDITS[what](other, fresh)
    result = solve(problem, callback=lambda row: row.iteration == 2 and EDITS[what](p, problem))
    assert result.success and [row.iteration for row in result.history] == list(range(result.iterations + 1))
    assert result.objective == pytest.approx(solve(fresh).objective, rel=1e-6)
    assert result.objective != pytest.approx(unedited, rel=1e-4)


@pytest.mark.many_ranks
@pytest.mark.parametrize("when", ["at each optimum", "at each iterate"])
def test_continuation(when):
    def lower_the_weight(row):
        if when == "at each iterate" or row.optimality <= 1e-8:
            p.alpha.value = max(p.alpha.value / 10, 1e-6)

    problem = linear(p := rod())
    result = solve(problem, callback=lower_the_weight)
    assert result.success and p.alpha.value == pytest.approx(1e-6)
    assert result.objective == pytest.approx(solve(linear(p)).objective, rel=1e-7)


def test_an_edit_with_a_stop_is_no_success():
    problem = assemble_problem(p := square())
    result = solve(problem, callback=lambda row: row.optimality <= 1e-8 and not p.alpha.value.fill(1))
    assert result.status == "stopped"


def test_a_callback_that_changes_no_data_changes_no_iterate():
    def scribble(_):
        problem.state.x.array[:] = np.nan
        problem.bounds = (-1.0, 1.0)

    plain, problem = solve(curved_problem(bounds=(-1, 1))), curved_problem(bounds=(-1, 1))
    watched = solve(problem, callback=scribble)
    assert [row.objective for row in watched.history] == pytest.approx([row.objective for row in plain.history])


@pytest.mark.many_ranks
def test_a_bad_edit_is_an_error_that_leaves_the_iterate():
    def spoil(row):
        if row.iteration == 1:
            seen.append(p.z.x.array.copy())
            p.alpha.value = np.nan if WORLD.rank == 0 else 1.0

    problem, seen = assemble_problem(p := square()), []
    with pytest.raises(InputError, match="the same on all ranks" if WORLD.size > 1 else "not finite"):
        solve(problem, callback=spoil)
    assert np.array_equal(p.z.x.array, seen[0])
