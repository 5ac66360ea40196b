"""Two shape problems from the literature. Each function returns the keyword arguments that state one."""

from mpi4py import MPI  # isort: skip  (first: the binary DOLFINx finds its MPI library through it)

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh, exterior_facet_indices
from scipy.spatial import Delaunay
from ufl import div, dx, grad, inner

from pdeopt_fletcher import bundled_mesh, read_mesh


def _disc(rings: int) -> Mesh:
    """Triangulate the unit disc with 6k nodes on the k-th circle."""
    points, cells = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
    if MPI.COMM_WORLD.rank == 0:
        circles = [k / rings * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)]
        points = np.concatenate([np.zeros(1, dtype=complex), *circles]).view(float).reshape(-1, 2)
        cells = Delaunay(points).simplices.astype(np.int64)
    return create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))), points)


def poisson(rings: int = 50) -> dict[str, Any]:
    """Minimise ∫u with −Δu = f, from the unit disc (Etling, Herzog, Loayza and Wachsmuth, doi:10.1137/19M1241465)."""
    mesh = _disc(rings)
    mesh.topology.create_connectivity(1, 2)
    boundary, V = exterior_facet_indices(mesh.topology), fem.functionspace(mesh, ("Lagrange", 1))
    u, v, (x, y) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    source = 2.5 * (x + 0.4 - y**2) ** 2 + x**2 + y**2 - 1
    return {
        "objective": u * dx,
        "residual": (inner(grad(u), grad(v)) - source * v) * dx,
        "state": u,
        "bcs": [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)],
        "moving": boundary,
        "keep": [],
    }


def obstacle() -> dict[str, Any]:
    """Minimise the dissipation of Stokes flow past a body of given area and centre (doi:10.1137/20M1367738)."""
    channel = read_mesh(bundled_mesh("obstacle"))
    mesh = channel.mesh
    taylor_hood = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(taylor_hood))
    flow, velocities = fem.Function(W), W.sub(0).collapse()[0]
    inflow, rest = fem.Function(velocities), fem.Function(velocities)
    inflow.interpolate(lambda x: np.stack([1 - x[1] ** 2 / 4, 0 * x[1]]))
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), velocities), 1, facets), W.sub(0))
        for value, facets in ((inflow, channel.facets("inlet")), (rest, channel.facets("walls", "obstacle")))
    ]
    (u, p), (v, q), (x, y) = ufl.split(flow), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    return {
        "objective": inner(grad(u), grad(u)) * dx,
        "residual": (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        "state": flow,
        "bcs": bcs,
        "moving": channel.facets("obstacle"),
        "keep": [1 * dx(mesh), x * dx, y * dx],
    }
