"""The stiffest cantilever of a given volume, by SIMP with a Helmholtz filter (Lazarov and Sigmund, 2011)."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

from pdeopt_fletcher import Constraint, ControlProblem, InputError, box_mesh

POISSON, VOID = 0.3, 1e-4  # Poisson's ratio, and the stiffness of void relative to solid


def build(
    cells: int = 32, dimension: int = 2, volume: float = 0.4, radius: float = 0.02, power: int = 3
) -> ControlProblem:
    """A beam of length 2 and height 1, clamped on the left and pulled down at the middle of its right end.

    Args:
        cells: Cells across the height. The length has twice as many.
        dimension: 2 for plane strain, or 3 for a beam as deep as it is high.
        volume: The largest share of solid.
        radius: The length in the filter −radius² Δf + f = ρ.
        power: The stiffness grows like this power of the filtered density.
    """
    if dimension not in (2, 3) or cells < 1:
        raise InputError("the dimension must be 2 or 3, and the number of cells at least 1")
    sides, shape = [2, 1, 1][:dimension], "quadrilateral" if dimension == 2 else "hexahedron"
    mesh = box_mesh([cells * side for side in sides], [0] * dimension, sides, cell_type=shape)
    V, F = fem.functionspace(mesh, ("Lagrange", 1, (dimension,))), fem.functionspace(mesh, ("Lagrange", 1))
    u, f = fem.Function(V, name="displacement"), fem.Function(F, name="filtered density")
    rho, patch = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="density"), fem.Function(F)
    rho.x.array[:] = f.x.array[:] = volume
    # The load is a hat of half-width 1/8 and total 1, or as near as the mesh allows.
    width = max(1 / 8, 1 / cells)
    patch.interpolate(lambda x: np.isclose(x[0], 2) * np.maximum(1 - np.abs(x[1] - 0.5) / width, 0) / width)

    v, g = ufl.TestFunctions(ufl.MixedFunctionSpace(V, F))
    dx, strain = ufl.dx(degree=3), ufl.sym(grad(u))
    stress = (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(dimension)) / (1 + POISSON)
    residual = (VOID + (1 - VOID) * f**power) * inner(stress, grad(v)) * dx + patch * v[1] * ufl.ds
    residual += (fem.Constant(mesh, float(radius)) ** 2 * inner(grad(f), grad(g)) - rho * g) * dx
    residual += f * g * ufl.dx(scheme="GLL", degree=1)  # a lumped mass keeps f between 0 and 1
    clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return ControlProblem(
        objective=-patch * u[1] * ufl.ds,
        residual=residual,
        state=[u, f],
        control=rho,
        bcs=[fem.dirichletbc(np.zeros(dimension), clamped, V)],
        bounds=(0, 1),
        constraints=[Constraint(rho / 2 * dx, upper=volume, name="volume")],
    )
