"""Every way to state a problem, or to edit it, gives the answer of the plain statement."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assemble_problem, extremes, integrate, square
from ufl import dx, grad, inner

from pdeopt_fletcher import InputError, PointObservations, boundary_dofs, check_derivatives, solve, solve_state

pytestmark = pytest.mark.ranks


def optimum(problem, **options):
    result = solve(problem, **options)
    assert result.success, result.message
    return result.objective


def bilinear(p):
    return inner(grad(ufl.TrialFunction(p.V)), grad(p.v)) * dx


SPELLINGS = {
    "F == 0": lambda p: {"residual": p.laplace - p.z * p.v * dx == 0},
    "a == L": lambda p: {"residual": bilinear(p) == p.z * p.v * dx},
    "a - L": lambda p: {"residual": bilinear(p) - p.z * p.v * dx},
    "unsorted dofs": lambda p: {"bcs": fem.dirichletbc(0.0, boundary_dofs(p.V)[::-1].copy(), p.V)},
    "the state as its own Dirichlet value": lambda p: {"bcs": fem.dirichletbc(p.u, boundary_dofs(p.V))},
    "an alias": lambda p: {"residual": p.laplace - fem.Function(p.z.function_space, p.z.x) * p.v * dx},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    p = square()
    assert optimum(assemble_problem(p, **SPELLINGS[spelling](p))) == pytest.approx(optimum(assemble_problem(square())))


def test_solve_state_takes_an_equation_and_a_bare_condition():
    p = square()
    p.z.x.array[:] = 0
    solve_state(residual=bilinear(p) == p.z * p.v * dx, state=p.u, bcs=fem.dirichletbc(2.0, boundary_dofs(p.V), p.V))
    assert extremes(p.u) == pytest.approx((2, 2))


def test_solve_state_takes_a_state_that_its_conditions_fix():
    p = square(1)
    solve_state(residual=p.laplace, state=p.u, bcs=fem.dirichletbc(2.0, boundary_dofs(p.V), p.V))
    assert extremes(p.u) == (2, 2)


def add_condition(problem, p):
    problem.bcs.append(fem.dirichletbc(0.1, fem.locate_dofs_geometrical(p.V, lambda x: np.isclose(x[0], 0.5)), p.V))


def renew(problem, p, role):
    old = getattr(problem, role)
    new = fem.Function(old.function_space)
    problem.objective, problem.residual = (ufl.replace(f, {old: new}) for f in (problem.objective, problem.residual))
    setattr(problem, role, new)
    old.x.array[:] = np.nan


EDITS = {
    "objective": lambda problem, p: setattr(problem, "objective", problem.objective + p.tracking),
    "residual": lambda problem, p: setattr(problem, "residual", problem.residual + p.laplace),
    "bcs": add_condition,
    "state": lambda problem, p: renew(problem, p, "state"),
    "control": lambda problem, p: renew(problem, p, "control"),
    "bounds": lambda problem, p: problem.bounds.__setitem__(0, (0, 1)),
    "observations": lambda problem, p: problem.observations.clear(),
    "values": lambda problem, p: problem.observations[0].values.fill(3),
    "points": lambda problem, p: problem.observations[0].points[0].reverse(),
    "weights": lambda problem, p: setattr(problem.observations[0], "weights", 1e-3),
    "linear constraints": lambda problem, p: problem.linear_constraints.append((p.z * dx, 1.0)),
    "mesh": lambda problem, p: np.multiply(p.mesh.geometry.x, 2, out=p.mesh.geometry.x),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_solve_follows_edits(edit):
    p = square()
    problem = assemble_problem(p, observations=PointObservations([[0.3, 0.6]], np.ones(1)))
    before = optimum(problem)
    EDITS[edit](problem, p)
    after = optimum(problem)
    names = ("objective", "residual", "state", "control", "bcs", "bounds", "observations", "linear_constraints")
    assert after == pytest.approx(optimum(assemble_problem(p, **{name: getattr(problem, name) for name in names})))
    assert (after == pytest.approx(before)) == (edit in ("state", "control"))


def test_new_values_need_no_new_discretisation_and_a_bad_edit_can_be_undone():
    p = square()
    problem = assemble_problem(p)
    first = problem.discretization
    p.alpha.value = 1e-2
    problem.state = None
    with pytest.raises(InputError, match="the state must be"):
        solve(problem)
    problem.state = p.u
    assert optimum(problem) == pytest.approx(integrate(problem.objective))
    assert problem.discretization is first


def test_an_objective_that_holds_an_earlier_state_gets_a_warning(recwarn):
    p = square()
    new = fem.Function(p.V, name="u")
    assemble_problem(p, state=new, residual=ufl.replace(p.laplace - p.z * p.v * dx, {p.u: new}))
    assert any("does not contain the state 'u'" in str(each.message) for each in recwarn) == (p.mesh.comm.rank == 0)


def mixed_parts():
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((), (2,)))
    w = square(2, control=basix.ufl.mixed_element([scalar, vector])).z
    z = fem.Function(fem.functionspace(w.function_space.mesh, vector))
    return w, z, *ufl.TestFunctions(w.function_space)


def test_views_of_the_state_and_the_control():
    w, z, q, r = mixed_parts()
    residual = ((w.sub(0) - z.sub(0)) * q + inner(w.split()[1], r) - (w[0] + z.split()[1]) * r[1]) * dx
    objective = ((w.sub(1).sub(1) - 1) ** 2 + inner(grad(w.sub(1)), grad(w.sub(1))) + inner(z, z)) * dx
    problem = assemble_problem(square(2), objective=objective, residual=residual, state=w, control=z, bcs=[])
    assert optimum(problem) == pytest.approx(1 / 3)
    problem.linear_constraints = [(z.sub(0) * dx, 1.0)]
    assert optimum(problem) == pytest.approx(1)
    w.x.array[:], z.x.array[:] = 0, 2
    solve_state(residual=residual, state=w)
    assert extremes(w) == pytest.approx((0, 4))

    with pytest.raises(InputError, match="bounds are fixed data"):
        problem.bounds = (None, w.sub(1))


def test_a_part_of_the_state_as_the_dirichlet_value_of_another():
    w, _, q, r = mixed_parts()
    spaces = w.function_space.sub(0), w.function_space.sub(1).sub(0)
    bc = fem.dirichletbc(w.sub(1).sub(0), [boundary_dofs(space) for space in spaces], spaces[0])
    with pytest.raises(InputError, match="another part of the state"):
        solve_state(residual=(w[0] * q + inner(w.sub(1), r)) * dx, state=w, bcs=bc)


def test_constants_as_controls(shared_path):
    p = square(4)
    scalar, vector = fem.Constant(p.mesh, 0.0), fem.Constant(p.mesh, [0.0, 0.0])
    residual = (p.u - scalar - vector[0] - 2 * vector[1]) * p.v * dx
    objective = ((p.u - 7) ** 2 + scalar**2 + inner(vector, vector)) * dx
    problem = assemble_problem(p, objective=objective, residual=residual, control=[scalar, vector], bcs=[])
    assert check_derivatives(problem)
    assert scalar.value == 0
    assert optimum(problem, checkpoint=shared_path / "saved", output=shared_path / "out") == pytest.approx(7)
    assert [scalar.value, *vector.value] == pytest.approx([1, 1, 2])

    scalar.value, vector.value = 3, [0, 0]
    assert solve(problem, max_iterations=0).history[0].objective == pytest.approx(integrate(objective))
    assert optimum(problem, resume=shared_path / "saved") == pytest.approx(7)
    assert scalar.value == pytest.approx(1)

    problem.bounds = [None, (None, np.array([5.0, 0.5]))]
    optimum(problem)
    assert [scalar.value, *vector.value] == pytest.approx([2, 2, 0.5])


def test_a_constant_control_on_interior_facets():
    p = square(2)
    k = fem.Constant(p.mesh, 0.0)
    residual = p.u * p.v * dx - (k * p.v)("-") * ufl.dS - k * ufl.avg(p.v) * ufl.dS
    problem = assemble_problem(p, objective=(p.u + k**2) * dx, residual=residual, control=k, bcs=[])
    optimum(problem)
    assert k.value == pytest.approx(-integrate(1 * ufl.dS(p.mesh)))
