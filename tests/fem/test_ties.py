"""A control as the value of a Dirichlet condition."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assemble_problem, assert_minimum, integrate, square
from ufl import ds, dx, grad, inner

from pdeopt_fletcher import ControlProblem, InputError, boundary_dofs, check_derivatives, solve

pytestmark = pytest.mark.ranks


def side(axis, at=0):
    return lambda x: np.isclose(x[axis], at)


def heated(p, bcs, z, **changes):
    objective = (p.u - 1 - p.target) ** 2 * dx + p.alpha * z**2 * ds
    residual = p.laplace + p.u**3 * p.v * dx
    return assemble_problem(p, **({"objective": objective, "residual": residual, "bcs": bcs, "control": z} | changes))


@pytest.mark.many_ranks
@pytest.mark.parametrize("operators", ["assembled", "action"])
def test_a_function_on_the_boundary(operators, shared_path):
    p = square(4)
    z = fem.Function(p.V)
    z.x.array[:] = 0.5
    problem = heated(p, [fem.dirichletbc(z, boundary_dofs(p.V))], z)
    solve(problem, max_iterations=1, checkpoint=shared_path / "saved")
    z.x.array[:] = 0.25
    result = solve(problem, operators=operators, resume=shared_path / "saved")
    assert result.success
    assert (result.variables, result.constraints) == (25, 9)
    assert integrate((p.u - z) ** 2 * ds) < 1e-28
    assert (np.delete(z.x.array, boundary_dofs(p.V)) == 0.25).all()
    assert_minimum(problem)


def test_the_last_condition_holds():
    p = square(4)
    z = fem.Function(p.V)
    left, bottom = (fem.locate_dofs_geometrical(p.V, side(axis)) for axis in (0, 1))
    tied, fixed = fem.dirichletbc(z, left), fem.dirichletbc(3.0, bottom, p.V)
    problem = heated(p, [tied, fixed], z, objective=p.tracking)
    for controls, corner in ((4, 3), (5, 7)):
        z.x.array[:] = 7
        structure = problem.structure()
        assert WORLD.allreduce(structure.start.size - structure.constraints) == controls
        problem.store(structure.start)
        assert (p.u.x.array[np.intersect1d(left, bottom)] == corner).all()
        problem.bcs.reverse()
    with pytest.raises(InputError, match="later Dirichlet conditions override it"):
        heated(p, [tied, *p.bcs], z, objective=p.tracking)


@pytest.mark.many_ranks
def test_a_constant_that_is_in_the_forms_too():
    p = square(4)
    c = fem.Constant(p.mesh, 0.5)
    bcs = [fem.dirichletbc(c, boundary_dofs(p.V), p.V)]
    # u = c solves the PDE, so the best c is the mean of the target.
    residual = p.laplace + (p.u**3 - c**3) * p.v * dx
    problem = heated(p, bcs, c, residual=residual, objective=(p.u - 2 - p.target) ** 2 * dx)
    report = check_derivatives(problem)
    assert report, report
    assert solve(problem).success
    assert c.value == pytest.approx(2, rel=1e-7)


@pytest.mark.many_ranks
def test_controls_on_subspaces():
    """Each component is harmonic, so constant boundary values reach the target exactly."""
    mesh = square(3).mesh
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=shape) for shape in (None, (2,)))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([vector, scalar]))
    Z = W.sub(1).collapse()[0]
    w, z, c = fem.Function(W), fem.Function(Z), fem.Constant(mesh, 0.0)
    facets = fem.locate_dofs_geometrical((W.sub(1), Z), lambda x: np.isclose(x[:2] * (1 - x[:2]), 0).any(axis=0))
    first, second = W.sub(0).sub(0), W.sub(0).sub(1)
    bcs = [fem.dirichletbc(z, facets, W.sub(1)), fem.dirichletbc(c, boundary_dofs(second), second)]
    bcs.append(fem.dirichletbc(1.0, boundary_dofs(first), first))
    error = w - ufl.as_vector([1, 2, 3])
    residual = inner(grad(w), grad(ufl.TestFunction(W))) * dx
    problem = ControlProblem(objective=inner(error, error) * dx, residual=residual, state=w, control=[z, c], bcs=bcs)
    assert solve(problem).success
    assert (float(c.value), integrate(z * ds) / 4) == pytest.approx((2, 3), rel=1e-6)


def test_a_vector_constant():
    p = square(3)
    V = fem.functionspace(p.mesh, ("P", 1, (2,)))
    u, c = fem.Function(V), fem.Constant(p.mesh, (0.0, 0.0))
    error, residual = u - ufl.as_vector([4, -5]), inner(grad(u), grad(ufl.TestFunction(V))) * dx
    bcs = fem.dirichletbc(c, boundary_dofs(V), V)
    problem = ControlProblem(objective=inner(error, error) * dx, residual=residual, state=u, control=c, bcs=bcs)
    assert solve(problem).success
    assert c.value == pytest.approx([4, -5], rel=1e-6)
