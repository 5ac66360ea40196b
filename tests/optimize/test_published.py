"""The known answers, with default options, and the cost of reaching them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import INVERSE_POISSON, assert_minimum, built_in, extremes, integrate

from pdeopt_fletcher import ControlProblem, solve

pytestmark = pytest.mark.ranks


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("name", "parameters", "sizes", "optimum", "most"),
    [
        ("burgers", {}, (1024, 511), 0, 8),
        ("inverse-poisson", {}, (2050, 961), INVERSE_POISSON, 14),
        ("poisson-boltzmann", {"cells": 32}, (2050, 961), 11.611841429, 14),
        ("poisson-boltzmann", {}, (20002, 9801), 10.976031233, 14),
    ],
)
def test_the_problems_of_the_paper(name, parameters, sizes, optimum, most):
    result = solve(built_in(name, **parameters))
    assert result.success
    assert result.objective == pytest.approx(optimum, rel=1e-8, abs=1e-12 * (optimum == 0))
    assert (result.variables, result.constraints) == sizes
    assert result.iterations <= most
    assert len(result.history) == result.iterations + 1


@pytest.mark.many_ranks
@pytest.mark.parametrize("name", ["burgers", "poisson-boltzmann"])
@pytest.mark.parametrize(
    "options", [{}, {"operators": "action"}, {"paper": True, "sigma": 10}, {"augmented": "direct"}], ids=str
)
def test_reruns_that_own_no_cells(name, options):
    problem = built_in(name, cells=2)
    result = solve(problem, **options)
    assert result.success
    assert result.constraints == 1
    if not options:
        assert_minimum(problem)


@pytest.mark.usual_paths
@pytest.mark.parametrize("termination", ["error", "residual"])
def test_burgers_weighted_by_its_cells_takes_the_iterations_of_the_paper(termination):
    problem = built_in("burgers", weight=512)
    result = solve(problem, paper=True, sigma=1e3, hessian="b1", eta=1e-8, termination=termination)
    assert result.success
    assert result.iterations == pytest.approx(35, abs=2)


def test_burgers_converges_at_second_order():
    errors = []
    for cells in (32, 64, 128):
        problem = built_in("burgers", cells=cells)
        assert solve(problem, tol=1e-11).success
        errors.append(np.sqrt(integrate((problem.state + ufl.SpatialCoordinate(problem.mesh)[0] ** 2) ** 2 * ufl.dx)))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.05)


@pytest.mark.parametrize(("name", "cells"), [("burgers", 512), ("inverse-poisson", 32), ("poisson-boltzmann", 32)])
def test_scaling_changes_nothing(name, cells):
    base = built_in(name, cells=cells)
    on_objective, on_residual = fem.Constant(base.mesh, 1.0), fem.Constant(base.mesh, 1.0)
    problem = ControlProblem(
        objective=on_objective * base.objective,
        residual=on_residual * base.residual,
        state=base.state,
        control=base.controls,
        bcs=base.bcs,
    )
    results = []
    for on_objective.value, on_residual.value in ((1, 1), (1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6)):
        with problem.preserved():
            results.append(result := solve(problem))
        assert result.success
        assert result.objective / on_objective.value == pytest.approx(results[0].objective, rel=1e-4, abs=0)
        assert result.iterations == results[0].iterations
        assert abs(result.counts.state_solves - results[0].counts.state_solves) <= 2


@pytest.mark.parametrize(
    ("name", "cells", "bounds", "optimum"),
    [
        ("inverse-poisson", 32, (0.5, None), 1.880219e-4),
        ("inverse-poisson", 64, (0.5, None), 1.886996e-4),
        ("poisson-boltzmann", 32, (0, 100), 13.321084),
    ],
)
def test_the_bounded_problems(name, cells, bounds, optimum):
    problem = built_in(name, cells=cells)
    problem.bounds = bounds
    result = solve(problem)
    assert result.success
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.iterations <= 10
    low, high = extremes(problem.controls[0])
    assert low == bounds[0] if bounds[1] is None else high == bounds[1]


@pytest.mark.parametrize(
    ("name", "optimum", "tolerance"),
    [
        ("advection-diffusion", 0.02899012, 1e-6),
        ("stokes", 0.0052941, 1e-5),
        ("control-bounds", 46201 / 45 - np.pi / 24, 1e-7),
    ],
)
def test_problems_published_elsewhere_need_one_factorisation(name, optimum, tolerance):
    result = solve(built_in(name))
    assert result.success
    assert result.objective == pytest.approx(optimum, rel=tolerance)
    assert result.counts.factorizations == 1


def test_the_mother_problem_converges_at_first_order():
    errors = []
    for cells in (16, 32, 64):
        problem = built_in("poisson", cells=cells)
        assert solve(problem).success
        x = ufl.SpatialCoordinate(problem.mesh)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) / (1 + 4e-6 * np.pi**4)
        errors.append(np.sqrt(integrate((problem.controls[0] - exact) ** 2 * ufl.dx)))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 1, atol=0.15)


def test_the_bounded_control_is_the_known_one():
    problem = built_in("control-bounds")
    solve(problem)
    x = ufl.SpatialCoordinate(problem.mesh)
    exact = ufl.min_value(ufl.max_value(12 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) - 1 / 3, 0), 1)
    assert np.sqrt(integrate((problem.controls[0] - exact) ** 2 * ufl.dx)) < 5e-3
    assert extremes(problem.state) == pytest.approx((1, 1), abs=1e-3)
    assert extremes(problem.controls[0]) == (0, 1)


@pytest.mark.parametrize(("name", "parameters"), [("boundary-control", {}), ("semilinear-3d", {"cells": 6})])
def test_our_own_problems(name, parameters):
    problem = built_in(name, **parameters)
    assert solve(problem).success
    assert_minimum(problem)


def test_work_is_independent_of_the_mesh():
    meshes = [{"cells": 64}, {"cells": 64, "grading": 3.0}, {"cells": 200}]
    results = [solve(built_in("poisson-boltzmann", **mesh)) for mesh in meshes]
    solves = [result.counts.state_solves for result in results]
    assert max(solves) <= min(250, 1.25 * min(solves))
    assert all(result.success and result.counts.factorizations <= 12 for result in results)
    # The error must be within the default tolerance, and no larger than the solver reports.
    assert results[-1].objective == pytest.approx(11.1126504374, rel=min(1e-8, 1.1 * results[-1].optimality))


def test_multigrid_reaches_the_same_optimum_with_few_hierarchies():
    direct, multigrid = (solve(built_in("semilinear-3d", cells=12), state_solver=s) for s in ("direct", "multigrid"))
    assert multigrid.success
    assert multigrid.objective == pytest.approx(direct.objective, rel=1e-8)
    assert multigrid.iterations <= direct.iterations + 1
    assert multigrid.counts.factorizations <= 2
