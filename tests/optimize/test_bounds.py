import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assemble_problem, built_in, extremes, square

from pdeopt_fletcher import ControlProblem, InputError, box_mesh, solve

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("options", [{}, {"step": "full"}, {"paper": True, "sigma": 2.0}], ids=str)
def test_the_penalty_stays_exact_at_an_active_bound(options):
    """min (a − 2)²/2 + b²/2 with a = b ≤ ½ would end at c = 1/(2σ) if the metric did not vanish on b."""
    space = fem.functionspace(box_mesh(2, [0], [1]), ("DG", 0))
    a, b = fem.Function(space), fem.Function(space)
    objective, residual = ((a - 2) ** 2 + b**2) / 2 * ufl.dx, (a - b) * ufl.TestFunction(space) * ufl.dx
    problem = ControlProblem(objective=objective, residual=residual, state=a, control=b, bounds=(None, 0.5))
    assert solve(problem, **options).success
    assert extremes(b) == (0.5, 0.5)
    assert extremes(a) == pytest.approx((0.5, 0.5), abs=1e-8)


def test_function_bounds_hold_exactly_at_every_iterate_from_a_start_outside():
    p = square()
    lower = fem.Function(fem.functionspace(p.mesh, ("P", 2)))
    lower.interpolate(lambda x: -8 * x[0] - 0.1)
    upper = fem.Function(p.z.function_space)
    upper.interpolate(lambda x: np.where(x[0] < 0.2, -8 * x[0] - 0.1, 7 / 3))
    nodal = fem.Function(p.z.function_space)
    nodal.interpolate(lower)
    upper.x.array[:] = np.maximum(upper.x.array, nodal.x.array)
    nodal.x.scatter_forward()
    upper.x.scatter_forward()
    p.z.x.array[:] = 100
    inside = []
    result = solve(
        assemble_problem(p, bounds=(lower, upper)),
        callback=lambda _: inside.append(((nodal.x.array <= p.z.x.array) & (p.z.x.array <= upper.x.array)).all()),
    )
    assert result.success
    assert all(inside)
    assert extremes(p.z)[1] == 7 / 3


def test_equal_bounds_fix_the_control():
    problem = built_in("poisson-boltzmann", cells=8)
    problem.bounds = (3, 3)
    assert solve(problem).success
    assert extremes(problem.controls[0]) == (3, 3)


def test_a_control_with_no_cost_ends_on_its_bounds():
    p = square(control=("DG", 0))
    p.bcs, p.laplace = [], p.laplace + 10 * p.u * p.v * ufl.dx  # u = z/10 is as far as it gets
    assert solve(assemble_problem(p, objective=(p.u - 1) ** 2 * ufl.dx, bounds=(-1, 1))).success
    assert extremes(p.z) == (1, 1)


def test_each_control_has_its_own_bounds():
    p = square()
    offset = fem.Function(fem.functionspace(p.mesh, basix.ufl.real_element("triangle", ())))
    objective = p.tracking + (p.alpha * p.z**2 + (offset - 5) ** 2) / 2 * ufl.dx
    residual = p.laplace - (p.z + offset) * p.v * ufl.dx
    problem = assemble_problem(
        p, objective=objective, residual=residual, control=[p.z, offset], bounds=[(-4, None), (0, 2)]
    )
    assert solve(problem).success
    assert (extremes(p.z)[0], extremes(offset)[1]) == (-4, 2)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ((2, 1), "lower bound 2.*upper bound 1"),
        ((np.nan, 1), "NaN"),
        ((0, 1, 2), r"\(lower, upper\)"),
        (("0", 1), "a number"),
    ],
)
def test_bad_bounds(bounds, words):
    with pytest.raises(InputError, match=words):
        assemble_problem(square(), bounds=bounds)


def test_bounds_that_cross_on_one_rank_only():
    p = square()
    upper = fem.Function(p.V)
    upper.interpolate(lambda x: x[0] + x[1] - 0.05)
    with pytest.raises(InputError, match="lower bound 0"):
        assemble_problem(p, bounds=(0, upper))


def test_nodal_bounds_on_p2_come_with_a_warning(recwarn):
    assemble_problem(square(), bounds=(0, 1))
    assert not recwarn
    assemble_problem(square(control=("P", 2)), bounds=(0, 1))
    assert ["overshoot" in str(warning.message) for warning in recwarn] == [True] * (WORLD.rank == 0)


def test_iterations_with_bounds_hardly_grow_with_the_mesh():
    iterations = []
    for cells in (32, 128):
        problem = built_in("poisson-boltzmann", cells=cells)
        problem.bounds = (0, 100)
        iterations.append(solve(problem).iterations)
    assert iterations[1] <= 1.5 * iterations[0]
