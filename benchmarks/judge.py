"""One measure of every solver's answer, from DOLFINx and PETSc alone, on one rank."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)

# isort: split
from dolfinx import fem, geometry
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

TARGET = 1e-8  # what every solver is asked for at first
PASS = 1e-6  # what it must reach: in infeasibility, and in the objective relative to the best


@dataclass(frozen=True)
class Verdict:
    """What the state and the control that a problem holds are worth.

    Attributes:
        objective: f after one Newton correction of the state, so that missing the PDE gains nothing.
        infeasibility: The largest of that correction in L², the error in the Dirichlet values, and the excess
            over any bound, each relative to its field.
    """

    objective: float
    infeasibility: float


def judge(problem: Any) -> Verdict:
    """Measure the answer in a problem with one state and one control. It corrects the state in place."""
    u, (z,) = problem.state, problem.controls
    values, given = u.x.array, u.x.array.copy()
    if not (np.isfinite(given).all() and np.isfinite(z.x.array).all()):
        return Verdict(np.inf, np.inf)
    for bc in problem.bcs:
        bc.set(values)
    errors = [np.abs(values - given).max() / (np.abs(values).max() or 1.0)]
    correction = fem.Function(u.function_space)
    correction.x.array[:] = _newton_correction(problem)
    values -= correction.x.array
    change, size = (fem.assemble_scalar(fem.form(ufl.inner(f, f) * ufl.dx)) for f in (correction, u))
    errors.append(np.sqrt(change / (size or 1.0)))
    for field, bounds in ((z, problem.bounds), (u, getattr(problem, "state_bounds", None))):
        errors += _excesses(field.x.array, bounds)
    objective = fem.assemble_scalar(fem.form(problem.objective)) + sum(
        _misfit(u, each) for each in problem.observations
    )
    return Verdict(float(objective), float(np.max(errors)))


def _newton_correction(problem: Any) -> np.ndarray:
    jacobian = assemble_matrix(fem.form(ufl.derivative(problem.residual, problem.state)), bcs=problem.bcs)
    jacobian.assemble()
    solution, right = jacobian.createVecs()
    right.array[:] = fem.assemble_vector(fem.form(problem.residual)).array
    for bc in problem.bcs:
        right.array[bc.dof_indices()[0]] = 0
    ksp = PETSc.KSP().create()
    ksp.setOperators(jacobian)
    if problem.state.function_space.mesh.topology.dim == 3:
        ksp.getPC().setType("gamg")
        ksp.setTolerances(rtol=1e-6)
    else:
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(right, solution)
    return solution.array_r.copy() if ksp.getConvergedReason() > 0 else np.full(solution.getSize(), np.nan)


def _excesses(values: np.ndarray, bounds: Any) -> Iterator[float]:
    """Yield how far values pass bounds that are numbers."""
    pair = bounds[0] if isinstance(bounds, list) and bounds else bounds
    for sign, bound in zip((-1, 1), pair or (), strict=False):
        if bound is not None:
            yield (sign * (values - bound)).max() / (np.abs(values).max() or 1.0)


def _misfit(state: fem.Function, sensors: Any) -> float:
    mesh = state.function_space.mesh
    points = np.pad(sensors.points, [(0, 0), (0, 3 - mesh.geometry.dim)])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), points)
    holding = geometry.compute_colliding_cells(mesh, near, points)
    errors = state.eval(points, holding.array[holding.offsets[:-1]])[:, 0] - sensors.values
    return 0.5 * np.sum(sensors.weights * errors**2)
