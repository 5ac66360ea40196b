"""The Laplace approximation, against dense matrices and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from inverse import at, decay, groundwater, solved, source
from mpi4py import MPI
from support import WORLD, integrate
from ufl import dx, grad, inner

from pdeopt_fletcher import (
    Constraint,
    ControlProblem,
    InputError,
    MaternPrior,
    MultiExperimentProblem,
    PointObservations,
    Series,
    box_mesh,
    check_derivatives,
    posterior,
    solve,
)
from pdeopt_fletcher.linalg import moments

pytestmark = pytest.mark.ranks

DENSE = {
    "gauss-newton": ([28771.72, 7384.739, 768.5454], 70.83233, [1.018987, 1.121629], 0.4696293),
    "full": ([28773.88, 7384.949, 768.3051], 71.05406, [1.006237, 1.116696], 0.4675841),
}


@pytest.fixture(scope="module")
def wells():
    case = groundwater()
    case.result = solve(case.problem)
    return case


@pytest.mark.usual_paths
def test_the_optimum_under_a_matern_prior(wells):
    assert wells.result.objective == pytest.approx(13.99365599, rel=1e-8)
    assert wells.result.counts.state_solves <= 220
    assert integrate(wells.flux) == pytest.approx(0.5326924, rel=1e-5)
    assert check_derivatives(wells.problem).passed


@pytest.mark.parametrize("hessian", DENSE)
def test_the_answers_of_dense_matrices(wells, hessian):
    eigenvalues, information, variances, std = DENSE[hessian]
    post = posterior(wells.problem, tol=1e-7, hessian=hessian)
    assert post.eigenvalues[:3] == pytest.approx(eigenvalues, rel=1e-5)
    assert (post.eigenvalues > 1).sum() == 18
    assert np.log1p(post.eigenvalues).sum() == pytest.approx(information, rel=1e-5)
    assert at(post.variance(wells.m), (0.5, 0.25), (0.5, 0.75)) == pytest.approx(variances, rel=1e-5)
    assert post.log_evidence == pytest.approx(169.559118 + (70.83233 - information) / 2, rel=1e-6)
    rough = posterior(wells.problem, hessian=hessian)
    assert rough.counts.hessian_products <= 60
    assert rough.variance(wells.m).x.array == pytest.approx(post.variance(wells.m).x.array, rel=0.01)
    assert rough.std(wells.flux) == pytest.approx(std, rel=1e-5)


def test_samples_have_the_variance_and_the_optimum_comes_back(wells):
    post, optimum, size = posterior(wells.problem), wells.m.x.array.copy(), 1 / 300
    squares = size * sum((wells.m.x.array - optimum) ** 2 for _ in post.samples(300, seed=1))
    assert squares == pytest.approx(post.variance(wells.m).x.array, rel=0.35)
    with pytest.raises(ZeroDivisionError):
        for number in post.samples(3):
            assert WORLD.allreduce(np.abs(wells.m.x.array - optimum).sum()) > 1
            1 / (number - 1)
    assert np.array_equal(wells.m.x.array, optimum)
    assert post.std(wells.flux) > 0


def matern(comm, **changes):
    p = source(8, comm=comm)
    sensors = PointObservations([[0.3, 0.4], [0.6, 0.7], [0.8, 0.2]], [0.02, 0.03, -0.01], weights=1e5)
    prior = MaternPrior(p.z, std=2.0, length=0.5, mean=0.1)
    return p, solved(p.parts, objective=prior, observations=sensors, **changes)


@pytest.mark.many_ranks
def test_a_seed_gives_the_same_samples_on_any_number_of_ranks():
    def drawn(comm, seed):
        p, problem = matern(comm)
        return np.array([at(p.z, (0.25, 0.5), (1, 1)) for _ in posterior(problem).samples(2, seed)])

    assert drawn(WORLD, 3) == pytest.approx(drawn(MPI.COMM_SELF, 3), rel=1e-7)
    assert drawn(WORLD, 4) != pytest.approx(drawn(WORLD, 3), rel=0.01)


@pytest.mark.parametrize(("dim", "cells", "error"), [(1, 200, 1e-3), (2, 48, 0.03)])
def test_std_is_that_of_the_prior_away_from_the_boundary(dim, cells, error):
    mesh = box_mesh(cells, [0] * dim, [2e-6] * dim)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    prior = MaternPrior(z, std=3e4, length=8e-7, mean=1e5)
    assert [prior.std, prior.length] == pytest.approx([3e4, 8e-7])
    blind = PointObservations([[1e-7] * dim], [1e5], weights=1e-20)
    problem = solved({"residual": (u - z) * v * dx, "state": u, "control": z}, objective=prior, observations=blind)
    assert at(posterior(problem).variance(z), [1e-6] * dim) == pytest.approx(9e8, rel=error)


def test_the_variance_is_sampled_where_the_prior_cannot_be_inverted(monkeypatch):
    p, problem = matern(WORLD)
    exact = posterior(problem).variance(p.z).x.array
    monkeypatch.setitem(moments._MOST_FACTORISED, 2, 0)
    assert posterior(problem, tol=0.1).variance(p.z).x.array == pytest.approx(exact, rel=0.4)


def test_an_equality_is_a_condition_and_an_inequality_gets_a_warning(recwarn):
    p, problem = matern(WORLD)
    total, moment = p.z * dx, p.u * dx
    (a, b), (_, c) = posterior(problem).covariance([total, moment])
    problem.constraints = [Constraint(total, lower=1.0, upper=1.0)]
    assert solve(problem).success
    post = posterior(problem)
    assert post.std(moment) ** 2 == pytest.approx(c - b * b / a, rel=1e-6)
    assert [integrate(total) for _ in post.samples(2)] == pytest.approx([1, 1])
    assert not recwarn
    problem.constraints, problem.bounds = [], (None, 0.3)
    assert solve(problem).success
    assert posterior(problem).std(total) ** 2 == pytest.approx(a, rel=1e-6)
    assert WORLD.rank or "leaves inequalities out" in str(recwarn.pop().message)


def test_repeated_eigenvalues_of_data_on_a_whole_field(recwarn):
    p = source(24, alpha=1e-6)
    post = posterior(solved(p.parts), rank=60)
    assert post.eigenvalues[:4] == pytest.approx([2566.496, 410.6393, 410.6393, 160.4060], rel=0.04)
    assert post.std(p.u * dx) ** 2 == pytest.approx(0.9105573, rel=0.01)
    post.variance(p.z)
    messages = " ".join(str(each.message) for each in recwarn)
    assert WORLD.rank or ("Raise rank=" in messages and "too rough to have a pointwise variance" in messages)


def test_an_eigenvalue_that_three_experiments_share():
    p = source(4)
    loads = Series(p.z, 3)
    sensors = PointObservations([[0.5, 0.5]], [[1.0], [2.0], [3.0]], weights=1e3)
    problem = MultiExperimentProblem(**p.parts | {"objective": p.z**2 / 2 * dx, "control": loads}, observations=sensors)
    assert solve(problem).success
    values = posterior(problem).eigenvalues
    assert values[0] > 1
    assert values[:4] == pytest.approx([values[0]] * 3 + [0], abs=1e-8)


def line(size):
    """u = a + b x, read at five points: an ordinary linear fit, in any unit of b."""
    mesh, x = box_mesh(4, [0], [1]), np.linspace(0, 1, 5)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, pair, unit = fem.Function(V), fem.Constant(mesh, np.array([1.0, 1 / size])), fem.Constant(mesh, size)
    residual = (u - pair[0] - unit * pair[1] * ufl.SpatialCoordinate(mesh)[0]) * ufl.TestFunction(V) * dx
    sensors = PointObservations(x, 2 + 3 * x + 0.1 * np.cos(9 * x), weights=100.0)
    parts = {"objective": None, "residual": residual, "state": u, "control": pair, "observations": sensors}
    return solved(parts), np.c_[np.ones(5), size * x]


@pytest.mark.parametrize("size", [1.0, 1e9])
def test_constants_need_no_prior(size):
    problem, design = line(size)
    post, wanted = posterior(problem), np.linalg.inv(100 * design.T @ design)
    assert post.covariance([problem.control]) == pytest.approx(wanted, rel=1e-7, abs=0)
    assert post.std(problem.control) == pytest.approx(np.sqrt(wanted.diagonal()), rel=1e-7, abs=0)
    assert post.eigenvalues.size == 0
    drawn = np.array([problem.control.value.copy() for _ in post.samples(400)])
    assert np.cov(drawn.T) == pytest.approx(wanted, rel=0.25, abs=0)


def test_time_steps_with_a_series_under_a_prior_and_a_rate_without():
    p = decay()
    assert solve(p.problem, tol=1e-10).success
    k, inflow = float(p.k.value), np.array([float(each.value) for each in p.inflow])
    states = [at(each, [0.5])[0] for each in p.problem.states]
    slopes = np.zeros((5, 5))  # of the states in k and the inflows
    for n in range(4):
        slopes[n + 1] = (slopes[n] + np.r_[-states[n], np.eye(4)[n]]) / (1 + k)
    wanted = np.linalg.inv(100 * slopes.T @ slopes + np.diag([0, *[30] * inflow.size]))
    post = posterior(p.problem)
    assert post.covariance([p.k, p.inflow]) == pytest.approx(wanted, rel=1e-6)
    assert post.variance(p.inflow) == pytest.approx(wanted.diagonal()[1:], rel=1e-6)
    assert post.std(p.u * dx, stage=-1) ** 2 == pytest.approx(slopes[-1] @ wanted @ slopes[-1], rel=1e-6)


def test_what_has_no_posterior_is_named():
    p = source(18)
    problem = ControlProblem(**p.parts)
    with pytest.raises(InputError, match="solve the problem first"):
        posterior(problem)
    assert solve(problem).success
    post = posterior(problem)
    with pytest.raises(InputError, match="is a field"):
        post.std(p.z)
    with pytest.raises(InputError, match="is no control"):
        post.variance(p.u)
    p.kappa.value = 2
    with pytest.raises(InputError, match="solve it again"):
        posterior(problem)
    problem.objective = p.misfit + p.alpha * inner(grad(p.z), grad(p.z)) * dx
    assert solve(problem).success
    with pytest.raises(InputError, match="call posterior again"):
        post.std(p.u * dx)
    with pytest.raises(InputError, match="361 unknowns have no prior"):
        posterior(problem)
    with pytest.raises(InputError, match="hessian must be"):
        posterior(problem, hessian="exact")


def test_constants_that_the_data_cannot_tell_apart():
    problem, _ = line(1.0)
    problem.observations = [PointObservations([0.5], [3.0])]
    assert solve(problem).success
    with pytest.raises(InputError, match="not positive definite"):
        posterior(problem)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"std": 1.0}, "takes std and length, or gamma and delta, not std"),
        ({"std": 1.0, "length": -1.0}, "length of a MaternPrior must be a number above 0"),
        ({"gamma": 1, "delta": 1, "anisotropy": [[1, 2], [2, 1]]}, "positive definite 2 × 2"),
        ({"gamma": 1, "delta": 1, "mean": [1, 2]}, "mean of a MaternPrior must be finite"),
    ],
)
def test_a_bad_prior_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        MaternPrior(source(2).z, **arguments)


def test_a_prior_needs_a_continuous_control():
    p = source(2)
    with pytest.raises(InputError, match="continuous Lagrange"):
        MaternPrior(fem.Function(fem.functionspace(p.mesh, ("DG", 0))), std=1, length=1)
    with pytest.raises(InputError, match="needs that Function to be a control"):
        ControlProblem(**p.parts | {"objective": p.misfit + MaternPrior(p.u, std=1, length=1)})
