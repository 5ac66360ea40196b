"""A list of Functions as the state."""

import pickle
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, built_in, integrate, square
from ufl import dx, grad, inner

from pdeopt_fletcher import (
    ControlProblem,
    InputError,
    PointObservations,
    boundary_dofs,
    check_derivatives,
    solve,
    solve_state,
)
from pdeopt_fletcher.fem.discrete.trajectory import write_multipliers

pytestmark = pytest.mark.ranks


def chain(style="list"):
    """−Δa + b = z and −Δb = a, with a = 0 and b = 1 on the boundary."""
    p = square(4)
    if style == "mixed element":
        W = fem.functionspace(p.mesh, basix.ufl.mixed_element([p.V.ufl_element()] * 2))
        state, spaces = fem.Function(W), [W.sub(0), W.sub(1)]
        (a, b), (v, w) = ufl.split(state), ufl.TestFunctions(W)
    else:
        spaces = [p.V, p.V.clone()]
        a, b = state = [fem.Function(space, name=name) for space, name in zip(spaces, "ab", strict=True)]
        W = ufl.MixedFunctionSpace(*spaces)
        v, w = map(ufl.TestFunction, spaces) if style in ("list", "reversed") else ufl.TestFunctions(W)
    s, t = ufl.TrialFunctions(W) if style == "trial" else (a, b)
    rows = [(inner(grad(s), grad(v)) + (t - p.z) * v) * dx, (inner(grad(t), grad(w)) - s * w) * dx]
    residual = {"list": rows, "reversed": rows[::-1]}.get(style) or rows[0] + rows[1]
    arguments = {
        "objective": ((a - p.target) ** 2 + p.alpha * p.z**2) * dx,
        "residual": ufl.extract_blocks(residual) if style == "blocks" else residual,
        "state": state,
        "control": p.z,
        "bcs": [fem.dirichletbc(float(k), boundary_dofs(space), space) for k, space in enumerate(spaces)],
        "observations": PointObservations([[0.3, 0.4]], [2.0], component=1),
    }
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def reference():
    c = chain("mixed element")
    return solve(ControlProblem(**c.arguments)).objective, integrate(c.b * dx)


@pytest.mark.parametrize("style", ["list", "reversed", "sum", "blocks", "trial"])
def test_every_way_to_write_it_equals_a_mixed_element(reference, style):
    c = chain(style)
    result = solve(ControlProblem(**c.arguments), operators="action" if style == "sum" else "assembled")
    assert result.success
    assert (result.objective, integrate(c.b * dx)) == pytest.approx(reference, rel=1e-7)


@pytest.mark.many_ranks
@pytest.mark.many_solves
def test_results_and_checkpoints_follow(reference, shared_path):
    first = solve(ControlProblem(**chain().arguments), output=shared_path, max_iterations=0)
    c = chain()
    problem = ControlProblem(**c.arguments)
    result = solve(problem, resume=shared_path)
    assert first.objective > result.objective == pytest.approx(reference[0], rel=1e-7)
    assert result.multiplier == problem.multiplier
    assert [y.function_space for y in result.multiplier] == c.spaces
    assert pickle.loads(pickle.dumps(result)).multiplier is None
    assert {"state0.pvd", "state1.pvd", "multiplier1.pvd"} <= {path.name for path in shared_path.iterdir()}
    c.a.x.array[:] = c.b.x.array[:] = 0
    solve_state(**{key: c.arguments[key] for key in ("residual", "state", "bcs")})
    assert integrate(c.b * dx) == pytest.approx(reference[1], rel=1e-7)
    report = check_derivatives(problem)
    assert report, report
    assert "residual Jacobian in state 1 (b)" in str(report)


def test_state_bounds_are_one_pair_for_all_or_one_for_each():
    problem = ControlProblem(**chain().arguments, state_bounds=(-3, None))
    first, second, _ = problem.fields().values()
    assert (problem.structure().lower[np.r_[first, second]] == -3).all()
    problem.state_bounds = [None, (0, 2)]
    structure = problem.structure()
    assert np.isinf(structure.upper[first]).all()
    assert (structure.upper[second] == 2).all()


@pytest.mark.many_ranks
@pytest.mark.parametrize("name", ["stokes", "stokes-topology"])
def test_each_component_has_a_constant_mode_and_a_velocity_rotates(name):
    problem = built_in(name, cells=3)
    structure = problem.structure()
    modes, layout = structure.state.smooth_modes(), problem.discretization.layout
    assert len(modes) == 4
    constant = [WORLD.allreduce(int(not np.isin(mode, (0, 1)).all())) == 0 for mode in modes]
    assert (modes[constant].sum(axis=0) == 1).all()
    (rotation,), functions = (
        modes[np.logical_not(constant)],
        [fem.Function(space) for space in layout.numberings[0].spaces],
    )
    write_multipliers(layout, rotation, [functions])
    velocity = functions[0].sub(0).collapse() if name == "stokes" else functions[0]
    x, values = velocity.function_space.tabulate_dof_coordinates()[:, :2], velocity.x.array.reshape(-1, 2)
    inside = (x * (1 - x) > 1e-9).all(axis=1)
    np.testing.assert_allclose(values[inside], x[inside, ::-1] * [-1, 1], atol=1e-12)


def shared_space(c):
    twin = fem.Function(c.p.V)
    return {"state": [c.a, twin], "residual": [c.a * c.v * dx, (twin - c.p.z) * c.v * dx], "bcs": c.p.bcs}


BAD = {
    "no equation for the state 'b'": lambda c: {"residual": c.rows[:1]},
    "the state 'b' does not appear": lambda c: {"residual": [(c.a - c.p.z) * c.v * dx, c.a * c.w * dx]},
    "the state 'a' is given twice": lambda c: {"state": [c.a, c.a]},
    "or a list of them, not int": lambda c: {"state": [c.a, 1]},
    "or a list of them, not NoneType": lambda c: {"residual": [c.rows[0], None]},
    "another mesh than the first": lambda c: {"state": [c.a, square(2).u]},
    "say which one is observed": lambda c: {"observations": PointObservations([[0.3, 0.4]], [2.0])},
    "no component 2": lambda c: {"observations": PointObservations([[0.3, 0.4]], [2.0], component=2)},
    "a list of 2 such pairs, one for each state": lambda c: {"state_bounds": [(0, 1)]},
    "not linear in its test function": lambda c: {"residual": c.rows[0] + c.rows[1] + c.a * dx},
    "each term must have it once": lambda c: {"residual": c.rows[0] + c.rows[1] + c.v * c.w * dx},
    "V.clone": shared_space,
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    c = chain("sum")
    with pytest.raises(InputError, match=message):
        ControlProblem(**(c.arguments | BAD[message](c)))
