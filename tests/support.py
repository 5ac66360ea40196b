"""What several test files share."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from pdeopt_fletcher import ControlProblem, boundary_dofs, box_mesh, solve_state
from pdeopt_fletcher.cli.loading import ProblemFile
from pdeopt_fletcher.core.model import Counts
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.state.costs import Costs
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import create_points

ROOT = Path(__file__).resolve().parent.parent
WORLD = MPI.COMM_WORLD
OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
INVERSE_POISSON = 1.8715958007e-4


def built_in(name, **parameters):
    return ProblemFile(name).build(**parameters)


def take_fast_paths(patch, solver="factors"):
    """Set the thresholds to zero: all but that of multigrid, which would displace the factors, or that one too."""
    for name in ("batches", "affine_terms", "incomplete_factors", "blocks"):
        patch.setattr(THRESHOLDS, name, 0)
    for name in ("pairs", "kept_factors", *["multigrid"] * (solver == "multigrid")):
        patch.setattr(THRESHOLDS, name, dict.fromkeys((1, 2, 3), 0))
    patch.setattr(THRESHOLDS, "multigrid_levels", 4)
    # On so few unknowns, the counted costs would rule out these paths again.
    patch.setattr(Costs, "solves_for_a_factorization", lambda *_: 15)
    patch.setattr(Costs, "excess", lambda *_: 0)


def python_command(*arguments, ranks=1):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [*([launcher, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


def environment(**extra):
    # Open MPI refuses more ranks than cores, and root, unless it is told otherwise.
    allowances = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    allowances |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    # All ranks are on this machine, and its TCP transport warns of every interface that it cannot pair.
    allowances |= {"OMPI_MCA_btl": "^tcp"}
    return os.environ | allowances | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"} | extra


def run_python(*arguments, ranks=1, cwd=None, timeout=120, **extra):
    env = environment(MPIEXEC_TIMEOUT=str(timeout), **extra)
    command = python_command(*arguments, ranks=ranks)
    return subprocess.run(command, cwd=cwd, env=env, capture_output=True, encoding="utf-8", timeout=timeout + 10)


def cli(*arguments, **keywords):
    return run_python("-m", "pdeopt_fletcher", *arguments, **keywords)


def assert_one_message(finished, words):
    assert finished.returncode == 2, finished.stderr
    assert finished.stderr.count("error:") == 1, finished.stderr
    assert words in finished.stderr, finished.stderr
    assert "Traceback" not in finished.stderr, finished.stderr


def integrate(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def extremes(function):
    values = function.x.array
    return WORLD.allreduce(values.min(initial=np.inf), MPI.MIN), WORLD.allreduce(values.max(initial=-np.inf), MPI.MAX)


def square(cells=8, control=("P", 1)):
    """The parts of a problem on the unit square, with u = 0 on the boundary."""
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("P", 1))
    u, v, z = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Function(fem.functionspace(mesh, control), name="z")
    target = fem.Function(V)
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    laplace = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    alpha, tracking = fem.Constant(mesh, 1e-4), (u - target) ** 2 / 2 * ufl.dx
    return SimpleNamespace(**locals())


def assemble_problem(parts, **changes):
    """The linear-quadratic problem of `square`, with some of its arguments changed."""
    arguments = {"state": parts.u, "control": parts.z, "bcs": parts.bcs}
    if "objective" not in changes:
        arguments["objective"] = parts.tracking + parts.alpha * parts.z**2 / 2 * ufl.dx
    if "residual" not in changes:
        arguments["residual"] = parts.laplace - parts.z * parts.v * ufl.dx
    return ControlProblem(**(arguments | changes))


def curved_problem(cells=3, **changes):
    """A problem in which every block of H and T is non-zero, as are the multipliers and the Dirichlet values."""
    p = square(cells)
    u, z, v = p.u, p.z, p.v
    residual = (ufl.exp(z / 3) * ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**3 + u.dx(0) - 4 * z) * v) * ufl.dx
    objective = ((u - 1 - p.target) ** 2 + 0.05 * z**2 + 0.1 * u * z) / 2 * ufl.dx
    bcs = [fem.dirichletbc(0.3, boundary_dofs(p.V), p.V)]
    return assemble_problem(p, objective=objective, residual=residual, bcs=bcs, **changes)


def assert_minimum(problem, step=1e-3):
    """Check with values alone, and no derivative, that the reduced objective is least at the solution."""
    objective = fem.form(problem.objective)
    state = problem.state.x.array.copy()
    for control in problem.controls:
        best, values = control.x.array.copy(), []
        size = max(map(abs, extremes(control)))
        direction = fem.Function(control.function_space)
        direction.x.array[:] = np.random.default_rng(WORLD.rank).uniform(0, size * step, best.size)
        direction.x.scatter_forward()
        for sign in (1, -1, 0):
            control.x.array[:] = best + sign * direction.x.array
            solve_state(residual=problem.residual, state=problem.state, bcs=problem.bcs)
            values.append(WORLD.allreduce(fem.assemble_scalar(objective)))
        up, down, middle = values
        assert up + down - 2 * middle > 0
        assert abs(up - down) < 0.02 * (up + down - 2 * middle)
    np.testing.assert_allclose(problem.state.x.array, state, atol=1e-6 * max(map(abs, extremes(problem.state))))


@contextmanager
def penalty_points(problem, **options):
    """Yield a workspace and two blank points of a penalty."""
    structure = problem.structure()
    options = Options(**({"step": "full", "eta": 1e-13} | options)).completed(has_state=structure.state is not None)
    with Workspace(problem.comm) as workspace:
        points = create_points(workspace, problem, structure, options, Counts(), copies=2)
        points[0].penalty.negligible = 0
        points[0].x.array[:] = structure.start
        yield workspace, *points


def dense(workspace, multiply, rows, columns):
    """Return the matrix of a product, on one rank."""
    unit, image = workspace.vector(columns), workspace.vector(rows)
    matrix = np.empty((image.getSize(), unit.getSize()))
    for column, values in enumerate(np.eye(unit.getSize())):
        unit.array[:] = values
        multiply(unit, image)
        matrix[:, column] = image.array_r
    return matrix


def randomize(vector, seed=0, size=0.5):
    vector.array[:] += size * np.random.default_rng([seed, WORLD.rank]).uniform(-1, 1, vector.getLocalSize())
