"""Choosing a weight."""

import re

import numpy as np
import pytest
from inverse import groundwater, source
from support import integrate
from ufl import dx

from pdeopt_fletcher import ControlProblem, InputError, choose_weight, posterior

pytestmark = pytest.mark.ranks


@pytest.mark.usual_paths
def test_both_rules_on_sensors():
    case = groundwater()
    assert choose_weight(case.problem, case.weight, misfit=25) == pytest.approx(27.3361, rel=1e-5)
    case.weight.value = 2
    assert choose_weight(case.problem, case.weight, rule="evidence") == pytest.approx(1.7341, rel=0.01)
    assert posterior(case.problem, 1e-6).log_evidence > 170.623477


@pytest.mark.parametrize("first", [1e-12, 1e3])
def test_the_discrepancy_from_a_plateau(first):
    p = source(24, alpha=first)
    assert choose_weight(ControlProblem(**p.parts), p.alpha, 5e-5) == pytest.approx(5.237746e-5, rel=0.02)
    assert integrate(p.misfit) == pytest.approx(5e-5, rel=1e-5)


def test_a_misfit_out_of_reach_gives_the_range_and_changes_nothing():
    p = source(6)
    problem, before = ControlProblem(**p.parts), p.z.x.array.copy()
    most = integrate(p.misfit)
    with pytest.raises(InputError, match="no weight gives the misfit 1") as error:
        choose_weight(problem, p.alpha, misfit=1)
    low, high = map(float, re.search(r"from (\S+) to ([\d.e-]+\d)", str(error.value)).groups())
    assert low < 1e-6
    assert high == pytest.approx(most, rel=1e-3)
    assert float(p.alpha) == 1e-3
    assert np.array_equal(p.z.x.array, before)


def test_bad_input_is_named():
    p = source(4)
    problem = ControlProblem(**p.parts)
    with pytest.raises(InputError, match="but it is in the residual"):
        choose_weight(problem, p.kappa, misfit=1)
    with pytest.raises(InputError, match="either misfit="):
        choose_weight(problem, p.alpha)
    problem.objective = p.alpha * p.misfit + p.z**2 * dx
    with pytest.raises(InputError, match="the weight multiplies the misfit"):
        choose_weight(problem, p.alpha, misfit=1)
