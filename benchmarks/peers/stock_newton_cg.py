"""Newton-CG on the kernels that a user of hIPPYlibX has: DOLFINx's assembly, and MUMPS."""

import math

from benchmarks.cases import Case
from benchmarks.peers import newton_cg
from benchmarks.peers.common import Solve
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import petsc_options

SETTINGS = (
    "The same code with every form assembled whole by DOLFINx, and exact solves by MUMPS: LDLᵀ if the matrix is "
    "symmetric. Constant matrices are still assembled and factorised only once."
)


def build(case: Case) -> ControlProblem:
    THRESHOLDS.batches = THRESHOLDS.affine_terms = math.inf
    return case.build()


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    solve = newton_cg.prepare(problem, case, gradient_tolerance, state_solver="direct")
    options: dict[str, object] = {"pc_factor_mat_solver_type": "mumps", "pc_factor_mat_ordering_type": "external"}
    if problem.mesh.topology.dim < 3:
        options["mat_mumps_icntl_7"] = 2  # minimum fill

    def run() -> tuple[int, str]:
        with petsc_options(options, prefix="state_"):
            return solve()

    return run
