import numpy as np
import pytest
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc
from support import WORLD, built_in

from pdeopt_fletcher import solve
from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.linalg.state import costs, factors, solver
from pdeopt_fletcher.linalg.state.factors import factorization_options, is_redundant
from pdeopt_fletcher.linalg.state.solver import StateSolver

pytestmark = pytest.mark.ranks
SIZE = 600


def tridiagonal(below, diagonal, above):
    return sparse.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(SIZE, SIZE), dtype=float).toarray()


class Bench:
    def __init__(self, workspace, choice="auto", **structure):
        self.rows = np.array_split(np.arange(SIZE), WORLD.size)[WORLD.rank]
        workspace.define(CONSTRAINTS, self.rows.size)
        self.matrix = workspace.own(PETSc.Mat().createAIJ((workspace.sizes(CONSTRAINTS),) * 2, nnz=(3, 3)))
        self.counts = Counts()
        self.solver = StateSolver(workspace, StateStructure(2, False, False, True, **structure), self.counts, choice)
        self.b, self.x = workspace.vectors(CONSTRAINTS, 2)

    def check(self, values):
        for row in self.rows:
            columns = [column for column in (row - 1, row, row + 1) if 0 <= column < SIZE]
            self.matrix.setValues([row], columns, values[row, columns])
        self.matrix.assemble()
        self.solver.set_up(self.matrix)
        exact = np.cos(np.arange(SIZE))
        for apply, operator in ((self.solver.solve, values), (self.solver.solve_transpose, values.T)):
            self.b.array[:] = (operator @ exact)[self.rows]
            apply(self.b, self.x)
            np.testing.assert_allclose(self.x.array_r, exact[self.rows], atol=1e-7)


@pytest.fixture
def workspace():
    with Workspace(WORLD) as opened:
        yield opened


@pytest.mark.parametrize("choice", ["auto", "multigrid"])
@pytest.mark.parametrize("scale", [1, -1, 1e-30])
def test_symmetry_that_is_lost_later_is_noticed(workspace, choice, scale):
    bench = Bench(workspace, choice)
    bench.check(scale * tridiagonal(-1, 2.1, -1))
    bench.check(scale * tridiagonal(-1.2, 2.1, -0.8))


@pytest.mark.parametrize("diagonal", [0, 1e-13, 1])
def test_matrices_that_need_pivoting(workspace, diagonal):
    Bench(workspace).check(tridiagonal(1, diagonal, 1))


def test_a_singular_matrix_is_reported_and_does_no_lasting_harm(workspace):
    bench, neumann = Bench(workspace), 0.1 * tridiagonal(-1, 2, -1)
    neumann[0, 0] = neumann[-1, -1] = 0.1
    with pytest.raises(EvaluationError, match="singular"):
        bench.check(neumann)
    bench.check(tridiagonal(-1, 3, -1))


def test_new_values_take_one_factorisation_each(workspace):
    bench = Bench(workspace)
    for diagonal in (2.1, 3, 5):
        bench.check(tridiagonal(-1, diagonal, -1))
    assert bench.counts.factorizations == 3


def test_the_multigrid_hierarchy_is_kept_while_it_serves(workspace):
    bench = Bench(workspace, "multigrid")
    for diagonal in (2.010, 2.011, 2.012):
        bench.check(tridiagonal(-1, diagonal, -1))
    assert bench.counts.factorizations == 1


def test_small_problems_are_never_spread_over_ranks_by_mumps():
    class EightRanks:
        size = 8

    small = factorization_options(EightRanks, 513, 1, symmetric=False, native=True)
    assert (is_redundant(EightRanks, 513, 1), small["pc_factor_mat_solver_type"]) == (True, "petsc")
    assert not is_redundant(EightRanks, 10**6, 2)
    large = factorization_options(EightRanks, 10**6, 2, symmetric=True, native=False)
    assert (large["pc_type"], large["pc_factor_mat_solver_type"]) == ("cholesky", "mumps")
    assert factorization_options(MPI.COMM_SELF, 513, 1, symmetric=False, native=True)["pc_type"] == "lu"


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"},  # answers a transposed solve with a plain one
        {"pc_type": "sor", "ksp_type": "gmres"},  # refuses one
    ],
)
def test_solvers_without_a_transposed_solve(workspace, options):
    if "superlu_dist" in options.values() and not PETSc.Sys.hasExternalPackage("superlu_dist"):
        pytest.skip("this PETSc has no SuperLU_DIST")
    with petsc_options(options, prefix="state_"):
        bench = Bench(workspace)
        bench.check(tridiagonal(-1.5, 3, -0.5))
        bench.check(tridiagonal(-0.3, 4, -2))


def test_mumps_gets_more_room_when_it_asks(monkeypatch):
    outcomes, attempt = [], factors.Factors._attempt
    monkeypatch.setattr(factors.Factors, "_attempt", lambda *given: outcomes.append(attempt(*given)) or outcomes[-1])
    roomy = solve(built_in("stokes", cells=12))
    assert factors._Outcome.CRAMPED not in outcomes
    # With no spare room, no scaling, no matching and strict pivoting, the delayed pivots do not fit.
    controls = {"icntl_14": 0, "icntl_8": 0, "icntl_6": 0, "icntl_12": 1, "cntl_1": 0.5}
    tight = {f"state_mat_mumps_{name}": value for name, value in controls.items()}
    assert solve(built_in("stokes", cells=12), petsc_options=tight).objective == pytest.approx(roomy.objective)
    assert factors._Outcome.CRAMPED in outcomes


def test_factors_that_do_not_fit_are_no_singularity(workspace):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factors.Factors, "_attempt", lambda *_: factors._Outcome(3 * (WORLD.rank == WORLD.size - 1)))
        with pytest.raises(InputError, match="out of memory"):
            Bench(workspace).check(tridiagonal(-1, 3, -1))


def test_a_petsc_without_mumps_says_so(workspace, monkeypatch):
    for module in (factors, solver):
        monkeypatch.setattr(module, "can_pivot", lambda: False)
    Bench(workspace).check(tridiagonal(-1, 3, -1))
    with pytest.raises(EvaluationError, match="no MUMPS"):
        Bench(workspace).check(tridiagonal(1, 0, 1))


@pytest.mark.parametrize("limit", ["free_memory", "free_address_space"])
def test_factors_fit_only_within_every_limit(monkeypatch, limit):
    estimate = costs.Costs(100_000, 1.5e6, 3)
    for name in ("free_memory", "free_address_space"):
        monkeypatch.setattr(costs, name, lambda: 2**36)
    assert estimate.factors_fit
    monkeypatch.setattr(costs, limit, lambda: 2**27)
    monkeypatch.setattr(costs, "held_memory", lambda: 0)
    assert not estimate.factors_fit


def test_many_solves_move_it_to_the_factors_with_fast_solves(workspace, monkeypatch):
    monkeypatch.setattr(costs.Costs, "native_pays", lambda _, factorizations, solves, height=None: 4 < solves < 30)
    bench, packages = Bench(workspace), []
    for diagonal in (2.1, 3, 4):
        bench.check(tridiagonal(-1, diagonal, -1))
        packages.append(bench.solver._factors.ksp.getPC().getFactorSolverType())
    assert (packages, bench.counts.factorizations) == (["mumps", "mumps", "petsc"], 3)


def test_multigrid_serves_a_list_of_unlike_states():
    direct, iterative = (
        solve(built_in("cantilever", cells=12), state_solver=choice, max_iterations=0, petsc_options=most)
        for choice, most in (("direct", {}), ("multigrid", {"state_ksp_max_it": 25}))
    )
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-6)
