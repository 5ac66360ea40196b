"""One measure of every solver's answer, from DOLFINx and PETSc alone, on one rank."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from pdeopt_fletcher import ControlProblem

TARGET = 1e-8  # what every solver is asked for
PASS = 1e-6  # what it must reach, with slack for those that stop by a measure of their own
_ACTIVE = 1e-6  # an interior-point method only comes near its bounds


@dataclass(frozen=True)
class Verdict:
    """Relative L² measures of the state and the control that a problem holds.

    Attributes:
        objective: f.
        infeasibility: The Newton correction of the state, over the state.
        optimality: The projected reduced gradient, over `scale`.
        scale: The reduced gradient of ½ xᵀ∇²f x, which is what an error as large as x would cause.
    """

    objective: float
    infeasibility: float
    optimality: float
    scale: float


def judge(problem: ControlProblem, lower: float | None) -> Verdict:
    """Measure the solution that a problem with one control holds."""
    u, (z,), objective, residual = problem.state, problem.controls, problem.objective, problem.residual
    fixed = np.concatenate([bc.dof_indices()[0] for bc in problem.bcs])

    def vector(form: ufl.Form) -> np.ndarray:
        return fem.assemble_vector(fem.form(form)).array

    def mass(function: fem.Function) -> np.ndarray:
        space = function.function_space
        form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
        diagonal = fem.assemble_matrix(fem.form(form)).to_scipy().tocsr().diagonal()
        volume = fem.assemble_scalar(fem.form(1 * ufl.dx(domain=space.mesh)))
        return diagonal * volume * np.prod(space.value_shape) / diagonal.sum()

    jacobian = assemble_matrix(fem.form(ufl.derivative(residual, u)), bcs=problem.bcs)
    jacobian.assemble()
    ksp = PETSc.KSP().create()
    ksp.setOperators(jacobian)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    solution, right = jacobian.createVecs()

    def solve(values: np.ndarray, transpose: bool) -> np.ndarray:
        right.array[:] = values
        right.array[fixed] = 0
        (ksp.solveTranspose if transpose else ksp.solve)(right, solution)
        return solution.array_r.copy()

    adjoint = fem.Function(u.function_space)

    def reduced(in_state: ufl.Form, in_control: ufl.Form) -> np.ndarray:
        adjoint.x.array[:] = solve(vector(in_state), transpose=True)
        return vector(in_control) - vector(ufl.derivative(ufl.action(residual, adjoint), z))

    g_u, g_z = ufl.derivative(objective, u), ufl.derivative(objective, z)
    gradient = reduced(g_u, g_z)
    if lower is not None:
        gradient[(z.x.array <= lower + _ACTIVE) & (gradient > 0)] = 0
    reference = reduced(ufl.derivative(g_u, u, u), ufl.derivative(g_z, z, z))
    state_mass, control_mass = mass(u), mass(z)
    correction = solve(vector(residual), transpose=False)
    infeasibility = np.sqrt(state_mass @ correction**2 / (state_mass @ u.x.array**2 or 1.0))
    if lower is not None:
        infeasibility = max(infeasibility, lower - z.x.array.min())
    norm, scale = (float(np.sqrt(g @ (g / control_mass))) for g in (gradient, reference))
    return Verdict(fem.assemble_scalar(fem.form(objective)), float(infeasibility), norm / (scale or norm or 1.0), scale)
