"""Block triangular states, and preconditioners that are kept."""

import numpy as np
import pytest
from flows import KINDS, flow
from support import built_in

from pdeopt_fletcher import solve
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.linalg.state.solver import StateSolver

pytestmark = pytest.mark.ranks


@pytest.fixture
def matrices(monkeypatch):
    """The size of each matrix that a solver is set up for, and whether it counts as symmetric."""
    records, original = [], StateSolver.set_up

    def recording(self, matrix):
        original(self, matrix)
        if self._prefix == "state_":
            records.append((matrix.getSize()[0], self._symmetric))

    monkeypatch.setattr(StateSolver, "set_up", recording)
    return records


def whole_and_in_turn(monkeypatch, matrices, build, **options):
    results = []
    for threshold in (np.inf, 0):
        monkeypatch.setattr(THRESHOLDS, "blocks", threshold)
        matrices.clear()
        results.append(solve(build(), **options))
    assert results[1].success and results[1].objective == pytest.approx(results[0].objective, rel=1e-7)
    return results[1]


@pytest.mark.many_ranks
@pytest.mark.many_solves
def test_a_filter_is_set_up_once_and_an_elasticity_as_symmetric(monkeypatch, matrices):
    result = whole_and_in_turn(
        monkeypatch, matrices, lambda: built_in("cantilever", cells=3, radius=0.2), feedback="off"
    )
    # There may be a solver for each of two points.
    assert set(matrices) == {(7 * 4, True), (2 * 6 * 4, True)}
    assert matrices.count((7 * 4, True)) <= 2 < result.iterations <= matrices.count((2 * 6 * 4, True))


@pytest.mark.parametrize("state_solver", ["auto", "multigrid"])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_flow_and_the_heat_that_it_carries(monkeypatch, matrices, mixed, state_solver):
    options = {"state_solver": state_solver, "feedback": "off"}
    result = whole_and_in_turn(monkeypatch, matrices, lambda: flow(6, heat=0, mixed=mixed), **options)
    heat, flows = (5 * 6, False), [each for each in matrices if each[0] > 7 * 7]
    assert heat in matrices and set(flows) == {(result.constraints - heat[0], True)} and len(flows) <= 2


def test_blocks_merge_once_a_coupling_shows(monkeypatch, matrices):
    """At the start the temperature is zero, so the flow carries nothing."""
    result = whole_and_in_turn(monkeypatch, matrices, lambda: flow(6, **KINDS["buoyancy"]), feedback="off")
    assert matrices[0][0] < matrices[-1][0] == result.constraints


@pytest.mark.usual_paths
@pytest.mark.parametrize("name", ["poisson-boltzmann", "burgers"])
def test_a_preconditioner_of_the_users_is_kept_while_it_serves(name):
    chosen = {"state_pc_type": "asm", "state_sub_pc_type": "lu", "state_ksp_type": "gmres"}
    direct, result = (solve(built_in(name, cells=16), petsc_options=each) for each in ({}, chosen))
    assert result.success and result.objective == pytest.approx(direct.objective, rel=1e-6, abs=1e-12)
    assert result.counts.factorizations < result.iterations
