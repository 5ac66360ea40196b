"""Factors in blocks of 2 × 2, and factors that outlive their matrix."""

import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from support import WORLD, assemble_problem, built_in, square

from pdeopt_fletcher import solve
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.linalg.state import costs, solver
from pdeopt_fletcher.linalg.state.pairs import Pairing, fill

pytestmark = pytest.mark.ranks


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(THRESHOLDS, "pairs", {2: 0, 3: 0})
    monkeypatch.setattr(THRESHOLDS, "kept_factors", {2: 0, 3: 0})
    monkeypatch.setattr(costs.Costs, "solves_for_a_factorization", lambda *_: 15)


def grid(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line, format="csr")


class System:
    """A state solver for matrices of one pattern."""

    def __init__(self, workspace, first):
        self.rows = np.array_split(np.arange(first.shape[0]), WORLD.size)[WORLD.rank]
        workspace.define(CONSTRAINTS, self.rows.size)
        self.matrix = workspace.own(PETSc.Mat().createAIJ((workspace.sizes(CONSTRAINTS),) * 2, csr=self._mine(first)))
        self.counts, structure = Counts(), StateStructure(2, False, False, True)
        self.solver = solver.StateSolver(workspace, structure, self.counts, "auto", lags=True)
        self._b, self._x = workspace.vectors(CONSTRAINTS, 2)
        self.set_up(first)

    def _mine(self, values):
        mine = sparse.csr_array(values)[self.rows].sorted_indices()
        return mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data

    def set_up(self, values):
        self.matrix.setValuesCSR(*self._mine(values))
        self.matrix.assemble()
        self.solver.set_up(self.matrix)

    def solve(self, b, tolerance=1e-10, *, transpose=False):
        self._b.array[:], self.solver.tolerance = b[self.rows], tolerance
        (self.solver.solve_transpose if transpose else self.solver.solve)(self._b, self._x)
        return np.concatenate(WORLD.allgather(self._x.array_r.copy()))


@pytest.fixture
def workspace():
    with Workspace(WORLD) as opened:
        yield opened


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("size", "density"), [(2, 1), (31, 0), (90, 0.01), (201, 0.02)])
def test_pairs_solve_any_pattern(workspace, monkeypatch, size, density, symmetric):
    monkeypatch.setattr(costs.Costs, "native_pays", lambda *_: True)
    random = np.random.default_rng(size)
    links = sparse.csr_array(random.random((size, size)) * (random.random((size, size)) < density))
    links = links + links.T if symmetric else links
    units = sparse.diags_array(10 ** random.uniform(-0.5, 0.5, size))
    first, second = (1e-20 * units @ (sparse.diags_array(links.sum(axis=1) + k) - links) @ units for k in (1, 30))
    system, exact = System(workspace, first), random.normal(size=size)
    for matrix in (first, second):
        system.set_up(matrix)
        np.testing.assert_allclose(system.solve(matrix @ exact), exact, atol=1e-9)
        np.testing.assert_allclose(system.solve(matrix.T @ exact, transpose=True), exact, atol=1e-9)
    assert system.solver._factors.ksp.getOperators()[0].getType() in ("seqsbaij", "seqbaij")


def test_pairs_add_little_fill(workspace):
    values = grid(60)
    csr = values.indptr.astype(PETSc.IntType), values.indices.astype(PETSc.IntType), values.data
    plain = workspace.own(PETSc.Mat().createAIJ(values.shape, csr=csr, comm=PETSc.COMM_SELF))
    pairing = Pairing(plain)
    fill(paired := workspace.own(pairing.create(plain, symmetric=True)), plain)
    entries = []
    for matrix, order in ((plain, "nd"), (paired, "natural")):
        pc = workspace.own(PETSc.PC().create(PETSc.COMM_SELF))
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorOrdering(order)
        pc.setUp()
        entries.append(pc.getFactorMatrix().getInfo()["nz_used"])
    assert entries[1] < 1.5 * entries[0]
    assert 60 < pairing.height < 4 * 60


def test_a_tall_elimination_tree_leaves_the_matrix_to_mumps():
    estimate = costs.Costs(260_000, 7 * 260_000, 2)
    assert estimate.native_pays(8, 70, height=2000)  # a grid of squares
    assert not estimate.native_pays(8, 70, height=2900)  # a disc of as many nodes


@pytest.mark.parametrize("package", [{}, {"pc_factor_mat_solver_type": "mumps"}], ids=str)
def test_old_factors_serve_a_matrix_that_has_hardly_moved(workspace, package):
    old, b = grid(20), np.random.default_rng(0).normal(size=400)
    new = old + sparse.diags_array(np.linspace(0, 2e-4, 400))
    with petsc_options(package, prefix="state_"):
        system = System(workspace, old)
        system.set_up(new)
        exact = spsolve(new.tocsc(), b)
        np.testing.assert_allclose(system.solve(b, 0.5), spsolve(old.tocsc(), b))
        for tolerance in (1e-3, 1e-6, 1e-10):
            error = system.solve(b, tolerance) - exact
            assert error @ new @ error <= (3 * tolerance) ** 2 * exact @ new @ exact
        assert (system.counts.factorizations, system.solver.iterative) == (1, True)
        for _ in range(5):  # until the sweeps have cost a factorisation
            system.solve(b)
        assert (system.counts.factorizations, system.solver.iterative) == (2, False)


def test_old_factors_give_way_to_a_change_that_only_a_later_solve_sees(workspace):
    old, b = sparse.block_diag([grid(10), 1e-12 * grid(10)], format="csr"), np.repeat([0.0, 1.0], 100)
    new = sparse.block_diag([grid(10), 3e-12 * grid(10)], format="csr")
    system = System(workspace, old)
    system.set_up(new)
    assert system.solver.iterative
    np.testing.assert_allclose(system.solve(b, 1e-2), spsolve(new.tocsc(), b))
    assert system.counts.factorizations == 2


def test_a_matrix_that_has_moved_or_is_not_symmetric_gets_new_factors(workspace):
    system = System(workspace, grid(10))
    system.set_up(2 * grid(10))
    system.set_up(2 * grid(10) + 1e-8 * sparse.triu(grid(10)))
    assert (system.counts.factorizations, system.solver.iterative) == (3, False)


def radiating_plate():
    """Steel in SI units near 900 K, insulated at its edge, so that weak radiation alone fixes the temperature."""
    p = square(12)
    p.u.x.array[:], p.z.x.array[:] = 880, 3e3
    p.target.x.array[:] = 900 + 40 * p.target.x.array
    residual = 45 * p.laplace + (5.67e-9 * (p.u**4 - 300**4) - p.z) * p.v * ufl.dx(degree=4)
    objective = p.tracking + fem.Constant(p.mesh, 1e-12) * p.z**2 / 2 * ufl.dx
    return assemble_problem(p, residual=residual, objective=objective, bcs=[])


@pytest.mark.parametrize("build", [lambda: built_in("poisson-boltzmann", cells=16), radiating_plate])
def test_old_factors_spare_factorisations_and_keep_the_optimum(build):
    exact, result = solve(build(), state_solver="direct", tol=1e-10), solve(build())
    assert result.success
    assert result.objective == pytest.approx(exact.objective, rel=3e-8)
    assert result.counts.factorizations < solve(build(), state_solver="direct").counts.factorizations
