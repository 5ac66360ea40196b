"""K = J_u − J_z F for every kind of control in every kind of problem: J Z = 0, and Zᵀ and Kᵀ are the adjoints."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from staged import arguments, rod
from support import assemble_problem, penalty_points, randomize, square
from ufl import ds, dx

from pdeopt_fletcher import ControlProblem, MultiExperimentProblem, Series, TransientProblem, boundary_dofs, solve
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES
from pdeopt_fletcher.linalg.feedback.loop import Mode
from pdeopt_fletcher.penalty.hessian import NullSpace

pytestmark = pytest.mark.ranks


def acting(p, kind):
    """Return a control, its term in the equations, and the Dirichlet conditions."""
    if kind == "scalar":
        scalar = fem.Constant(p.mesh, 0.3)
        return scalar, -scalar * p.v * dx, p.bcs
    terms = {
        "source": -p.z * p.v * dx,
        "flux": -p.z * p.v * ds,
        "coefficient": p.z * p.u * p.v * dx,
        "dirichlet": -p.target * p.v * dx,
    }
    conditions = {"flux": [], "dirichlet": [fem.dirichletbc(p.z, boundary_dofs(p.V))]}
    return p.z, terms[kind], conditions.get(kind, p.bcs)


def stated(problem, kind, steps=4):
    p = rod(steps)
    stiffness = (p.u.dx(0) * p.v.dx(0) + p.u * p.v) * dx
    lagged = {"trapezoid": -(p.z + p.controls.previous) * p.v * dx, "delayed": -p.controls.previous * p.v * dx}
    control, term, bcs = (p.z, lagged[kind], p.bcs) if kind in lagged else acting(p, kind)
    objective = (p.u - p.target) ** 2 * dx + p.alpha * control**2 * (ds if kind in ("flux", "dirichlet") else dx)(
        p.mesh
    )
    forms = {"objective": objective, "residual": stiffness + term, "bcs": bcs}
    if problem == "steady":
        return ControlProblem(**forms, state=p.u, control=control)
    if problem != "shared":
        control = p.controls if control is p.z else Series(control, steps)
    data = [p.edges] if bcs is p.bcs else []
    if problem == "experiments":
        return MultiExperimentProblem(**forms, state=p.u, control=control, data=data)
    forms["residual"] += (p.u - p.old) / p.dt * p.v * dx
    return TransientProblem(**arguments(p, **forms, control=control, data=data))


KINDS = ["source", "flux", "coefficient", "dirichlet", "scalar"]
CASES = [(problem, kind, 4) for problem in ("steady", "transient", "shared", "experiments") for kind in KINDS]
CASES += [("transient", kind, steps) for kind in ("trapezoid", "delayed") for steps in (1, 4)]


@pytest.mark.parametrize(("problem", "kind", "steps"), CASES)
def test_the_basis_spans_the_null_space_in_every_mode(problem, kind, steps):
    with penalty_points(stated(problem, kind, steps), step="split") as (workspace, point, _):
        basis = NullSpace(workspace)
        (zeta, reduced), (lifted, g), (b, c, image) = (
            workspace.vectors(space, count) for space, count in ((CONTROLS, 2), (VARIABLES, 2), (CONSTRAINTS, 3))
        )
        for seed, vector in enumerate((point.x, zeta, g, b, c)):
            randomize(vector, seed)
        point.linearize()
        for mode in Mode:
            point.loop.shared.switch(mode)
            basis.lift(point, zeta, lifted)
            point.derivatives.jacobian(lifted, image)
            assert image.norm() < 1e-11 * basis.source.norm(), mode
            basis.reduce(point, g, reduced)
            assert reduced.dot(zeta) == pytest.approx(g.dot(lifted), rel=1e-10), mode
            point.state_solver.solve(b, image)
            forward = image.dot(c)
            point.state_solver.solve_transpose(c, image)
            assert image.dot(b) == pytest.approx(forward, rel=1e-10), mode


@pytest.mark.parametrize("kind", ["dirichlet", "trapezoid"])
def test_a_control_that_enters_the_next_step_has_one_optimum_in_both_modes(kind):
    opened, closed = (solve(stated("transient", kind), feedback=choice) for choice in ("off", "on"))
    assert closed.success
    assert closed.iterations <= 2
    assert closed.objective == pytest.approx(opened.objective, rel=1e-8)


@pytest.mark.parametrize("cells", [8, 10, 12])
def test_a_few_wide_controls_fill_k_without_a_crash(cells):
    objectives = []
    for feedback in ("off", "on"):
        p = square(cells)
        rates, wells = fem.Constant(p.mesh, np.zeros(4)), [fem.Function(p.V) for _ in range(4)]
        for well, centre in zip(wells, np.random.default_rng(cells).uniform(0.2, 0.8, (4, 2, 1)), strict=True):
            well.interpolate(lambda x, centre=centre: 20 * np.exp(-60 * ((x[:2] - centre) ** 2).sum(0)))
        residual = p.laplace + (p.u.dx(0) - ufl.dot(rates, ufl.as_vector(wells))) * p.v * dx
        objective = p.tracking + p.alpha * ufl.dot(rates, rates) * dx
        result = solve(assemble_problem(p, objective=objective, residual=residual, control=rates), feedback=feedback)
        assert result.success
        objectives.append(result.objective)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-8)
