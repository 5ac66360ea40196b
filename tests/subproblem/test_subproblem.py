"""CG's exits, and TRON's subproblem against the conditions of optimality."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from pdeopt_fletcher.core.model import VARIABLES, Structure, define_layouts
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.subproblem.region import Region
from pdeopt_fletcher.subproblem.steihaug import Exit, Steihaug
from pdeopt_fletcher.subproblem.tron import Subproblem

SIZE = 8
WEIGHTS = np.linspace(0.5, 2, SIZE)


def product_with(matrix):
    def product(p, out):
        out.array[:] = matrix @ p.array_r

    return product


def region_of(workspace, lower=None, upper=None):
    structure = Structure(np.zeros(SIZE), 0, WEIGHTS, lower, upper)
    define_layouts(workspace, structure)
    return Region(workspace, structure, VARIABLES)


@pytest.mark.parametrize(
    ("least", "radius", "most", "stop", "expected"),
    [
        (1, 100, 50, False, Exit.CONVERGED),
        (1, 0.1, 50, False, Exit.BOUNDARY),
        (-5, 100, 50, False, Exit.NEGATIVE_CURVATURE),
        (1, 100, 2, False, Exit.ITERATION_LIMIT),
        (1, 100, 50, True, Exit.INTERRUPTED),
    ],
)
def test_each_exit_of_cg(least, radius, most, stop, expected):
    matrix = np.diag(np.linspace(least, 30, SIZE))
    with Workspace(MPI.COMM_SELF) as workspace:
        cg = Steihaug(workspace, region_of(workspace), lambda: stop, memory=3)
        s, gradient = workspace.vectors(VARIABLES, 2)
        gradient.set(1)
        assert cg.run(product_with(matrix), s, gradient, None, radius=radius, target=1e-10, most=most) is expected
        step = s.array_r.copy()
        np.testing.assert_allclose(gradient.array_r, 1 + matrix @ step, atol=1e-10)
    assert step.sum() + step @ matrix @ step / 2 < 0
    on_boundary = np.sqrt(WEIGHTS @ step**2) == pytest.approx(radius)
    assert on_boundary == (expected in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE))
    if expected is Exit.CONVERGED:
        np.testing.assert_allclose(step, -1 / np.diag(matrix))


def minimize_in_box(seed, shift, radius, paper):
    random = np.random.default_rng(seed)
    root, g = random.normal(size=(SIZE + 2, SIZE)), 3 * random.normal(size=SIZE)
    matrix = root.T @ root + shift * np.eye(SIZE)
    lower, upper = -random.uniform(0, 1, SIZE), random.uniform(0, 1, SIZE)
    upper[0], lower[1] = lower[0], -np.inf
    x = np.clip(random.normal(size=SIZE), lower, upper)
    with Workspace(MPI.COMM_SELF) as workspace:
        region = region_of(workspace, lower, upper)
        subproblem = Subproblem(workspace, region, Steihaug(workspace, region, bool, memory=SIZE), paper=paper)
        gradient = workspace.vector(VARIABLES)
        gradient.array[:] = g
        step = subproblem.solve(product_with(matrix), x, gradient, radius, 1e-10)
        end = subproblem.end_point(x)
    assert (lower <= end).all() and (end <= upper).all()
    s = end - x
    assert step.decrease == pytest.approx(-g @ s - s @ matrix @ s / 2, abs=1e-12)
    return step, s, (matrix, g, lower - x, upper - x)


@given(seed=st.integers(0, 10**6))
def test_a_convex_model_is_minimised_over_the_box(seed):
    _, s, (matrix, g, lower, upper) = minimize_in_box(seed, 0.1, 1e6, paper=False)
    # For a convex model, it is the minimiser if a projected step of steepest descent leaves it where it is.
    np.testing.assert_allclose(np.clip(s - (g + matrix @ s), lower, upper), s, atol=1e-8)


@given(
    seed=st.integers(0, 10**6),
    shift=st.sampled_from([-20, 0, 1]),
    radius=st.sampled_from([1e-3, 0.5]),
    paper=st.booleans(),
)
def test_every_step_descends_within_the_radius(seed, shift, radius, paper):
    step, *_ = minimize_in_box(seed, shift, radius, paper)
    assert step.decrease > 0
    assert step.length <= radius * (1 + 1e-9)
