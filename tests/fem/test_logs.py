"""Readings as people have them: a log in time, with gaps, in a table."""

import datetime

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from staged import arguments, curved, linear, rod
from support import assemble_problem, square
from warned import warned

from pdeopt_fletcher import InputError, PointObservations, TransientProblem, check_derivatives, solve, solve_state
from pdeopt_fletcher.core.arrays import as_floats, as_seconds

pytestmark = pytest.mark.ranks

RANDOM = np.random.default_rng(3)
PLACES, MOMENTS = RANDOM.choice([0.05, 0.3, 0.5, 0.95], 30), np.r_[0, 1, 0.5**1.3, RANDOM.random(27)]


def interpolated(initial, states, times):
    """What the sensors read at their moments, by NumPy's interpolation."""
    history = np.array([PointObservations(PLACES, PLACES).read(state) for state in (initial, *states)])
    return np.array([np.interp(moment, times, column) for moment, column in zip(MOMENTS, history.T, strict=True)])


@pytest.mark.many_ranks
@pytest.mark.parametrize("unknown", ["sources", "the initial state and the ends"])
def test_a_log_is_compared_with_the_linear_interpolant(unknown):
    p = rod()
    values, weights = np.cos(7 * MOMENTS), 1 + PLACES
    values[5] = weights[5] = np.nan
    log = PointObservations(PLACES, values, weights, times=MOMENTS)
    problem = curved(p, observations=log)
    if unknown != "sources":
        problem.controls, problem.data = [p.controls, p.start, p.edges], []
        problem.final_objective += p.start**2 * ufl.dx
    assert check_derivatives(problem).passed
    with_log = solve(problem)
    assert with_log.success
    misfit = np.nansum(weights * (interpolated(p.start, problem.states, p.times) - values) ** 2) / 2
    problem.observations = []
    without = solve(problem, max_iterations=0, feedback="off").objective
    assert with_log.objective - without == pytest.approx(misfit, rel=1e-6)


@pytest.mark.usual_paths
@pytest.mark.parametrize("clock", ["numbers", "seconds since 1970", "dates"])
def test_a_rate_is_recovered_from_a_table(clock):
    p = rod()
    times = np.linspace(0, 600, 7)
    residual = (p.u - p.old - p.dt * p.alpha) * p.v * ufl.dx + p.dt * p.u.dx(0) * p.v.dx(0) * ufl.dx
    model = arguments(p, residual=residual, data=[], bcs=[], time=None, times=times)
    p.alpha.value = 0.02
    log = pd.DataFrame({"x": PLACES, "t": 600 * MOMENTS, "u": interpolated(p.start, solve_state(**model), times / 600)})
    log["u"] = log["u"].astype("Float64").mask(log.index == 7)
    log.loc[7, "t"] = 1e6  # no reading, so no matter
    if clock == "seconds since 1970":
        log["t"], model["times"] = log["t"] + 1.7e9, times + 1.7e9
    elif clock == "dates":
        start = pd.Timestamp("2024-03-31 01:55", tz="Europe/Paris")
        log["t"], model["times"] = start + pd.to_timedelta(log["t"], unit="s"), pd.date_range(start, None, 7, "100s")
    log = log.sample(frac=1, random_state=0)
    p.alpha.value = 1.0
    sensors = PointObservations(log[["x"]], log["u"], times=log["t"])
    with warned(None):
        assert solve(TransientProblem(**model, control=p.alpha, observations=sensors)).success
    assert p.alpha.value == pytest.approx(0.02, rel=1e-7)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0.5, 1.01], r"reading 1, at t = 1.01, lies outside the run: it goes from 0 to 1"),
        ([-0.01, np.nan], "reading 0, at t = -0.01, lies outside the run, as do 1 more"),
        ([0.1, 0.2, 0.3], "an entry for each of the 2 readings"),
        (["noon", "night"], "times must be real numbers"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(InputError, match=message):
        linear(rod(), observations=PointObservations([0.2, 0.4], [1, 2], times=times))


def test_what_may_be_a_misreading_warns_or_is_refused():
    with warned("repeated points.*times="):
        linear(rod(), observations=PointObservations([0.2, 0.2], [1, 2]))
    p = square()
    with pytest.raises(InputError, match="times belongs to a TransientProblem"):
        assemble_problem(p, observations=PointObservations([[0.5, 0.5]], [1], times=[0]))
    V = fem.functionspace(p.mesh, ("P", 1, (2,)))
    p.u, c = fem.Function(V), fem.Constant(p.mesh, [0.0, 0.0])
    parts = {"objective": None, "residual": ufl.inner(p.u - c, ufl.TestFunction(V)) * ufl.dx, "control": c, "bcs": []}
    with warned(r"flat.*shape \(3, 2\)"):
        solve(assemble_problem(p, **parts, observations=PointObservations(np.full((3, 2), 0.5), [2, -1] * 3)))
    assert c.value == pytest.approx([2, -1])


def test_a_mask_marks_a_missing_reading_and_can_be_edited():
    p = square()
    values = np.ma.masked_equal([1.0, -9999, 3.0], -9999)
    sensors = PointObservations([[0.2, 0.2], [0.5, 0.5], [0.7, 0.1]], values)
    residual = (p.u - p.alpha) * p.v * ufl.dx
    problem = assemble_problem(p, objective=None, residual=residual, control=p.alpha, bcs=[], observations=sensors)
    for mean in (2, 3):
        assert solve(problem).success and p.alpha.value == pytest.approx(mean)
        values[0] = np.ma.masked


def test_conversions():
    frame = pd.DataFrame({"x": [1, 2], "y": pd.array([3, None], dtype="Int64")})
    expected = [[1, 3], [2, np.nan]]
    rows = [np.ma.array([1, 3]), np.ma.array([2, 0], mask=[0, 1])]
    for given in (frame, [frame.x, frame.y], [frame.iloc[0], frame.iloc[1]], rows, [[1, 3], [2, None]]):
        np.testing.assert_array_equal(as_floats(given, ""), expected)
    minute = datetime.datetime(1970, 1, 1, 0, 1)
    for given in ([minute], np.array([minute], "M8[ns]"), pd.Series([minute]), [minute - minute.replace(minute=0)]):
        assert as_seconds(given, "").tolist() == [60]
    for given in ([1j], np.array([minute], "M8[s]"), [[1], [1, 2]]):
        with pytest.raises(InputError, match="values must be real numbers"):
            as_floats(given, "values")
