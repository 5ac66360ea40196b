import numpy as np
import pytest
from support import INVERSE_POISSON, ROOT, WORLD, built_in, integrate

from pdeopt_fletcher import InputError, Status, solve

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(("stop", "outcome"), [(1, "rejected"), (3, "accepted")])
def test_resuming_follows_the_same_path(shared_path, stop, outcome):
    path = shared_path / "run.checkpoint"
    whole = solve(built_in("inverse-poisson"))
    part = solve(built_in("inverse-poisson"), max_iterations=stop, checkpoint=path)
    assert part.history[-1].outcome == outcome
    rest = solve(built_in("inverse-poisson"), checkpoint=path, resume=True)
    assert rest.success
    assert [row.objective for row in rest.history] == pytest.approx([row.objective for row in whole.history], rel=1e-8)
    assert whole.counts.state_solves <= rest.counts.state_solves < whole.counts.state_solves + 15


@pytest.mark.parametrize("options", [{}, {"paper": True, "sigma": 0.1}], ids=str)
def test_resuming_from_an_infeasible_iterate(shared_path, options):
    path = shared_path / "run.checkpoint"
    whole = solve(built_in("poisson-boltzmann", cells=16), **options)
    assert (
        solve(built_in("poisson-boltzmann", cells=16), max_iterations=2, checkpoint=path, **options).infeasibility
        > 0.01
    )
    rest = solve(built_in("poisson-boltzmann", cells=16), resume=path, **options)
    assert rest.objective == pytest.approx(whole.objective, rel=1e-8)
    assert abs(rest.iterations - whole.iterations) <= 0.2 * whole.iterations


def test_the_time_limit_leaves_the_iterate_and_a_checkpoint(shared_path):
    problem = built_in("inverse-poisson")
    result = solve(problem, time_limit=0, output=shared_path)
    assert result.status is Status.TIME_LIMIT
    assert integrate(problem.objective) == pytest.approx(result.objective)
    assert solve(built_in("inverse-poisson"), resume=shared_path).objective == pytest.approx(INVERSE_POISSON)


@pytest.mark.parametrize("change", [{"cells": 9}, {"alpha": 2e-4}, {"grading": 1.1}, "bounds", "problem"], ids=str)
def test_a_checkpoint_of_another_problem_is_refused(shared_path, change):
    path = shared_path / "run.checkpoint"
    solve(built_in("poisson-boltzmann", cells=8), checkpoint=path)
    name = "inverse-poisson" if change == "problem" else "poisson-boltzmann"
    other = built_in(name, **({"cells": 8} | (change if isinstance(change, dict) else {})))
    other.bounds = (0, None) if change == "bounds" else None
    with pytest.raises(InputError, match="another problem"):
        solve(other, resume=path)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[:-8], "truncated"),
        (lambda data: data[:40], "truncated"),
        (lambda data: b"", "not a checkpoint"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "damaged"),
        (lambda data: data.replace(b'"radius": ', b'"radiux": '), "damaged"),
        (lambda data: data[:8] + np.uint64(99).tobytes() + data[16:], "format 99"),
    ],
)
def test_a_damaged_checkpoint_is_refused(shared_path, damage, words):
    path = shared_path / "run.checkpoint"
    solve(built_in("burgers", cells=8), checkpoint=path)
    if WORLD.rank == 0:
        path.write_bytes(damage(path.read_bytes()))
    WORLD.Barrier()
    with pytest.raises(InputError, match=words):
        solve(built_in("burgers", cells=8), resume=path)


@pytest.mark.many_ranks
def test_format_1_still_opens():
    """The file holds two iterations on two ranks. It must never be written again."""
    result = solve(built_in("poisson-boltzmann", cells=4), resume=ROOT / "tests/run/storage/format_1.bin")
    assert result.success
    assert result.objective == pytest.approx(solve(built_in("poisson-boltzmann", cells=4)).objective)
    assert [row.iteration for row in result.history] == list(range(result.iterations + 1))
