"""A Constraint on one stage, on each, or on their sum."""

import json
import warnings

import numpy as np
import pytest
from dolfinx import fem
from staged import curved, linear, rod
from support import WORLD, assemble_problem, integrate, square
from ufl import dx

from pdeopt_fletcher import (
    Constraint,
    InputError,
    MultiExperimentProblem,
    Series,
    check_derivatives,
    integral,
    solve,
)

pytestmark = pytest.mark.ranks


def masked(p, stage):
    """Return a Constant that is 1 in one stage and 0 in the others, and its Series."""
    series = Series(fem.Constant(p.mesh, 0.0), p.steps)
    series[stage] = 1
    return series.f, series


@pytest.mark.parametrize("stage", [0, 2, -1])
def test_a_limit_on_one_stage_is_a_sum_with_a_mask(stage):
    p, q = rod(), rod()
    mask, series = masked(q, stage)
    own, summed = Constraint(p.u**2 * dx, upper=0.2, stage=stage), Constraint(mask * q.u**2 * dx, upper=0.2)
    problem = curved(p, constraints=[own])
    result = solve(problem, tol=1e-10)  # it bounds the slack only in its product with a small multiplier
    reference = solve(curved(q, constraints=[summed], data=[q.edges, series]))
    assert result.success and result.objective == pytest.approx(reference.objective, rel=1e-7)
    assert own.multiplier == pytest.approx(summed.multiplier, rel=1e-5) and own.multiplier < 0
    assert [own.value, integrate(problem.states[stage] ** 2 * dx)] == pytest.approx([0.2, 0.2], rel=1e-7)


@pytest.mark.many_ranks
@pytest.mark.many_solves
def test_a_limit_on_each_stage_is_one_for_every_stage(shared_path):
    p, q, caps = rod(), rod(), np.array([0.3, 9, 0.4, 0.5])

    def ratio(u):
        return integral(u**2 * dx) / integral(u * dx)

    each, single = Constraint(ratio(p.u), upper=caps, name="cap", stage="each"), []
    single += [Constraint(ratio(q.u), upper=cap, stage=n) for n, cap in enumerate(caps)]
    problem = linear(p, constraints=[each, Constraint(p.dt * p.z * dx, lower=-50)])
    assert check_derivatives(problem)
    result, reference = solve(problem, output=shared_path / "out"), solve(linear(q, constraints=single))
    assert result.success and result.objective == pytest.approx(reference.objective, rel=1e-7)
    assert each.value == pytest.approx([integrate(u**2 * dx) / integrate(u * dx) for u in problem.states])
    assert each.multiplier == pytest.approx([limit.multiplier for limit in single], rel=1e-5, abs=1e-8)
    assert (each.multiplier < -1e-4).tolist() == [True, False, True, True]
    rows = json.loads((shared_path / "out/summary.json").read_text())["constraint_values"]
    assert [(row["name"], row["upper"]) for row in rows] == [
        *((f"cap[{n}]", c) for n, c in enumerate(caps)),
        ("constraint 1", None),
    ]
    assert [row["value"] for row in rows[:4]] == each.value.tolist()


def two_loads(p, **keywords):
    loads = Series(p.target, 2)
    loads[1] = 1
    residual, objective = p.laplace - p.z * p.v * dx, p.tracking + p.alpha * p.z**2 / 2 * dx
    parts = {"state": p.u, "control": p.z, "bcs": p.bcs, "data": loads}
    return MultiExperimentProblem(residual=residual, objective=objective, **parts, **keywords)


def test_a_summed_limit_on_what_the_stages_share_gets_a_warning():
    p = square(4)
    volume = Constraint(p.z * dx, upper=1, name="volume")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = two_loads(p, constraints=[volume, Constraint(p.u * p.z * dx, upper=99)])
        assert solve(problem).success and integrate(p.z * dx) == pytest.approx(0.5)
        volume.stage = 0
        assert solve(problem).success and integrate(p.z * dx) == pytest.approx(1)
    assert [("'volume'" in str(each.message) and "stage=0" in str(each.message)) for each in caught] == [True] * (
        WORLD.rank == 0
    )


@pytest.mark.parametrize("stage", [0, -1, "each"])
def test_a_steady_problem_has_stage_0(stage):
    p = square(4)
    limit = Constraint(p.u * dx, lower=0.1, stage=stage)
    assert solve(assemble_problem(p, constraints=[limit])).success
    assert limit.value == pytest.approx([0.1] if stage == "each" else 0.1)
    assert np.shape(limit.multiplier) == ((1,) if stage == "each" else ())


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"stage": 4}, "on stage 4, but the problem has the stages 0 to 3"),
        ({"stage": -5}, "on stage -5"),
        ({"stage": "all"}, 'whole number, "each" or None'),
        ({"stage": 1.0}, "whole number"),
        ({"stage": True}, "whole number"),
        ({"stage": "each", "upper": np.ones(3)}, "has 3 entries, and needs one, or 4"),
        ({"stage": 1, "upper": np.ones(4)}, "must be a real number"),
        ({"stage": "each", "lower": [0, 0, 2, 0]}, "cannot hold"),
    ],
)
def test_a_bad_stage_is_named(keywords, words):
    p = rod()
    with pytest.raises(InputError, match=words):
        solve(linear(p, constraints=[Constraint(p.u * dx, **({"upper": 1} | keywords))]))


def test_stage_is_a_keyword():
    p = rod()
    with pytest.raises(TypeError):
        Constraint(p.u * dx, 0, 1, "name", 2)
