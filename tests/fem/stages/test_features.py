"""What steady problems have, over time steps and experiments."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from staged import arguments, curved, largest, linear, rod, table
from support import WORLD, built_in, integrate

from pdeopt_fletcher import (
    Constraint,
    MultiExperimentProblem,
    PointObservations,
    Series,
    TransientProblem,
    boundary_dofs,
    check_derivatives,
    integral,
    solve,
    solve_state,
)
from pdeopt_fletcher.fem import memory
from pdeopt_fletcher.linalg.state import solver as state_solver
from pdeopt_fletcher.linalg.state.solver import StateSolver
from pdeopt_fletcher.run import table as live_table

pytestmark = pytest.mark.ranks


def replayed(p, problem, data):
    """Return the objective from a plain loop over steady solves, which shares nothing with the stages."""
    total, forms = 0.0, [fem.form(problem.objective)]
    p.old.x.array[:] = p.start.x.array
    for n, state in enumerate(problem.states):
        p.t.value, p.dt.value = p.times[n + 1], p.times[n + 1] - p.times[n]
        for series in data:
            series.f.x.array[:], series.previous.x.array[:] = series[n].x.array, series[max(n - 1, 0)].x.array
        solve_state(residual=problem.residual, state=p.u, bcs=problem.bcs)
        assert largest(p.u.x.array - state.x.array) < 1e-7
        total += WORLD.allreduce(fem.assemble_scalar(forms[0]))
        p.old.x.array[:] = p.u.x.array
    return total + integrate(problem.final_objective)


@pytest.mark.many_ranks
@pytest.mark.many_solves
def test_every_way_in_which_a_control_can_act_has_the_right_derivatives():
    p = rod()
    readings = np.array([[0.5, np.nan], [np.nan, np.nan], [0.7, 0.1], [np.nan, 0.3]])
    problem = curved(p, observations=PointObservations([0.05, 0.6], readings, weights=[2, 3]))
    problem.control, problem.data = [p.controls, p.edges, p.start], []
    problem.final_objective += p.start**2 * ufl.dx
    report = check_derivatives(problem)
    assert report, str(report)
    result = solve(problem)
    assert result.success
    errors = np.array([problem.observations[0].read(state) for state in problem.states]) - readings
    misfit = np.nansum([2, 3] * errors**2) / 2
    assert result.objective == pytest.approx(replayed(p, problem, [p.controls, p.edges]) + misfit, rel=1e-8)


def test_a_dirichlet_control_that_is_the_same_in_all_steps():
    p = rod()
    del p.edges
    p.edges = Series(p.target, 4)
    problem = curved(p)
    problem.control = [p.controls, p.edge]
    assert check_derivatives(problem)
    assert solve(problem).objective == pytest.approx(replayed(p, problem, [p.controls]), rel=1e-8)


def test_the_check_names_a_kink():
    p = rod()
    problem = linear(p)
    problem.objective += abs(p.z) * ufl.dx
    assert any("not smooth" in check.finding for check in check_derivatives(problem).failures)


def test_time_as_a_dirichlet_value_and_synthetic_data():
    p = rod()
    p.start.x.array[:] = 0
    for entry in p.controls:
        entry.x.array[:] = 1
    model = arguments(p, data=[p.controls], bcs=[fem.dirichletbc(p.t, boundary_dofs(p.V), p.V)])
    states = solve_state(residual=linear(p).residual, **model)
    assert largest(table(states) - p.times[1:, None]) < 1e-12
    assert largest(p.z.x.array) == largest(p.old.x.array) == 0


@pytest.mark.parametrize(
    "options",
    [
        {"feedback": "off"},
        {"feedback": "on"},
        {"operators": "action"},
        {"state_solver": "multigrid"},
        {"step": "full"},
        {"hessian": "b1"},
        {"augmented": "direct", "step": "full"},
    ],
    ids=str,
)
def test_all_methods_agree(options):
    reference, result = solve(curved(rod())), solve(curved(rod()), **options)
    assert result.success and result.objective == pytest.approx(reference.objective, rel=1e-7)


@pytest.mark.usual_paths
def test_too_little_memory_for_the_factors_costs_work_and_changes_nothing(monkeypatch):
    roomy = solve(curved(rod(steps=6)))
    monkeypatch.setattr(memory, "SHARE", 0.0)
    cramped = solve(curved(rod(steps=6)))
    assert cramped.success and cramped.objective == pytest.approx(roomy.objective, rel=1e-12)
    assert cramped.iterations == roomy.iterations
    assert cramped.counts.factorizations > 3 * roomy.counts.factorizations


def test_stages_with_the_same_matrix_share_its_factors():
    p = rod(steps=30)
    problem = linear(p, times=1000 + np.r_[np.linspace(0, 0.1, 11), np.linspace(0.1, 0.7, 21)[1:]])
    assert solve(problem, feedback="off").counts.factorizations == 2
    problem.times = np.linspace(0, 1, 31)
    problem.residual += ufl.conditional(p.t < 0.49, 1, 0) * p.u * p.v * ufl.dx
    assert solve(problem).counts.factorizations == 2


@pytest.mark.usual_paths
def test_the_work_grows_with_neither_the_steps_nor_a_weak_regulariser():
    first, *others = (
        solve(built_in("heat", cells=12, steps=steps, alpha=alpha))
        for steps, alpha in ((20, 1e-3), (200, 1e-3), (20, 1e-7))
    )
    for result in (first, *others):
        assert result.success and result.iterations == first.iterations and result.counts.factorizations == 1
        assert result.counts.state_solves <= 1.25 * first.counts.state_solves


def test_experiments_take_one_factorisation_a_point():
    result = solve(built_in("tomography", cells=8))
    assert result.success and result.counts.factorizations <= result.iterations + 1


@pytest.mark.usual_paths
def test_experiments_are_solved_together_by_a_pivoting_solver(monkeypatch):
    apart, blocks, solve_columns = solve(built_in("tomography", cells=8)), [], StateSolver.solve_columns
    monkeypatch.setattr(StateSolver, "_choose", lambda *_: state_solver._Method.PIVOTING)
    monkeypatch.setattr(state_solver, "is_redundant", lambda *_: False)
    monkeypatch.setattr(StateSolver, "solve_columns", lambda *a, **k: blocks.append(solve_columns(*a, **k)))
    together = solve(built_in("tomography", cells=8), max_iterations=2)
    assert together.objective == pytest.approx(apart.history[2].objective, rel=1e-6)
    assert len(blocks) > together.counts.state_solves / 2


def test_bounds_that_change_with_the_step_and_a_summed_constraint():
    p = rod(steps=6)
    ceiling = Series(fem.Constant(p.mesh, 1.2), 6)
    budget = Constraint(p.dt * p.z * ufl.dx, upper=2.0)
    problem = linear(p, bounds=(0, 6), state_bounds=(None, ceiling), constraints=budget, data=[p.edges, ceiling])
    p.alpha.value = 1e-4
    ceiling[5] = 0.55
    result = solve(problem)
    assert result.success
    assert largest(problem.states[5].x.array) == pytest.approx(0.55, abs=1e-6)
    assert 0.6 < largest(table(problem.states)) <= 1.2 + 1e-7 and largest(table(p.controls)) <= 6
    spent = sum(step * integrate(z * ufl.dx) for step, z in zip(np.diff(p.times), p.controls, strict=True))
    assert spent == pytest.approx(2.0, rel=1e-6) and budget.value == pytest.approx(2.0, rel=1e-6)
    assert integrate(problem.state_bound_multipliers[0][5] * ufl.dx) < 0
    budget.upper = 2.001
    assert (solve(problem).objective - result.objective) / 0.001 == pytest.approx(budget.multiplier, rel=0.01)


def test_a_final_objective_of_integrals():
    p = rod()
    p.alpha.value = 1e-9
    problem = linear(p, objective=p.dt * p.alpha * p.z**2 * ufl.dx, final_objective=(integral(p.u * ufl.dx) - 3) ** 2)
    assert check_derivatives(problem) and solve(problem).success
    assert integrate(problem.states[-1] * ufl.dx) == pytest.approx(3, rel=1e-5)


def test_a_list_of_states_of_which_one_has_no_memory():
    p, reference = rod(), solve(linear(rod()))
    W = p.V.clone()
    source, w = fem.Function(W), ufl.TestFunction(W)
    whole = linear(p)
    equations = [ufl.replace(whole.residual, {p.z: source}), (source - p.z) * w * ufl.dx]
    lists = {"state": [p.u, source], "previous": [p.old, None], "initial": [p.start, None]}
    problem = linear(p, residual=equations, **lists)
    assert solve(problem).objective == pytest.approx(reference.objective, rel=1e-7)
    assert largest(problem.states[2][1].x.array - p.controls[2].x.array) < 1e-6


def test_physical_units_change_nothing():
    """A steel rod of 10 cm over ten minutes, in kelvin and W/m³, against the same problem without units."""

    def minimum(length, duration, capacity, offset, kelvins):
        p = rod(steps=10, cells=32, length=length)
        power, conductivity = capacity * kelvins / duration, capacity * length**2 / duration
        c, k, cost = (fem.Constant(p.mesh, value) for value in (capacity, conductivity, 1e-6 * (kelvins / power) ** 2))
        p.start.x.array[:] = offset
        p.target.interpolate(lambda x: offset + kelvins * (x[0] > 0.51 * length))
        residual = ((c * (p.u - p.old) - p.dt * p.z) * p.v + p.dt * k * p.u.dx(0) * p.v.dx(0)) * ufl.dx
        objective = p.dt * ((p.u - p.target) ** 2 + cost * p.z**2) * ufl.dx
        result = solve(linear(p, residual=residual, objective=objective, times=duration * p.times, bcs=[], data=[]))
        assert result.success and result.counts.state_solves < 70
        return result.objective / (kelvins**2 * length * duration)

    assert minimum(0.1, 600.0, 3.9e6, 293.0, 50.0) == pytest.approx(minimum(1.0, 1.0, 1.0, 0.0, 1.0), rel=1e-7)


def test_experiments_with_controls_of_their_own_are_separate_problems():
    p = rod(steps=2)
    forms = {
        "residual": (p.u.dx(0) * p.v.dx(0) + (p.u**3 - p.z) * p.v) * ufl.dx,
        "objective": ((p.u - p.target) ** 2 + p.alpha * p.z**2) * ufl.dx,
    }
    together = solve(MultiExperimentProblem(**forms, state=p.u, control=p.controls, data=p.edges, bcs=p.bcs))
    apart = []
    for edge in p.edges:
        one = Series(p.edge, 1)
        one[0] = edge
        apart.append(solve(MultiExperimentProblem(**forms, state=p.u, control=p.z, data=one, bcs=p.bcs)).objective)
    assert together.success and together.objective == pytest.approx(sum(apart), rel=1e-7)


def test_a_second_solve_goes_on_from_the_first_and_follows_edits():
    p = rod()
    problem = curved(p)
    first = solve(problem)
    assert solve(problem).iterations == 0
    p.edges[3] = 2.0
    edited = solve(problem)
    assert edited.objective != pytest.approx(first.objective, rel=1e-3)
    assert edited.objective == pytest.approx(replayed(p, problem, [p.controls, p.edges]), rel=1e-8)


def test_a_start_from_fewer_steps_and_cells():
    coarse, fine = curved(rod(steps=4, cells=8)), curved(rod(steps=8, cells=16))
    solve(coarse)
    cold, warm = solve(curved(rod(steps=8, cells=16))), solve(fine, start=coarse)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-7)
    assert warm.history[0].objective - warm.objective < 0.1 * (cold.history[0].objective - cold.objective)


@pytest.mark.many_ranks
@pytest.mark.many_solves
def test_a_checkpoint_resumes_and_the_output_plays(shared_path):
    whole = solve(curved(rod()))
    solve(curved(rod()), max_iterations=2, output=shared_path)
    resumed = solve(curved(rod()), resume=True, output=shared_path)
    assert resumed.iterations == whole.iterations and resumed.objective == pytest.approx(whole.objective, rel=1e-10)
    for name in ("state", "control", "multiplier"):
        frames = re.findall(r'timestep="([^"]+)".*?file="([^"]+)"', (shared_path / f"{name}.pvd").read_text())
        np.testing.assert_allclose([float(time) for time, _ in frames], rod().times[1:])
        assert all((shared_path / file).exists() for _, file in frames)


def test_many_steps_take_no_communicators():
    result = solve(linear(rod(steps=1100, cells=4), times=np.linspace(0, 1, 1101), bounds=(None, 1e3)))
    assert result.success


def test_a_long_iteration_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(live_table, "_PATIENCE", 0.0)
    solve(linear(rod()), verbose=True)
    assert ("state solves and" in capsys.readouterr().out) == (WORLD.rank == 0)


def test_the_default_initial_state_is_what_previous_held():
    p = rod()
    reference = solve(linear(p)).objective
    p.old.x.array[:] = p.start.x.array
    for _ in range(2):
        problem = TransientProblem(**arguments(p, initial=None), **forms_of(linear(p)), control=Series(p.z, 4))
        assert solve(problem).objective == pytest.approx(reference, rel=1e-8)


def forms_of(problem):
    return {"residual": problem.residual, "objective": problem.objective}
