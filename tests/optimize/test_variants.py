"""Every variant of the method reaches the known optimum."""

import pytest
import ufl
from support import INVERSE_POISSON, built_in, integrate

from pdeopt_fletcher import ControlProblem, solve
from pdeopt_fletcher.cli.loading import ProblemFile

VARIANTS = [
    *({"augmented": name} for name in ("craig", "lsqr", "direct", "fgmres")),
    *({"paper": True, "sigma": 1e-2, "augmented": name} for name in ("craig", "lsqr", "direct", "fgmres")),
    {"hessian": "b1", "augmented": "direct"},
    {"paper": True, "sigma": 1e-2, "hessian": "b1"},
    {"paper": True, "sigma": 1e-2, "rho": 1e-3},
    {"paper": True, "sigma": 1e-2, "delta": 1e-2},
    {"paper": True},
    {"step": "full"},
    {"rho": 1.0},
    {"rho": 1.0, "sigma": 0, "fixed_sigma": True},
    {"delta": 0.1},
    {"delta": 0.1, "termination": "residual"},
    {"metric": "euclidean"},
    {"metric": "state"},
    {"operators": "action"},
    {"state_solver": "multigrid"},
    {"state_solver": "multigrid", "augmented": "fgmres", "delta": 0.1},
    {"paper": True, "step": "split", "sigma": 1.0},
    {"eta": 0.9},
    {"eta": 1e-10},
    {"petsc_options": {"state_pc_type": "bjacobi", "state_ksp_type": "gmres"}},
]


@pytest.mark.ranks
@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_inverse_poisson(options):
    result = solve(built_in("inverse-poisson"), **options)
    assert result.success
    assert result.objective == pytest.approx(INVERSE_POISSON, rel=1e-6)


@pytest.mark.parametrize(
    "options", [options for options in VARIANTS if not {"paper", "hessian", "sigma"} & set(options)], ids=str
)
def test_poisson_boltzmann_which_is_infeasible_on_the_way(options):
    result = solve(built_in("poisson-boltzmann", cells=32), **options)
    assert result.success
    assert result.objective == pytest.approx(11.611841429, rel=1e-8)


@pytest.mark.parametrize("termination", ["residual", "error"])
@pytest.mark.parametrize(
    ("name", "parameters", "optimum"),
    [("burgers", {}, 0), ("inverse-poisson", {}, INVERSE_POISSON), ("poisson-boltzmann", {"cells": 32}, 11.611841429)],
)
def test_the_paper_converges_and_a_looser_eta_is_cheaper(name, parameters, optimum, termination):
    source = ProblemFile(name)
    products = {}
    for eta in (1e-2, 1e-6, 1e-10):
        result = solve(source.build(**parameters), paper=True, eta=eta, termination=termination, **source.paper_options)
        assert result.success
        assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-5 * (optimum == 0))
        assert {(row.eta, row.sigma) for row in result.history} == {(eta, source.paper_options["sigma"])}
        products[eta] = result.counts.jacobian_products
    assert products[1e-6] < products[1e-10]
    # On Burgers, round-off decides whether CG stalls at η = 1e-2; docs/reproduction.md has the figures.
    assert name == "burgers" or products[1e-2] < products[1e-6]


def test_eta_tightens_when_the_decrease_requires_it():
    result = solve(built_in("poisson-boltzmann", cells=16), eta=0.99)
    assert result.success
    assert result.history[0].eta == 0.99 > 10 * result.history[-1].eta


@pytest.mark.ranks
@pytest.mark.parametrize(
    "options", [{}, {"step": "full", "augmented": "direct"}, {"paper": True, "sigma": 1e-2}], ids=str
)
def test_iterates_stay_on_explicit_linear_constraints(options):
    base = built_in("inverse-poisson")
    (z,) = base.controls
    with base.preserved():
        solve(base)
        volume = integrate(z * ufl.dx)  # so the constraint leaves the optimum where it is
    problem = ControlProblem(
        objective=base.objective,
        residual=base.residual,
        state=base.state,
        control=z,
        bcs=base.bcs,
        linear_constraints=[((z - 1) * ufl.dx, volume - 4)],
    )
    volumes = []
    result = solve(problem, callback=lambda _: volumes.append(integrate(z * ufl.dx)), **options)
    assert result.success
    assert result.objective == pytest.approx(INVERSE_POISSON, rel=1e-6)
    assert volumes == pytest.approx([volume] * (result.iterations + 1), rel=1e-11)


@pytest.mark.parametrize("step", ["split", "full"])
@pytest.mark.parametrize("first", [1e-7, 1e7])
def test_sigma_rises_and_falls_by_itself(step, first):
    result = solve(built_in("poisson-boltzmann", cells=12), step=step, sigma=first)
    assert result.success
    assert 0.1 < result.sigma < 1e4
