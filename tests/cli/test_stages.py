"""Problems in stages on the command line."""

import json

import pytest
from support import built_in, cli

from pdeopt_fletcher import solve


def test_a_new_transient_problem_resumes_on_another_rank_count(tmp_path):
    assert cli("new", "plate", "--transient", cwd=tmp_path).returncode == 0
    common = "plate.py", "--cells", 6, "--steps", 3, "--checkpoint", "saved"
    assert cli(*common, "--max-iterations", 1, cwd=tmp_path).returncode == 1
    finished = cli(*common, "--resume", "--json", "rest.json", ranks=2, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    rest = json.loads((tmp_path / "rest.json").read_text())
    assert "\n    1 " in finished.stdout and "\n    0 " not in finished.stdout
    assert rest["ranks"] == 2 and rest["iterations"] > 1
    whole = solve(built_in(str(tmp_path / "plate.py"), cells=6, steps=3))
    assert rest["objective"] == pytest.approx(whole.objective, rel=1e-8) and rest["iterations"] == whole.iterations


@pytest.mark.ranks
def test_the_pollutant_is_found_where_it_was_released():
    problem = built_in("pollution", cells=16, steps=10)
    assert solve(problem).success
    release = problem.control
    values, points = release.x.array, release.function_space.tabulate_dof_coordinates()
    height, x, y = max(problem.comm.allgather((values.max(), *points[values.argmax(), :2])))
    assert (height, x, y) == pytest.approx((1, 0.35, 0.7), abs=0.1)
    assert solve(problem).iterations == 0


@pytest.mark.ranks
def test_burgers_takes_as_few_iterations_with_more_steps():
    few, many = (solve(built_in("burgers-transient", cells=32, steps=steps)) for steps in (20, 60))
    assert few.success and many.success and many.iterations <= few.iterations + 1 <= 7
