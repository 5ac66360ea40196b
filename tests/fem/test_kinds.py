"""Forms are classified from their expressions, and a kink takes no short cut."""

import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, boundary_dofs, square, take_fast_paths
from ufl import conditional, dx, grad, inner
from ufl.algorithms import expand_derivatives

from pdeopt_fletcher import Constraint, InputError, solve
from pdeopt_fletcher.fem.statement.kinds import Kind, Kinds

pytestmark = pytest.mark.ranks

INTEGRANDS = {
    Kind.CONSTANT: lambda u, z, d: [abs(d), ufl.exp(d) * inner(grad(d), grad(d))],
    Kind.AFFINE: lambda u, z, d: [abs(d) * u / d + z, conditional(d > 0, u, 2 * z), inner(grad(d * u), grad(d))],
    Kind.QUADRATIC: lambda u, z, d: [(u - d) ** 2.0, u * z, inner(grad(u), grad(z)), ufl.max_value(d, 0) * u**2],
    Kind.SMOOTH: lambda u, z, d: [u**3, d / u, d**u, u**d, ufl.sqrt(u), (u * z) ** 2, u * u * z, ufl.exp(u)],
    Kind.KINKED: lambda u, z, d: [
        *(abs(u), ufl.sign(z), conditional(u > 0, d, 0), ufl.max_value(u, 0), ufl.min_value(d, z)),
        *(ufl.exp(abs(u)), u * conditional(ufl.And(d > 0, z < 1), 1, 0), grad(abs(u))[0]),
    ],
}


@pytest.mark.parametrize("kind", Kind)
def test_integrands_have_their_kind(kind):
    p = square(1)
    for integrand in INTEGRANDS[kind](p.u, p.z, p.target):
        assert Kinds([p.u, p.z]).of_form(expand_derivatives(integrand * dx)) is kind, str(integrand)


KINKS = {
    "abs": abs,
    "max": lambda a: ufl.max_value(a, 0),
    "switch": lambda a: conditional(a > 0.1, a, 0),
    "step": lambda a: a * ufl.sign(a),
}


def optimum(kink, place):
    """Both fields stay above 0.2, where every kink is the identity."""
    p = square(4)
    p.u.x.array[:] = p.z.x.array[:] = 1
    on = {name: kink if name == place else lambda a: a for name in ("objective", "residual", "limit")}
    rule = dx(degree=4)
    problem = assemble_problem(
        p,
        objective=((p.u - 2) ** 2 + 1e-3 * p.z**2 + 1e-2 * on["objective"](p.z)) * rule,
        residual=p.laplace + (p.u**3 - on["residual"](p.z) - 2 * on["residual"](p.u)) * p.v * rule,
        bcs=[fem.dirichletbc(1.0, boundary_dofs(p.V), p.V)],
        bounds=(0.5, None),
        constraints=[Constraint(on["limit"](p.z) * rule, upper=3)],
    )
    result = solve(problem)
    assert result.success and "recovered" not in [row.outcome for row in result.history]
    return result.objective


@pytest.mark.parametrize(
    ("kink", "place"), [("abs", "objective"), ("switch", "residual"), ("max", "limit"), ("step", "objective")]
)
def test_a_kink_is_not_frozen_at_zero_on_a_large_mesh(monkeypatch, kink, place):
    smooth = optimum(None, None)
    take_fast_paths(monkeypatch)
    assert optimum(KINKS[kink], place) == pytest.approx(smooth, rel=1e-7)


def test_a_step_makes_nothing_linear():
    p = square(2)
    step = conditional(p.u > 0.5, 1, 0)
    structure = assemble_problem(p, residual=p.laplace - (p.z + step) * p.v * dx).structure()
    assert not (structure.linear or structure.quadratic or structure.state.linear_in_state)
    assert not assemble_problem(p, constraints=[Constraint((p.z + step) * dx, upper=1)]).structure().limits.affine
    with pytest.raises(InputError, match="must be affine"):
        assemble_problem(p, linear_constraints=[((p.z + conditional(p.z > 0, 1, 0)) * dx, 1.0)])
