"""Two shape problems from the literature. Each function returns the keyword arguments that state one."""

from mpi4py import MPI  # isort: skip  (first: the binary DOLFINx finds its MPI library through it)

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh, exterior_facet_indices
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

from pdeopt_fletcher.cli.loading import ProblemFile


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
    problem = ProblemFile("obstacle").build()
    tags, wanted = problem.moving.subdomain_data(), problem.moving.subdomain_id()
    arguments = {name: getattr(problem, name) for name in ("objective", "residual", "state", "bcs", "keep")}
    return arguments | {"moving": tags.indices[np.isin(tags.values, wanted)]}
