"""Full disks, two runs in one place, paths that are no files, and jobs that are requeued."""

import copy
import os
import pickle
import resource
from contextlib import contextmanager

import numpy as np
import pytest
from support import WORLD, built_in

from pdeopt_fletcher import InputError, solve

pytestmark = pytest.mark.ranks


def problem(cells=16):
    return built_in("poisson-boltzmann", cells=cells)


@contextmanager
def file_size_limit():
    """Yield a function that limits the size of this process's files. Writes then fail as on a full disk."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda size=soft: resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


def names(folder):
    WORLD.Barrier()
    found = sorted(path.name for path in folder.iterdir())
    WORLD.Barrier()
    return found


def test_fields_that_are_cut_short_are_not_published(shared_path):
    solve(problem(4), output=shared_path)
    before, summary, larger = names(shared_path), (shared_path / "summary.json").read_text(), problem(48)
    with file_size_limit() as limit, pytest.raises(InputError, match=r"output folder .*: File too large") as caught:
        solve(larger, output=shared_path, callback=lambda _: limit(100_000))
    assert caught.value.result.success
    assert (names(shared_path), (shared_path / "summary.json").read_text()) == (before, summary)
    assert solve(problem(48), resume=shared_path).iterations == caught.value.result.iterations


def test_a_solve_outlives_its_checkpoint_and_keeps_the_last_good_one(shared_path):
    path, whole, mine = shared_path / "saved", solve(problem()), problem()
    with (
        file_size_limit() as limit,
        pytest.raises(InputError, match=r"File too large; .* holds iteration 1$") as caught,
    ):
        solve(mine, checkpoint=path, callback=lambda row: row.iteration == 1 and limit(9000))
    assert caught.value.result.objective == pytest.approx(whole.objective)
    assert names(shared_path) == ["saved"]
    assert solve(problem(), resume=path, max_iterations=0).iterations == 1


def test_a_disk_that_is_full_for_a_while_is_no_error(shared_path):
    mine = problem()
    with file_size_limit() as limit:
        result = solve(
            mine, checkpoint=shared_path / "saved", callback=lambda row: limit() if row.iteration else limit(9000)
        )
    assert solve(problem(), resume=shared_path / "saved", max_iterations=0).iterations == result.iterations > 1


@pytest.mark.parametrize(("key", "name"), [("output", "out"), ("checkpoint", "out/checkpoint"), ("output", "link")])
def test_a_second_run_in_the_same_place_is_refused(shared_path, key, name):
    if WORLD.rank == 0:
        (shared_path / "link").symlink_to("out")
    refusals = []

    def second(row):
        if row.iteration == 0:
            with pytest.raises(InputError, match="another run is using it") as caught:
                solve(problem(4), **{key: shared_path / name})
            refusals.append(caught.value)

    assert solve(problem(4), output=shared_path / "out", callback=second).success
    assert len(refusals) == 1
    assert solve(problem(4), checkpoint=shared_path / "out/checkpoint").success


@pytest.mark.parametrize("key", ["checkpoint", "resume"])
def test_a_pipe_is_refused_and_stays_a_pipe(shared_path, key):
    if WORLD.rank == 0:
        os.mkfifo(shared_path / "pipe")
    WORLD.Barrier()
    with pytest.raises(InputError, match="a pipe or a device"):
        solve(problem(4), **{key: shared_path / "pipe"})
    assert (shared_path / "pipe").is_fifo()


def test_a_checkpoint_is_written_through_a_link_and_may_have_a_colon_in_its_path(shared_path):
    if WORLD.rank == 0:
        (shared_path / "latest").symlink_to("12:30/saved")
    WORLD.Barrier()
    result = solve(problem(4), checkpoint=shared_path / "latest")
    assert (shared_path / "latest").is_symlink()
    assert solve(problem(4), resume=shared_path / "12:30/saved", max_iterations=0).iterations == result.iterations


def test_a_requeued_job_passes_the_same_options(shared_path):
    def first_iteration(**options):
        rows = []
        solve(problem(), resume_if_present=True, callback=lambda row: rows.append(row) or len(rows) > 1, **options)
        return rows[0].iteration

    first, second = shared_path / "first", shared_path / "second"
    assert [first_iteration(checkpoint=first) for _ in range(2)] == [0, 1]
    assert [first_iteration(checkpoint=second, resume=first) for _ in range(2)] == [2, 3]
    with pytest.raises(InputError, match="another problem"):
        solve(problem(4), checkpoint=first, resume_if_present=True)
    with pytest.raises(InputError, match="needs a path"):
        solve(problem(4), resume_if_present=True)


def test_a_result_is_pickled_without_its_functions():
    result = solve(problem(4), callback=lambda _: False)
    assert vars(pickle.loads(pickle.dumps(result))) == vars(result) | {"multiplier": None}
    assert copy.copy(result).multiplier is result.multiplier is not None
    general = solve(built_in("hs061"))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(general)).multiplier, general.multiplier)
