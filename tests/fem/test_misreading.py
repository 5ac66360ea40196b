"""Input that could be taken for something else gets the right value, a warning or an error."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, locate_entities, meshtags
from staged import linear, rod, table
from support import WORLD, assemble_problem, integrate, square
from ufl import dx
from warned import warned

from pdeopt_fletcher import (
    Constraint,
    Counts,
    InputError,
    NonlinearProblem,
    PointObservations,
    Series,
    boundary_dofs,
    box_mesh,
    integral,
    solve,
    solve_state,
)

pytestmark = pytest.mark.ranks
several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can differ")

UNKNOWNS = [
    (r"the objective has problem.states\[1\].*stage=", "final_objective", lambda p, q: (p.u - q.states[1]) ** 2 * dx),
    (r"constraint 0 has problem.states\[2\]", "constraints", lambda p, q: Constraint(q.states[2] * dx, upper=1)),
    ("the objective has entry 0 of", "final_objective", lambda p, q: integral(p.controls[0] * dx) ** 2),
    ("the residual has entry 3 of", "residual", lambda p, q: q.residual + p.controls[3] * p.v * dx),
    ("a linear constraint has entry 1", "linear_constraints", lambda p, q: [(p.controls[1] * dx, 0.0)]),
    ("Dirichlet condition 0 has entry 1", "bcs", lambda p, q: fem.dirichletbc(p.controls[1], boundary_dofs(p.V))),
    ("initial has entry 0", "initial", lambda p, q: p.controls[0]),
    ("upper bound on the control 'z' has entry 2", "bounds", lambda p, q: (None, p.controls[2])),
    ("lower bound on the state 'u' has problem.states", "state_bounds", lambda p, q: (q.states[0], None)),
    ('previous value of one.*stage="each"', "bounds", lambda p, q: (p.controls.previous, None)),
    ('previous value of one.*stage="each"', "state_bounds", lambda p, q: (p.old, None)),
    ('changes with the stage.*stage="each"', "constraints", lambda p, q: Constraint(p.u * dx, upper=p.t, stage="each")),
    ("give the Series itself as the control", "control", lambda p, q: q.data.append(p.controls) or p.z),
]


@pytest.mark.parametrize(("message", "attribute", "value"), UNKNOWNS)
def test_an_unknown_is_not_taken_for_data(message, attribute, value):
    problem = linear(p := rod())
    with pytest.raises(InputError, match=message):
        setattr(problem, attribute, value(p, problem))
        solve(problem)


def test_constants_that_are_not_data_stand_in_no_side():
    p = rod()
    caps, gains = Series(cap := fem.Constant(p.mesh, 1.0), 4), Series(p.alpha, 4)
    limit = Constraint(p.u * dx, upper=cap)
    with pytest.raises(InputError, match="not listed"):
        solve(linear(p, constraints=limit, data=[p.edges, gains]))
    with pytest.raises(InputError, match="an array with an entry for each stage"):
        linear(p, constraints=limit, data=[p.edges, gains, caps])
    residual = linear(p, data=[p.edges, gains]).residual - p.alpha * p.v * dx
    with pytest.raises(InputError, match="the objective has entry 1"):
        linear(p, residual=residual, control=gains, final_objective=(integral(p.u * dx) - gains[1]) ** 2)


def test_a_control_moves_from_a_side_into_the_form():
    """∫u = (63/64) / 12k on this mesh, and the objective wants k as small as can be."""
    p, k = (p := rod()), fem.Constant(p.mesh, 1.0)
    parts = {"objective": (p.u - 1) ** 2 * dx, "residual": (k * p.u.dx(0) * p.v.dx(0) - p.v) * dx, "control": k}
    with pytest.raises(InputError, match=r"is a control.*integral\(u \* dx\) - k"):
        assemble_problem(p, **parts, constraints=Constraint(p.u * dx, upper=k))
    with pytest.raises(InputError, match="move it into the form"):
        Constraint(p.u * dx, upper=2 * k)
    assert solve(assemble_problem(p, **parts, constraints=Constraint(integral(p.u * dx) - k, upper=0))).success
    assert k.value == pytest.approx((63 / 64 / 12) ** 0.5)


def test_entries_of_data_and_copies_of_unknowns_are_data():
    problem = linear(p := rod())
    problem.final_objective = (p.u - p.edges[0] - problem.states[0].copy()) ** 2 * dx
    assert solve(problem).success
    problem.initial = problem.states[-1]
    with warned("is not periodic"):
        assert solve(problem).success


def by_rank(value):
    return value * (1 + WORLD.rank)


DIFFERENCES = {
    "a side of constraint 0": lambda p: {"constraints": Constraint(p.u * dx, upper=by_rank(0.1))},
    "side of linear constraint 0": lambda p: {"linear_constraints": [(p.z * dx, by_rank(0.1))]},
    "the upper bound on the control": lambda p: {"bounds": (0, by_rank(1.0))},
    "a Constant in the objective": lambda p: p.alpha.value.fill(by_rank(1.0)) or {},
    "each number in the objective": lambda p: {"objective": (p.u - by_rank(0.5)) ** 2 * dx},
    "a Constant in Dirichlet condition 0": lambda p: {"bcs": fem.dirichletbc(by_rank(1.0), boundary_dofs(p.V), p.V)},
    "the values of": lambda p: {"observations": PointObservations([[0.5, 0.5]], [by_rank(1.0)])},
    "the weights of": lambda p: {"observations": PointObservations([[0.5, 0.5]], [1], by_rank(1.0))},
    "the points of": lambda p: {"observations": PointObservations([[0.5, by_rank(0.1)]], [1])},
    "the number of constraints": lambda p: {"constraints": [Constraint(p.u * dx, upper=1)][: WORLD.rank]},
    "the number of bcs": lambda p: {"bcs": p.bcs[: WORLD.rank]},
}


@several_ranks
@pytest.mark.many_ranks
@pytest.mark.parametrize("what", DIFFERENCES)
def test_the_ranks_must_agree(what):
    with pytest.raises(InputError, match=f"{what}.* must be the same on all ranks"):
        solve(assemble_problem(p := square(), **DIFFERENCES[what](p)))


@several_ranks
@pytest.mark.many_ranks
def test_more_that_the_ranks_must_agree_on():
    p = rod()
    with pytest.raises(InputError, match="times must be the same"):
        linear(p, times=by_rank(p.times))
    with pytest.raises(InputError, match="option tol must be the same"):
        solve(linear(p), tol=by_rank(1e-8))
    p.alpha.value = by_rank(1.0)
    with pytest.raises(InputError, match="a Constant in the residual"):
        solve_state(residual=(p.u - p.alpha) * p.v * dx, state=p.u)
    p.alpha.value = 1.0
    weights = Series(p.alpha, 4)
    weights[2] = by_rank(1.0)
    with pytest.raises(InputError, match="entry 2 of the Series"):
        solve(linear(p, data=[p.edges, weights]))


@several_ranks
@pytest.mark.many_ranks
def test_round_off_and_the_start_of_a_control_may_differ():
    p, k = (p := rod()), fem.Constant(p.mesh, by_rank(1.0))
    limit = Constraint(p.u * dx, upper=0.5 + 1e-16 * WORLD.rank)
    parts = {"objective": (p.u - 1) ** 2 * dx, "residual": (p.u - k) * p.v * dx, "control": k, "bcs": []}
    assert solve(assemble_problem(p, **parts, constraints=limit)).success
    assert k.value == pytest.approx(0.5)


def left_quarter(mesh, dim=1):
    return meshtags(mesh, dim, locate_entities(mesh, dim, lambda x: x[0] < 0.2501), 1)


def test_tags_must_be_those_of_the_mesh_or_of_its_copy():
    p = rod()

    def tracked(tags):
        measure = dx(domain=p.mesh, subdomain_data=tags)
        objective = (p.u - 1) ** 2 * measure(1) + p.z**2 * measure
        return solve(assemble_problem(p, objective=objective, residual=(p.u - p.z) * p.v * dx, bcs=[])).objective

    for other in (box_mesh(32, [0], [1]), box_mesh(8, [0], [2])):
        with pytest.raises(InputError, match="MeshTags of another mesh"):
            tracked(left_quarter(other))
    with pytest.raises(InputError, match="need tags of dimension 1, and theirs have 0"):
        tracked(left_quarter(p.mesh, 0))
    twin = box_mesh(8, [0], [1])
    assert tracked(left_quarter(twin)) == pytest.approx(tracked(left_quarter(p.mesh)))


def test_a_near_miss_of_an_attribute_is_refused():
    p = rod()
    problem, limit, sensors = linear(p, bounds=(0, 1)), Constraint(p.u * dx, upper=1), PointObservations([0.5], [1])
    plain = NonlinearProblem(objective=sum, gradient=np.ones_like, constraints=sum, jacobian=np.ones_like, x0=[1.0])
    slips = {
        problem: {"constraint": [limit], "bound": None, "state_bound": (0, 1), "statebounds": [(p.start, None)]}
        | {"bc": [], "observation": sensors, "Objective": p.u * dx, "intial": p.target, "timse": [0, 1]}
        | {"final_objectiv": integral(p.u * dx), "linear_constraint": [(p.z * dx, 1)], "steps": p.alpha},
        limit: {"uper": 2, "lowr": p.alpha, "stages": "each", "from": p.z * dx},
        plain: {"x0": [2.0], "constraint": max, "hesian": max},
        p.controls: {"previos": p.old},
    }
    for target, values in (
        *slips.items(),
        (sensors, {"value": [2], "weight": 2, "time": [0]}),
        (Counts(), {"state_solve": 1}),
    ):
        for name, value in values.items():
            with pytest.raises(InputError, match=f"no attribute '{name}'.*did you mean"):
                setattr(target, name, value)


def test_attributes_of_the_users_own_are_allowed():
    problem = linear(p := rod(), constraints=(limit := Constraint(p.u * dx, upper=1)))
    own = {"comment": "first try", "steps": 4, "date": "today", "objectives": [], "bound": 3.0, "_bcs": p.bcs}
    own |= {"objective2": p.u * dx, "constraint": limit, "observation": None, "timer": 0.5, "stats": {}}
    for name, value in own.items():
        setattr(problem, name, value)
        assert getattr(problem, name) is value
    assert solve(problem).success


@pytest.mark.parametrize("given", [True, False])
def test_editing_what_initial_was_copied_from_warns(given):
    p = rod()
    problem = linear(p, initial=p.old if given else None)
    with warned(None):
        first = solve(problem).objective
    p.old.x.array[:] = 0.5
    with warned("edit problem.initial"):
        assert solve(problem).objective == pytest.approx(first)
    problem.initial.x.array[:] = 0.5
    with warned(None):
        assert solve(problem).objective != pytest.approx(first)


def test_uneven_times_need_a_clock():
    p = rod()
    with warned("neither step= nor time="):
        linear(p, time=None, step=None)
    with warned(None):
        linear(p, time=None)
        linear(p, time=None, step=None, times=1.7e9 + 0.1 * np.arange(5))


def test_slices_of_a_series():
    p = rod(steps=3, cells=32)
    numbers, pairs = Series(p.alpha, 3), Series(fem.Constant(p.mesh, [0.0, 0.0]), 3)
    numbers[:] = np.array([1, 2, 3])
    numbers[1:] = numbers[:2]
    pairs[:] = [1, 2]
    pairs[::2] = [[3, 4], [5, 6]]
    assert [each.value for each in numbers] == [1, 1, 2]
    assert [each.value.tolist() for each in pairs] == [[3, 4], [1, 2], [5, 6]]
    rows = np.outer([1, 2, 3], p.start.x.array)
    for value, expected in ((7, 7), ([1, 2, 3], [[1], [2], [3]]), (rows, rows), (p.start, rows[0]), (rows[1], rows[1])):
        p.controls[:] = value
        assert (table(p.controls) == expected).all()
    for series, place, value, message in (
        (numbers, slice(None), [1, 2], "need as many values, not 2"),
        (numbers, 0, [1, 2], r"shape \(\), not \(2,\)"),
        (numbers, 0, "high", "must be real numbers"),
        (pairs, slice(2), [1, 2], "one for each stage .* or those of one entry"),
    ):
        with pytest.raises(InputError, match=message):
            series[place] = value


def test_a_form_times_an_integral():
    p = rod()
    form, other = (1 + p.u**2) * dx, integral((1 + (p.z - 1) ** 2) * dx)
    residual, values = (p.u - p.z) * p.v * dx, []
    for objective in (form * other, other * form, integral(form) * other, form / (1 / other), 1 / (1 / other / form)):
        values.append(solve(assemble_problem(p, objective=objective, residual=residual, bcs=[])).objective)
    assert values == pytest.approx([1.25**2] * 5)
    with pytest.raises(InputError, match="scalar forms only"):
        residual * other


@pytest.mark.parametrize(("state", "control", "works"), [(2, 1, False), (2, 3, False), (1, 2, True), (2, 2, True)])
def test_a_dirichlet_control_needs_the_nodes_of_the_state(state, control, works):
    mesh = box_mesh(3, [0, 0], [1, 1])
    V, Z = (fem.functionspace(mesh, ("P", degree)) for degree in (state, control))
    p = square()
    p.u, g, v = fem.Function(V), fem.Function(Z), ufl.TestFunction(V)
    dofs = boundary_dofs(V)
    # Where the elements differ, DOLFINx itself may read beyond its arrays.
    pair = fem.locate_dofs_topological((V, Z), 1, exterior_facet_indices(mesh.topology)) if works else (dofs, 0 * dofs)
    parts = {"objective": (p.u - 1 - ufl.SpatialCoordinate(mesh)[0]) ** 2 * dx, "control": g}
    parts |= {"residual": ufl.inner(ufl.grad(p.u), ufl.grad(v)) * dx, "bcs": fem.dirichletbc(g, pair, V)}
    if works:
        assert solve(assemble_problem(p, **parts)).objective == pytest.approx(0, abs=1e-12)
        return
    with pytest.raises(InputError, match=r"another element.*Function g in the state's space V.*Nitsche"):
        assemble_problem(p, **parts)
    # Both pieces of advice reach the target, which is harmonic.
    own, normal, size = fem.Function(V), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    nitsche = ((p.u - g) * (40 / size * v - ufl.dot(ufl.grad(v), normal)) - ufl.dot(ufl.grad(p.u), normal) * v) * ufl.ds
    remedies = [{"control": own, "bcs": fem.dirichletbc(own, dofs)}]
    remedies += [{"bcs": [], "residual": parts["residual"] + nitsche}] * (control < state)
    for remedy in remedies:
        p.u.x.array[:] = 0
        assert solve(assemble_problem(p, **(parts | remedy))).success
        assert integrate(parts["objective"]) == pytest.approx(0, abs=1e-12)


def test_the_advice_for_a_subspace_works():
    mesh, p = box_mesh(3, [0, 0], [1, 1]), square()
    V = fem.functionspace(mesh, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (2, 1)]))
    Z, p.u, v = V.sub(0).collapse()[0], fem.Function(V), ufl.TestFunction(V)
    mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological((V.sub(0), Z), 1, exterior_facet_indices(mesh.topology))
    residual = (ufl.inner(ufl.grad(p.u[0]), ufl.grad(v[0])) + (p.u[1] - p.u[0]) * v[1]) * dx
    parts = {"control": (g := fem.Function(Z)), "bcs": fem.dirichletbc(g, dofs, V.sub(0))}
    result = solve(assemble_problem(p, objective=(p.u[0] - 1) ** 2 * dx, residual=residual, **parts))
    assert result.objective == pytest.approx(0, abs=1e-12)
