"""A fault in the solver's own parts must not end as a success."""

import pytest
from support import assemble_problem, square
from ufl import dx

from pdeopt_fletcher import Constraint, Status, solve
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.linalg.feedback.gain import Gain
from pdeopt_fletcher.optimize.stopping import state
from pdeopt_fletcher.optimize.stopping.confirmation import Confirmation

pytestmark = pytest.mark.ranks


def build(start=0.0, limited=False):
    p = square()
    p.alpha.value, p.z.x.array[:] = 1e-6, start
    return assemble_problem(p, constraints=[Constraint(p.u * dx, lower=0.05)] if limited else [])


def wrong_k(patch):
    """K gets far more feedback than Z does."""
    assemble = Gain.assemble

    def scaled(*arguments):
        product = assemble(*arguments)
        product.scale(1e12)
        return product

    patch.setattr(Gain, "assemble", scaled)


def frozen_term(patch):
    """The short cut keeps a part of the gradient that is out of date."""
    patch.setattr(THRESHOLDS, "affine_terms", 0)
    assemble = AffineTerms._gradient_at_zero
    patch.setattr(AffineTerms, "_gradient_at_zero", lambda *arguments: 0.9 * assemble(*arguments))


def inflated_scale(patch, runs=1):
    """An excursion has left a huge energy in the history."""
    scales, energies = state.StateScales, [1e40] * runs
    create = state.StateCheck.__init__

    def inflated(check, *arguments):
        create(check, *arguments)
        check.state = scales(largest_energy=energies.pop() if energies else 0.0)

    patch.setattr(state.StateCheck, "__init__", inflated)


FAULTS = [(fault, 0, False) for fault in (wrong_k, frozen_term, inflated_scale)]
FAULTS += [(frozen_term, 5, False), (inflated_scale, 5, False), (inflated_scale, 5, True)]


@pytest.mark.parametrize(("fault", "start", "limited"), FAULTS)
def test_a_false_success_is_caught_and_mended(monkeypatch, fault, start, limited):
    minimum = pytest.approx(solve(build(start, limited)).objective, rel=1e-6)
    with monkeypatch.context() as patch:
        fault(patch)
        patch.setattr(Confirmation, "fault", lambda *_: "")
        unconfirmed = solve(build(start, limited))
    assert unconfirmed.success and unconfirmed.objective != minimum
    fault(monkeypatch)
    confirmed = solve(build(start, limited))
    assert confirmed.success and confirmed.objective == minimum
    assert "recovered" in [row.outcome for row in confirmed.history]


def test_a_fault_that_stays_has_its_status(monkeypatch):
    inflated_scale(monkeypatch, runs=2)
    result = solve(build())
    assert result.status is Status.UNCONFIRMED and not result.success
    assert "gradient of the Lagrangian" in result.message


@pytest.mark.parametrize("limited", [False, True])
def test_a_true_success_passes_at_once(limited):
    result = solve(build(limited=limited))
    assert result.success
    assert "recovered" not in [row.outcome for row in result.history]
