"""Right values where the libraries have traps: rules, macro elements, mapped elements, multigrid, communicators."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from staged import largest
from support import ROOT, WORLD, assemble_problem, run_python, square
from ufl import dx, grad, inner

from pdeopt_fletcher import (
    Constraint,
    ControlProblem,
    Series,
    TransientProblem,
    box_mesh,
    check_derivatives,
    solve,
    solve_state,
)
from pdeopt_fletcher.core.parallel import free_communicators
from pdeopt_fletcher.fem.transfer import take_start


@pytest.mark.ranks
def test_a_one_point_rule_stays_apart_from_the_others():
    def optimum(low):
        """Every term under `low` is linear, so both rules are exact."""
        p, high = square(4, ("DG", 0)), dx(degree=4)
        objective = p.u * low + ((p.u - 1) ** 2 + 1e-3 * p.z**2) * high
        residual = -p.z * p.v * low + p.laplace + p.u**3 * p.v * high
        limit = Constraint(p.u * low + p.u**2 * high, upper=0.1)
        result = solve(assemble_problem(p, objective=objective, residual=residual, constraints=[limit]))
        assert result.success and limit.multiplier < -1e-3
        state = p.u.x.array.copy()
        p.u.x.array[:] = 0
        solve_state(residual=residual, state=p.u, bcs=p.bcs)
        assert largest(p.u.x.array - state) < 1e-7
        return result.objective, limit.multiplier

    assert optimum(dx(degree=1)) == pytest.approx(optimum(dx(degree=4)), rel=1e-6)


@pytest.mark.ranks
def test_a_macro_element_is_its_refined_mesh():
    def optimum(cells, element):
        mesh = box_mesh(cells, [0, 0], [1, 1])
        u, z, x = fem.Function(fem.functionspace(mesh, element)), fem.Constant(mesh, 0.3), ufl.SpatialCoordinate(mesh)
        v = ufl.TestFunction(u.function_space)
        residual = (inner(grad(u), grad(v)) - z * x[0] * v) * dx + (u + u**3) * v * ufl.ds
        objective = ((u - 1) ** 2 + 1e-3 * z**2) * dx + u**2 * ufl.ds + x[0] * z**2 * ufl.ds(degree=3)
        problem = ControlProblem(objective=objective, residual=residual, state=u, control=z)
        assert check_derivatives(problem)
        return solve(problem).objective

    assert optimum(2, ("iso", 1)) == pytest.approx(optimum(4, ("P", 1)), rel=1e-9)


def test_a_macro_element_on_quadrilaterals_gets_a_warning():
    mesh = box_mesh(1, [0, 0], [1, 1], cell_type="quadrilateral")
    u, z = fem.Function(fem.functionspace(mesh, ("iso", 1))), fem.Constant(mesh, 0.0)
    with pytest.warns(UserWarning, match="macro element"):
        ControlProblem(
            objective=u**2 * dx, residual=(u - z) * ufl.TestFunction(u.function_space) * dx, state=u, control=z
        )


def test_check_allows_for_the_round_off_of_a_long_sum_but_not_for_a_jump():
    p = square(100)
    p.z.x.array[:] = 1
    objective = (((p.u - 1) ** 2 + 1e-3 * p.z**2) / 2 + 1e-2 * p.z) * dx(degree=4)
    assert check_derivatives(assemble_problem(p, objective=objective))
    jump = 1e-7 * ufl.conditional(p.z > 1 + 1e-14, 1, 0) * dx(degree=4)
    assert not check_derivatives(assemble_problem(p, objective=objective + jump))


@pytest.mark.ranks
@pytest.mark.parametrize(("dimension", "side"), [(2, 1e-3), (3, 40.0)])
def test_a_start_keeps_its_size_between_mapped_and_other_elements(dimension, side):
    def holding(cells, element):
        problem, mesh = object.__new__(ControlProblem), box_mesh(cells, [0] * dimension, [side] * dimension)
        problem.state, problem.controls = fem.Function(fem.functionspace(mesh, element)), []
        return problem

    elements, uniform = [("RT", 1), ("N1curl", 1), ("DG", 0, (dimension,))], np.arange(1.0, dimension + 1)
    for given, own in zip(elements, elements[1:] + elements[:1], strict=True):
        start, problem = holding(2, given), holding(3, own)
        start.state.interpolate(lambda x: uniform[:, None] + 0 * x[:dimension])
        take_start(problem, start)
        values = fem.Function(fem.functionspace(problem.mesh, elements[-1]))
        values.interpolate(problem.state)
        assert largest(values.x.array.reshape(-1, dimension) - uniform) < 1e-9


def with_a_diagonal_block(element):
    p = square()
    other = fem.Function(fem.functionspace(p.mesh, element))
    equations = [p.laplace + (other - p.z) * p.v * dx, (other - 2 * p.u) * ufl.TestFunction(other.function_space) * dx]
    return assemble_problem(p, residual=equations, state=[p.u, other])


@pytest.mark.ranks
@pytest.mark.parametrize("element", [("DG", 0), basix.ufl.real_element("triangle", ())], ids=["DG0", "real"])
def test_multigrid_takes_a_diagonal_block(element):
    direct, iterative = (solve(with_a_diagonal_block(element), state_solver=each) for each in ("direct", "multigrid"))
    assert iterative.success and iterative.objective == pytest.approx(direct.objective, rel=1e-7)


def test_the_message_of_an_error_inside_petsc_survives_the_clean_up():
    script = f"""
import sys; sys.path[:0] = ["tests", "tests/fem"]
from mpi4py import MPI
from {__name__.rpartition(".")[2]} import solve, with_a_diagonal_block
try:
    options = {{"state_fieldsplit_1_mg_levels_pc_type": "sor"}}
    solve(with_a_diagonal_block(("DG", 0)), state_solver="multigrid", petsc_options=options)
except ValueError as error:
    print(error)
print(solve(with_a_diagonal_block(("DG", 0))).status)
"""
    finished = run_python("-c", script, cwd=ROOT)
    assert finished.returncode == 0, finished.stderr
    assert "transpose of SOR" in finished.stdout and "converged" in finished.stdout


@pytest.mark.ranks
@pytest.mark.usual_paths
def test_the_steps_are_not_limited_by_the_communicators():
    """The mixed system needs pivoting, so that each step has a solver of MUMPS."""
    mesh, element = box_mesh(4, [0], [1]), basix.ufl.element("P", "interval", 1)
    space, steps = fem.functionspace(mesh, basix.ufl.mixed_element([element] * 2)), 40
    w, old, z = fem.Function(space), fem.Function(space), fem.Function(fem.functionspace(mesh, element))
    (a, b), (p, q) = ufl.split(w), ufl.TestFunctions(space)
    residual = ((a - old[0] - 0.01 * z) * p + 0.01 * b.dx(0) * p.dx(0) + (a**3 + a - b) * q) * dx
    objective = ((a - ufl.SpatialCoordinate(mesh)[0]) ** 2 + 1e-2 * z**2) * dx

    def run():
        z.x.array[:] = w.x.array[:] = 0
        arguments = {"state": w, "previous": old, "times": np.arange(steps + 1), "control": Series(z, steps)}
        with TransientProblem(residual=residual, objective=objective, **arguments) as problem:
            return solve(problem)

    roomy, free = run(), free_communicators(WORLD, 4096)
    if free == 4096:
        pytest.skip("this MPI has no such limit")
    taken = [MPI.COMM_SELF.Dup() for _ in range(free - 3 * steps)]
    try:
        cramped = run()
    finally:
        for each in taken:
            each.Free()
    assert cramped.success and cramped.objective == pytest.approx(roomy.objective, rel=1e-10)
    assert cramped.counts.factorizations > roomy.counts.factorizations
