"""Shape problems with known answers. They share their forms, which are slow to compile."""

from inspect import isfunction

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from support import WORLD
from ufl import ds, dx, grad, inner

from pdeopt_fletcher import ShapeProblem, boundary_dofs

HALF = np.sqrt(np.pi) / 2  # of the side of a square with the area of the unit disc
STIFFEST = -np.pi / 8


def crossed(cells=8, half=HALF):
    diagonal = dolfinx.mesh.DiagonalType.crossed
    return dolfinx.mesh.create_rectangle(WORLD, [[-half] * 2, [half] * 2], [cells] * 2, diagonal=diagonal)


def facets(mesh, where):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def moments(mesh):
    return [1 * dx(mesh), *(each * dx for each in ufl.SpatialCoordinate(mesh))]


def torsion(mesh, modulus=1.0, load=1.0, **changes):
    """The stiffest bar of its area and centre is a disc. A change may be a function of the state."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    load = load if isinstance(load, fem.Constant) else fem.Constant(mesh, load)
    residual = (fem.Constant(mesh, modulus) * inner(grad(u), grad(v)) - load * v) * dx
    parts = {"objective": -u * dx, "residual": residual, "state": u, "moving": ds, "keep": moments(mesh)}
    parts["bcs"] = fem.dirichletbc(0.0, boundary_dofs(V), V)
    return ShapeProblem(**parts | {name: each(u) if isfunction(each) else each for name, each in changes.items()})


def level_set(mesh, radius=1.0):
    """The best shape is the disc of that radius about the origin. There is no PDE."""
    x = ufl.SpatialCoordinate(mesh)
    return ShapeProblem(objective=(inner(x, x) - fem.Constant(mesh, radius**2)) * dx, moving=ds)


def least_volume_ratio(problem):
    """The least signed volume of a simplex, over its first one."""
    mesh, space = problem.mesh, problem.displacement.function_space
    last = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, : mesh.geometry.dim]
    first = last - problem.displacement.x.array.reshape(-1, mesh.geometry.dim)[space.dofmap.list]
    now, before = (np.linalg.det(each[:, 1:] - each[:, :1]) for each in (last, first))
    return min(WORLD.allgather((now / before).min(initial=np.inf)))
