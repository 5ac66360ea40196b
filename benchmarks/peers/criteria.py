"""The optimality-criteria method for the built-in `cantilever`, on stock DOLFINx and PETSc and on one rank.

It is the fixed-point loop of Bendsøe and Sigmund (2003) with the usual settings, and with the problem's own filter.
"""

import time
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import CellType, Mesh, create_box, create_rectangle
from mpi4py import MPI
from petsc4py import PETSc
from ufl import grad, inner

_POISSON, _VOID, _POWER = 0.3, 1e-4, 3
_MOVE, _LEAST = 0.2, 1e-9  # the move limit, and the least density, from which a product can still rise
_BISECTIONS = 36  # of the multiplier's logarithm, from 24 decades to nine digits


def _beam(cells: int, dimension: int) -> Mesh:
    if dimension == 2:
        return create_rectangle(
            MPI.COMM_SELF, [np.zeros(2), np.array([2.0, 1.0])], [2 * cells, cells], CellType.quadrilateral
        )
    return create_box(
        MPI.COMM_SELF, [np.zeros(3), np.array([2.0, 1.0, 1.0])], [2 * cells, cells, cells], CellType.hexahedron
    )


def _assembled(form: fem.Form, bcs: list[fem.DirichletBC] | None = None) -> PETSc.Mat:
    matrix = petsc.assemble_matrix(form, bcs=bcs)
    matrix.assemble()
    return matrix


def _solver(matrix: PETSc.Mat, *, multigrid: bool = False) -> PETSc.KSP:
    """Return Cholesky by MUMPS, or CG with GAMG from the last solution."""
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setType("cg" if multigrid else "preonly")
    ksp.getPC().setType("gamg" if multigrid else "cholesky")
    if multigrid:
        ksp.setTolerances(rtol=1e-6)
        ksp.setInitialGuessNonzero(True)
        ksp.setFromOptions()  # without which GAMG leaves its smoothers unset
    else:
        ksp.getPC().setFactorSolverType("mumps")
    return ksp


def _updated(density: np.ndarray, gains: np.ndarray, volume: float) -> np.ndarray:
    """Scale each density by the root of its gain over the multiplier that meets the volume."""
    wanted = density * np.sqrt(gains.clip(min=0))
    lower, upper = (density - _MOVE).clip(min=_LEAST), (density + _MOVE).clip(max=1)
    exponent, width = 0.0, 6.0
    for _ in range(_BISECTIONS):
        moved = (wanted * 10 ** (-exponent / 2)).clip(lower, upper)
        exponent += width if moved.mean() > volume else -width
        width /= 2
    return moved


def compliances(cells: int, dimension: int, volume: float, radius: float) -> Iterator[tuple[float, float]]:
    """Yield the compliance of each step, with the seconds since the forms were compiled."""
    mesh = _beam(cells, dimension)
    vectors, nodal = fem.functionspace(mesh, ("Lagrange", 1, (dimension,))), fem.functionspace(mesh, ("Lagrange", 1))
    displacement, filtered, hat = fem.Function(vectors), fem.Function(nodal), fem.Function(nodal)
    half_width = max(1 / 8, 1 / cells)
    hat.interpolate(lambda x: (x[0] > 2 - 1e-9) * (half_width - np.abs(x[1] - 0.5)).clip(min=0) / half_width**2)
    clamp = fem.dirichletbc(np.zeros(dimension), fem.locate_dofs_geometrical(vectors, lambda x: x[0] < 1e-9), vectors)

    def work(a: ufl.core.expr.Expr, b: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        shear = inner(ufl.sym(grad(a)), grad(b))
        return (shear + _POISSON / (1 - 2 * _POISSON) * ufl.div(a) * ufl.div(b)) / (1 + _POISSON)

    v, f, g, dx = ufl.TestFunction(vectors), ufl.TrialFunction(nodal), ufl.TestFunction(nodal), ufl.dx(degree=3)
    modulus = _VOID + (1 - _VOID) * filtered**_POWER
    elasticity = fem.form(modulus * work(ufl.TrialFunction(vectors), v) * dx)
    sensitivity = fem.form(ufl.derivative(modulus * work(displacement, displacement) * dx, filtered, g))
    diffusion = fem.Constant(mesh, float(radius)) ** 2 * inner(grad(f), grad(g)) * dx
    helmholtz = fem.form(diffusion + f * g * ufl.dx(scheme="GLL", degree=1))
    source = fem.form(ufl.TrialFunction(fem.functionspace(mesh, ("DG", 0))) * g * dx)
    traction = fem.form(-hat * v[1] * ufl.ds)

    began = time.perf_counter()
    stiffness, to_nodes, load = _assembled(elasticity, [clamp]), _assembled(source), petsc.assemble_vector(traction)
    points = PETSc.Vec().createWithArray(
        vectors.tabulate_dof_coordinates()[:, :dimension].ravel(), bsize=dimension, comm=mesh.comm
    )
    stiffness.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    beam, smoother = _solver(stiffness, multigrid=dimension == 3), _solver(_assembled(helmholtz))
    (density, right), (gains, adjoint) = to_nodes.createVecs(), to_nodes.createVecs()
    density.set(volume)
    while True:
        to_nodes.mult(density, right)
        smoother.solve(right, filtered.x.petsc_vec)
        stiffness.zeroEntries()
        petsc.assemble_matrix(stiffness, elasticity, bcs=[clamp]).assemble()
        beam.solve(load, displacement.x.petsc_vec)
        yield load.dot(displacement.x.petsc_vec), time.perf_counter() - began
        right.zeroEntries()
        smoother.solve(petsc.assemble_vector(right, sensitivity), adjoint)
        to_nodes.multTranspose(adjoint, gains)
        density.array[:] = _updated(density.array_r, gains.array_r, volume)
