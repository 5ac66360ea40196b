"""A steady problem is one stage, and what it can do serves all stages."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from staged import largest, linear, rod, table
from support import WORLD, integrate, square, take_fast_paths
from ufl import dx

from pdeopt_fletcher import (
    Constraint,
    ControlProblem,
    MultiExperimentProblem,
    PointObservations,
    Series,
    TransientProblem,
    solve,
)
from pdeopt_fletcher.core.thresholds import THRESHOLDS

pytestmark = pytest.mark.ranks

FEATURES = {
    "plain": lambda p: {},
    "bounds": lambda p: {"bounds": (-5, 20)},
    "limits": lambda p: {"state_bounds": (None, 0.4), "constraints": [Constraint(p.z * dx, lower=1)]},
    "linear": lambda p: {"linear_constraints": [(p.z * dx, 1.0)], "observations": PointObservations([[0.3, 0.6]], [1])},
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("shared", [True, False])
def test_a_steady_problem_and_one_experiment_take_the_same_iterates(feature, shared):
    def run(steady):
        p = square()
        p.alpha.value = 1e-6
        objective, residual = p.tracking + p.alpha * p.z**2 / 2 * dx, p.laplace + (p.u**3 - p.z) * p.v * dx
        arguments = {"objective": objective, "residual": residual, "state": p.u, "bcs": p.bcs} | FEATURES[feature](p)
        if steady:
            return solve(ControlProblem(control=p.z, **arguments))
        control = p.z if shared else Series(p.z, 1)
        return solve(MultiExperimentProblem(control=control, data=Series(p.target, 1), **arguments))

    steady, single = run(True), run(False)
    assert steady.success and single.counts == steady.counts
    objectives = [row.objective for row in steady.history]
    assert [row.objective for row in single.history] == pytest.approx(
        objectives, rel=0 if WORLD.size == 1 else 1e-7, abs=0
    )


def test_every_problem_is_a_control_problem():
    assert issubclass(TransientProblem, ControlProblem) and issubclass(MultiExperimentProblem, ControlProblem)


@pytest.mark.many_ranks
@pytest.mark.parametrize("feedback", ["off", "on"])
def test_linear_constraints_hold_at_every_iterate_in_time(feedback):
    p, totals = rod(), []
    reference = solve(linear(p, constraints=[Constraint(p.dt * p.z * dx, lower=0.5, upper=0.5)]))
    p = rod()

    def note(_):
        totals.append(sum(length * integrate(z * dx) for length, z in zip(np.diff(p.times), p.controls, strict=True)))

    result = solve(linear(p, linear_constraints=[(p.dt * p.z * dx, 0.5)]), feedback=feedback, callback=note)
    assert result.success and result.objective == pytest.approx(reference.objective, rel=1e-7)
    assert totals == pytest.approx([0.5] * len(totals), rel=1e-9)


@pytest.mark.usual_paths
def test_time_steps_take_batches_affine_terms_and_kept_factors(monkeypatch):
    def run():
        p = square()
        old, dt = fem.Function(p.V), fem.Constant(p.mesh, 0.0)
        flux = ufl.inner(ufl.grad(p.u), ufl.grad(p.v))
        problem = TransientProblem(
            residual=((p.u - old) / dt * p.v + flux + (ufl.sinh(p.u) - p.z) * p.v) * dx,
            objective=dt * ((p.u - p.target) ** 2 + p.alpha * p.z**2) * dx,
            **{"state": p.u, "previous": old, "times": [0, 0.1, 0.2, 0.4, 0.5], "step": dt, "bcs": p.bcs},
            control=Series(p.z, 4),
        )
        return problem, solve(problem)

    (first, plain), _ = run(), take_fast_paths(monkeypatch)
    second, fast = run()
    block = second.discretization.forms.jacobian[0]
    assert block.base and all(piece.fastest.batched for piece in block.pieces.values())
    assert fast.success and fast.counts.factorizations < plain.counts.factorizations
    assert largest(table(first.states) - table(second.states)) < 1e-6


@pytest.mark.usual_paths
def test_a_list_of_states_in_time_has_field_splits(monkeypatch):
    p = rod()
    lagging, old = fem.Function(p.V.clone()), fem.Function(p.V)
    q = ufl.TestFunction(lagging.function_space)
    problem = linear(p)
    problem.residual = [problem.residual + p.dt * lagging * p.v * dx, (lagging - p.u) * q * dx]
    problem.state, problem.previous, problem.initial = [p.u, lagging], [p.old, None], [old, None]
    assert len(problem.structure().state.fields()) == 2
    with problem.preserved():
        direct = solve(problem)
    monkeypatch.setattr(THRESHOLDS, "multigrid_levels", 2)
    for functions in (*problem.states, p.controls):
        for function in functions:
            function.x.array[:] = 0
    result = solve(problem, state_solver="multigrid")
    assert result.success and result.objective == pytest.approx(direct.objective, rel=1e-7)
