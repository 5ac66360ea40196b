"""Each slip in stating a problem in stages gets one message that names it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from staged import arguments, linear, rod

from pdeopt_fletcher import InputError, MultiExperimentProblem, PointObservations, Series, integral, solve, solve_state
from pdeopt_fletcher.fem import memory

pytestmark = pytest.mark.ranks

SLIPS = {
    r"Series of 'edge' has length 3, but the 5 times make 4 steps": lambda p: {"data": [Series(p.edge, 3)]},
    r"times must increase, but times\[2\] = 0.5": lambda p: {"times": [0, 0.5, 0.5, 0.8, 1]},
    "times must list two or more": lambda p: {"times": 1.0},
    "Series of 'edge' is used by the problem but not listed": lambda p: {"data": []},
    "data must be a list of Series": lambda p: {"data": [p.edge]},
    "'z' is given twice": lambda p: {"data": [p.edges, p.controls]},
    "previous must be a Function in the space": lambda p: {"previous": p.dt},
    "previous does not appear": lambda p: {"previous": p.u.copy()},
    "initial is also the state": lambda p: {"initial": p.u},
    "step must be the scalar": lambda p: {"step": 0.1},
    "is also previous, time, step": lambda p: {"control": [p.controls, p.dt]},
    "must be a form": lambda p: {"objective": integral(p.u * ufl.dx) ** 2},
    "depends on neither": lambda p: {"objective": None},
    r"values must have shape \(4, 2\)": lambda p: {"observations": PointObservations([0.2, 0.4], np.ones((5, 2)))},
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    p = rod()
    with pytest.raises(InputError, match=message):
        linear(p, **SLIPS[message](p))


def test_slips_with_experiments():
    p = rod()
    residual = (p.u.dx(0) * p.v.dx(0) + (p.u**3 - p.z) * p.v) * ufl.dx
    given = {"residual": residual, "state": p.u, "control": p.z, "objective": (p.u - p.target) ** 2 * ufl.dx}
    with pytest.raises(InputError, match="none is given"):
        MultiExperimentProblem(**given)
    with pytest.raises(InputError, match="'target' has length 2, but the Series of 'edge' has 4"):
        MultiExperimentProblem(**given, data=[p.edges, Series(p.target, 2)])
    with pytest.raises(InputError, match="added once"):
        MultiExperimentProblem(**given, data=p.edges, shared_objective=given["objective"])


def test_a_step_that_cannot_be_solved_is_named():
    p = rod()
    problem = linear(p, data=[p.edges, p.controls], control=p.start)
    p.controls[2] = np.nan
    with pytest.raises(InputError, match=r"the objective of step 2 \(from t = 0.406\d* to 0.68\d*\) is not finite"):
        solve(problem)
    with pytest.raises(InputError, match="in step 2"):
        solve_state(residual=problem.residual, **arguments(p, data=problem.data))

    p = rod()
    p.controls[2] = 1e3
    explosive = linear(p)
    explosive.residual -= p.dt * p.u**2 * p.v * ufl.dx
    with pytest.raises(InputError, match=r"cannot solve the PDE in step 2 .*Newton's method finds no solution"):
        solve(explosive)

    singular = linear(rod_with := rod(), control=rod_with.z)
    singular.residual = ufl.conditional(rod_with.t < 0.9, 1, 0) * singular.residual
    with pytest.raises(InputError, match=r"in step 3 .* is singular"):
        solve(singular)


def test_trajectories_that_cannot_fit_are_refused_with_their_size(monkeypatch):
    p = rod()
    with pytest.raises(InputError, match=r"Series of 10,000,000,000 Functions cannot fit: about [\d,.]+ GiB"):
        Series(p.z, 10**10)
    monkeypatch.setattr(memory, "BYTES_A_STATE", 2**50)
    with pytest.raises(InputError, match="the trajectories of 64 unknowns in 4 stages cannot fit"):
        linear(p)


def test_bad_series():
    p = rod()
    for arguments_, message in (((1.0, 3), "Function or Constant"), ((p.z, 0), "1 or more"), ((p.z, 2.5), "whole")):
        with pytest.raises(InputError, match=message):
            Series(*arguments_)
    with pytest.raises(InputError, match="not in the space"):
        p.controls[0] = fem.Function(fem.functionspace(p.mesh, ("DG", 0)))
