import pytest
from support import assemble_problem, square

from pdeopt_fletcher import solve
from pdeopt_fletcher.optimize.stopping.state import StateCheck


def test_a_point_that_runs_away_does_not_loosen_the_tolerance(monkeypatch):
    best, measure, measured = solve(assemble_problem(square())).objective, StateCheck.measure, []

    def after_an_excursion(check, point):
        start = point.x.array_r.copy()
        far = start.copy()
        far[: point.penalty.structure.constraints] += 1e20
        for x in (start,) if measured else (far, start):
            point.x.array[:] = x
            point.evaluate()
            point.differentiate()
            measured.append(measure(check, point))
        return measured[-1]

    monkeypatch.setattr(StateCheck, "measure", after_an_excursion)
    result = solve(assemble_problem(square()), feedback="off")
    assert result.success
    assert not measured[1].converged
    assert result.objective == pytest.approx(best, rel=1e-8)
