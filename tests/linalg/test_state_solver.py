import numpy as np
import pytest
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc
from support import WORLD

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.factors import factorization_options, is_redundant
from pdeopt_fletcher.linalg.state.solver import StateSolver

pytestmark = pytest.mark.ranks
SIZE = 600


def tridiagonal(below, diagonal, above):
    return sparse.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(SIZE, SIZE), dtype=float).toarray()


class Bench:
    def __init__(self, workspace, choice="auto"):
        self.rows = np.array_split(np.arange(SIZE), WORLD.size)[WORLD.rank]
        workspace.define(CONSTRAINTS, self.rows.size)
        self.matrix = workspace.own(PETSc.Mat().createAIJ((workspace.sizes(CONSTRAINTS),) * 2, nnz=(3, 3)))
        self.counts = Counts()
        self.solver = StateSolver(workspace, StateStructure(2, False, False, True), self.counts, choice)
        self.b, self.x = workspace.vectors(CONSTRAINTS, 2)

    def check(self, values):
        for row in self.rows:
            columns = [column for column in (row - 1, row, row + 1) if 0 <= column < SIZE]
            self.matrix.setValues([row], columns, values[row, columns])
        self.matrix.assemble()
        self.solver.set_up(self.matrix, 0)
        exact = np.cos(np.arange(SIZE))
        for solve, operator in ((self.solver.solve, values), (self.solver.solve_transpose, values.T)):
            self.b.array[:] = (operator @ exact)[self.rows]
            solve(self.b, self.x)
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
