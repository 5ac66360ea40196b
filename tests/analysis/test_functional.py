"""The objective as a function of the controls alone."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from inverse import at, decay, solved, source
from mpi4py import MPI
from support import WORLD, integrate
from ufl import dx

from pdeopt_fletcher import ControlProblem, InputError, ReducedFunctional, solve

pytestmark = pytest.mark.ranks


def nonlinear(comm=WORLD, **changes):
    p = source(6, comm=comm)
    p.parts |= {"residual": p.parts["residual"] - ufl.exp(p.u) * p.v * dx} | changes
    return p, ControlProblem(**p.parts)


def test_l_bfgs_b_reaches_our_optimum():
    _p, problem = nonlinear(bounds=(0.0, 8.0))
    with ReducedFunctional(problem) as f:
        found = scipy.optimize.minimize(f, f.start, jac=f.gradient, bounds=f.bounds, tol=1e-14)
        assert f(found.x) == pytest.approx(integrate(problem.objective), rel=1e-12)
    assert found.x.max() == 8
    assert found.fun == pytest.approx(solve(problem).objective, rel=1e-7)


@pytest.mark.parametrize("build", [lambda: nonlinear()[1], lambda: decay().problem])
def test_the_derivatives_pass_a_taylor_test(build):
    f = ReducedFunctional(build())
    x, step = f.start + 0.1, 1e-4 * np.random.default_rng(0).normal(size=f.start.size)
    assert f.gradient(x) @ step == pytest.approx((f(x + step) - f(x - step)) / 2, rel=1e-5)
    wanted = (f.gradient(x + step) - f.gradient(x - step)) / 2
    assert f.hessian_product(x, step) == pytest.approx(wanted, abs=1e-5 * np.abs(wanted).max())


@pytest.mark.many_ranks
def test_the_order_is_the_same_on_any_number_of_ranks():
    figures = []
    for comm in (WORLD, MPI.COMM_SELF):
        p, problem = nonlinear(comm)
        f = ReducedFunctional(problem)
        figures.append(np.r_[f.gradient(np.sin(np.arange(f.start.size))), at(p.z, (0.5, 0.5), (1, 0))])
    assert figures[0] == pytest.approx(figures[1], rel=1e-8)


@pytest.mark.usual_paths
def test_the_state_is_solved_once_and_edits_take_effect():
    p = source(6)
    f = ReducedFunctional(problem := solved(p.parts))
    first, solves = f(f.start), f.counts.state_solves
    assert [f(f.start), f.counts.state_solves] == [first, solves]
    f.gradient(f.start)
    f.hessian_product(f.start, f.start)
    assert f.counts.state_solves == solves + 4
    p.kappa.value = 2
    assert f(f.start) == pytest.approx(integrate(problem.objective))
    assert f(f.start) > 1.5 * first


def test_a_failure_is_named_and_leaves_the_problem_as_it_was():
    p, problem = nonlinear()
    f = ReducedFunctional(problem)
    value, state = f(f.start), p.u.x.array.copy()
    with pytest.raises(InputError, match="cannot be evaluated at this x"):
        f(f.start + 100)  # beyond the fold
    with pytest.raises(InputError, match="x must be 49 finite numbers"):
        f([1.0])
    assert np.array_equal(p.u.x.array, state)
    assert f(f.start) == pytest.approx(value)
