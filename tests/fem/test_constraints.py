"""Constraints, bounds on the state and functions of integrals, through the problem protocol."""

from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assemble_problem, built_in, integrate, randomize, square

from pdeopt_fletcher import Constraint, InputError, PointObservations, check_derivatives, integral
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Counts, Duals, Needs, define_layouts
from pdeopt_fletcher.core.workspace import Workspace

pytestmark = pytest.mark.ranks
dx = ufl.dx


@contextmanager
def linearized(problem, assembled=True):
    structure = problem.structure()
    with Workspace(WORLD) as workspace:
        define_layouts(workspace, structure)
        (here,) = problem.linearizations(workspace, Counts(), Needs(assembled=assembled), 1)
        x, s, out = workspace.vectors(VARIABLES, 3)
        x.array[:] = structure.start
        yield here, x, s, out, workspace.vector(CONSTRAINTS)


def controlled(p, where=lambda x: np.isclose(x[:2] * (1 - x[:2]), 0).any(axis=0)):
    return fem.dirichletbc(p.z, fem.locate_dofs_geometrical((p.V, p.z.function_space), where), p.V)


def tangled(p):
    """A problem with every kind of scalar, sensors beside the boundary, and its control as a Dirichlet value too."""
    mean, energy = integral(p.u * dx), integral(p.z**2 * dx)
    p.u.x.array[:], p.z.x.array[:] = 0.3, 0.7
    return assemble_problem(
        p,
        objective=p.tracking + p.alpha / 2 * energy + ufl.sqrt(1 + energy) * (mean - 1) ** 2,
        bcs=[*p.bcs, controlled(p, lambda x: np.isclose(x[0], 0))],
        observations=PointObservations([[0.1, 0.4], [0.6, 0.5]], [1, 2]),
        constraints=[Constraint(p.u * p.z * dx, upper=1), Constraint(ufl.exp(mean) / energy, lower=0, name="ratio")],
        linear_constraints=[(p.z * dx, 0.5)],
    )


@pytest.mark.many_ranks
@pytest.mark.parametrize("assembled", [True, False])
def test_hessian_of_the_lagrangian_is_the_derivative_of_its_gradient(assembled):
    problem, weights, h = tangled(square(3)), np.array([0.7, -1.3, 2.0]), 1e-5
    with linearized(problem, assembled) as (here, x, s, out, y):
        randomize(x, 1, 0.2)
        randomize(s, 2)
        values, gradients = [], []
        for step in (h, -2 * h, h):
            x.axpy(step, s)
            here.move_to(x)
            values.append(problem.objective_at(x) - weights @ problem.limits_at(x))
            gradients.append(here.gradient.array_r - weights @ here.limit_gradients)
        assert WORLD.allreduce(gradients[2] @ s.array_r) == pytest.approx((values[0] - values[1]) / (2 * h), rel=1e-7)
        here.set_multiplier(y)
        here.weigh_limits(weights)
        here.set_multiplier(y)
        here.objective_hessian(s, out)
        np.testing.assert_allclose(out.array_r, (gradients[0] - gradients[1]) / (2 * h), atol=1e-8)


def test_check_derivatives_covers_constraints():
    p = square(3)
    report = check_derivatives(tangled(p))
    assert report, report
    assert "constraint 'ratio' Hessian in the control" in str(report)
    p = square(3)
    report = check_derivatives(assemble_problem(p, constraints=Constraint(abs(p.z) * dx, upper=1)))
    assert "constraint 0 gradient in the control" in [check.name for check in report.failures]


def test_flags_hold_for_the_lagrangian():
    p = square(3)

    def flags(**changes):
        structure = assemble_problem(p, **changes).structure()
        state = structure.state
        values = (structure.quadratic, state.constant_state_hessian, state.constant_regularizer, state.separable)
        return "".join(letter for letter, value in zip("qwrs", values, strict=True) if value), structure.limits

    mean, energy = integral(p.u * dx), integral(p.z**2 * dx)
    letters, limits = flags(constraints=[Constraint(p.u * dx, upper=1)])
    assert (letters, limits.affine, limits.lower[0], limits.upper[0]) == ("qwrs", True, -np.inf, 1)
    letters, limits = flags(constraints=[Constraint(p.z**2 * dx, upper=1)])
    assert (letters, limits.affine) == ("qws", False)
    assert flags(constraints=[Constraint(p.u * p.z * dx, upper=1)])[0] == "qwr"
    assert flags(objective=(mean - 1) ** 2 + energy) == ("qwrs", None)
    assert flags(objective=mean + energy**2) == ("w", None)


def test_dense_energy_is_that_of_the_outer_function():
    p = square(3)
    p.u.x.array[:] = -2
    problem = assemble_problem(p, objective=3 * integral(p.u * dx) ** 2 + integral(p.z**2 * dx))
    with linearized(problem) as (here, x, *_):
        here.move_to(x)
        assert here.dense_energy == pytest.approx(6 * integrate(p.u * dx) ** 2)
        assert not here.state_curvature().any()


def test_a_norm_can_start_from_zero():
    p = square(3)
    problem = assemble_problem(p, constraints=Constraint(integral(p.z**2 * dx) ** 0.5, upper=1))
    with linearized(problem) as (here, x, *_):
        here.move_to(x)
        assert not here.limit_gradients.any()


def test_an_undefined_function_of_integrals_is_nan():
    p = square(3)
    mean = integral(p.u * dx)
    constraints = [Constraint(scalar, upper=1) for scalar in (ufl.ln(mean - 1), 1 / mean, (mean - 1) ** 0.5)]
    problem = assemble_problem(p, constraints=constraints)
    with linearized(problem) as (_, x, *_):
        assert np.isnan(problem.limits_at(x)).all()


def test_an_unknown_constant_counts_outside_integrals_too():
    p = square(3)
    c = fem.Constant(p.mesh, (2.0, 3.0))
    residual = p.laplace - c[0] * p.v * dx
    problem = assemble_problem(p, control=c, residual=residual, objective=integral(p.u * dx) + c[0] * c[1] ** 2)
    with linearized(problem) as (here, x, *_):
        here.move_to(x)
        assert problem.objective_at(x) == pytest.approx(18)
        slopes = np.concatenate(WORLD.allgather(here.gradient.array_r[problem.fields()["the control"]]))
        np.testing.assert_allclose(slopes, [9, 12])


def test_linear_constraints_become_limits_beside_bounds():
    p = square(3)
    p.z.x.array[:] = 2
    problem = assemble_problem(p, linear_constraints=[(p.z * dx, 0.5)])
    assert problem.structure().limits is None
    problem.bounds = (0, 3)
    structure = problem.structure()
    assert structure.linear_rows is None
    assert structure.limits.lower == structure.limits.upper == 0.5
    with linearized(problem) as (_, x, *_):
        assert problem.limits_at(x) == pytest.approx([2])
    problem.bounds = None
    assert problem.structure().linear_values == pytest.approx([0.5])


def test_constraints_and_state_bounds_can_be_edited():
    p = square(3)
    side = fem.Constant(p.mesh, 1.0)
    problem = assemble_problem(p, constraints=[Constraint(p.u * dx, upper=side)])
    compiled = problem.discretization
    side.value, problem.constraints[0].lower, problem.state_bounds = 2.0, -1, (None, 4)
    structure = problem.structure()
    assert (structure.limits.lower, structure.limits.upper) == (-1, 2)
    assert (structure.upper[: structure.constraints] == 4).all()
    assert problem.discretization is compiled
    p.z.x.array[:] = 3
    problem.constraints[0].form = p.z**2 * dx
    problem.store(problem.structure().start)
    assert problem.constraints[0].value == pytest.approx(9)


def test_a_bound_from_another_space_may_be_infinite_in_places():
    p = square(4)
    limit = fem.Function(fem.functionspace(p.mesh, ("P", 2)))
    limit.interpolate(lambda x: 1 + x[0])
    limit.x.array[limit.x.array > 1.6] = np.inf
    structure = assemble_problem(p, state_bounds=(None, limit)).structure()
    upper = np.concatenate(WORLD.allgather(structure.upper[: structure.constraints]))
    np.testing.assert_allclose(np.sort(upper), np.repeat([1.25, 1.5, np.inf], 3))


@pytest.mark.many_ranks
def test_multipliers_are_densities_and_return_to_the_state_where_its_bound_holds(shared_path):
    p = square(3)
    problem = assemble_problem(
        p,
        objective=p.tracking,
        residual=p.laplace,
        bcs=controlled(p),
        bounds=(-1, 5),
        state_bounds=(-2, 3),
        constraints=Constraint(p.u * dx, upper=1),
    )
    structure = problem.structure()
    split = structure.constraints
    assert (structure.lower[split:] == -1).all()
    assert (structure.upper[split:] == 3).all()
    for sign, on_state, on_control in ((1, 4, 12), (-1, -16, 0)):
        problem.store(structure.start, np.zeros(split), Duals(np.array([-2.0]), np.full(structure.start.size, sign)))
        assert integrate(problem.state_bound_multipliers[0] * dx) == pytest.approx(on_state)
        assert integrate(problem.bound_multipliers[0] * ufl.ds) == pytest.approx(on_control)
    assert problem.constraints[0].multiplier == -2
    problem.write_fields(shared_path)
    WORLD.Barrier()
    assert {"bound_multiplier.pvd", "state_bound_multiplier.pvd"} <= {path.name for path in shared_path.iterdir()}


def test_a_multiplier_of_higher_order_keeps_its_total_and_its_sign():
    p = square(3, control=("P", 2))
    with pytest.warns(UserWarning, match="overshoot") if WORLD.rank == 0 else nullcontext():
        problem = assemble_problem(p, bounds=(0, 1))
    p.z.interpolate(lambda x: np.isclose(x[0], 1 / 3) & np.isclose(x[1], 1 / 3))  # its basis function has no integral
    start = problem.structure().start
    problem.store(start, duals=Duals(np.empty(0), 2 * start))
    assert integrate(problem.bound_multipliers[0] * dx) == pytest.approx(2)
    assert problem.bound_multipliers[0].x.array.min(initial=0) == 0
    assert problem.state_bound_multipliers == [None]


BAD = {
    "has no side": lambda p: {"constraints": [Constraint(p.u * dx)]},
    "above lower=2 and below upper=1": lambda p: {"constraints": [Constraint(p.u * dx, lower=2, upper=1)]},
    "is NaN": lambda p: {"constraints": [Constraint(p.u * dx, upper=np.nan)]},
    "must be a real number": lambda p: {"constraints": [Constraint(p.u * dx, upper=p.target)]},
    "constraint 0 is not scalar": lambda p: {"constraints": [Constraint(p.u * p.v * dx, upper=1)]},
    "an expression with no measure": lambda p: {"constraints": [Constraint(p.u**2, upper=1)]},
    "'area' depends on neither": lambda p: {"constraints": [Constraint(p.target * dx, upper=1, name="area")]},
    "a list of Constraint": lambda p: {"constraints": [(p.z * dx, 1)]},
    "given twice": lambda p: {"constraints": [Constraint(p.u * dx, upper=1)] * 2},
    "integral takes a scalar": lambda p: {"objective": integral(p.u)},
    "outside every integral": lambda p: {"objective": integral(p.u * dx) * p.z},
    "inside a form": lambda p: {"objective": (p.u - integral(p.u * dx)) ** 2 * dx},
    "state_bounds must be": lambda p: {"state_bounds": 1},
    "bad bounds on the state 'u'": lambda p: {"state_bounds": (1, 0)},
    "fixes the state 'u' at 0, below its lower bound 0.5": lambda p: {"state_bounds": (0.5, None)},
    "its Dirichlet value, conflict": lambda p: {
        "bcs": controlled(p),
        "bounds": (1, 2),
        "state_bounds": (None, 0),
    },
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    p = square(3)
    with pytest.raises(InputError, match=message):
        assemble_problem(p, **BAD[message](p)).structure()


@pytest.mark.parametrize("name", ["state-limit", "stokes-topology", "cantilever"])
def test_built_in_problems_have_right_derivatives(name):
    report = check_derivatives(built_in(name, cells=3))
    assert report, report
