"""One Stokes solve on stock DOLFINx and PETSc, as a unit of time: python -m benchmarks.peers.block_solve CELLS

The matrix is that of `stokes-3d` under a gain. PETSc's field split is told which block is which, and gets the
pressure's mass and Laplacian for the Schur complement of Cahouet and Chabard.
"""

from mpi4py import MPI  # isort: skip  (first: the binary DOLFINx finds its MPI library through it)

import sys
import time

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import create_unit_cube
from petsc4py import PETSc
from ufl import div, dx, grad, inner

_GAIN = 32.0  # 1/√α
_OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-6,
    "ksp_gmres_restart": 100,
    "ksp_error_if_not_converged": True,
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "self",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_u_pc_type": "mg",
    "fieldsplit_u_pc_mg_levels": 2,
    "fieldsplit_u_pc_mg_galerkin": "both",
    "fieldsplit_u_mg_levels_ksp_max_it": 3,
    "fieldsplit_u_mg_levels_pc_type": "jacobi",
    "fieldsplit_u_mg_coarse_pc_type": "gamg",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "none",
}


class CahouetChabard:
    """The context of a PETSc preconditioner: −(M⁻¹ + gain L⁻¹), with the diagonal for M and one cycle for L."""

    def __init__(self, mass: PETSc.Mat, laplacian: PETSc.Mat) -> None:
        self._diagonal, self._cycle = mass.getDiagonal(), PETSc.PC().create(laplacian.comm)
        self._cycle.setOperators(laplacian)
        self._cycle.setType("gamg")
        self._cycle.setUp()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        self._cycle.apply(residual, out)
        out.array[:] = -_GAIN * out.array_r - residual.array_r / self._diagonal.array_r


def assembled(form: ufl.Form, *bcs: fem.DirichletBC) -> PETSc.Mat:
    matrix = petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


def seconds_of_a_solve(cells: int) -> float:
    """Return the time of six digits, without assembly and set-up."""
    mesh = create_unit_cube(MPI.COMM_SELF, cells, cells, cells)
    V, linear, Q = (fem.functionspace(mesh, ("Lagrange", *kind)) for kind in ((2, (3,)), (1, (3,)), (1,)))
    u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
    tank = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x, 0).any(axis=0) | np.isclose(x[:2], 1).any(axis=0))
    no_slip = fem.dirichletbc(np.zeros(3), tank, V)
    open_top = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[2], 1)), Q)
    viscous = assembled((inner(grad(u), grad(v)) + _GAIN * inner(u, v)) * dx, no_slip)
    blocks = [[viscous, assembled(-p * div(v) * dx, no_slip)], [assembled(-q * div(u) * dx, no_slip), None]]
    matrix = PETSc.Mat().createNest(blocks, comm=mesh.comm)

    PETSc.Options().insertString(" ".join(f"-{name} {value}" for name, value in _OPTIONS.items()))
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(matrix)
    ksp.pc.setType("fieldsplit")
    ksp.pc.setFieldSplitIS(*zip("up", matrix.getNestISs()[0], strict=True))
    ksp.setFromOptions()
    ksp.setUp()
    velocity, pressure = (each.pc for each in ksp.pc.getFieldSplitSubKSP())
    interpolation = petsc.interpolation_matrix(linear, V)
    interpolation.assemble()
    velocity.setMGInterpolation(1, interpolation)
    velocity.setUp()
    pressure.setType("python")
    pressure.setPythonContext(CahouetChabard(assembled(p * q * dx), assembled(inner(grad(p), grad(q)) * dx, open_top)))

    x = ufl.SpatialCoordinate(mesh)
    force = fem.assemble_vector(fem.form(inner(ufl.as_vector([x[1] ** 2, x[2] ** 2, x[0] ** 2]), v) * dx)).array
    no_slip.set(force)
    right = PETSc.Vec().createWithArray(np.pad(force, (0, matrix.size[0] - force.size)), comm=mesh.comm)
    began = time.perf_counter()
    ksp.solve(right, right.duplicate())
    return time.perf_counter() - began


if __name__ == "__main__":
    print(seconds_of_a_solve(int(sys.argv[1])))
