"""Warm the wake of an obstacle in a channel by the heat flux through the obstacle's surface."""

import ufl
from dolfinx import fem

from pdeopt_fletcher import ControlProblem, bundled_mesh, read_mesh


def build(
    alpha: float = 1e-3,
    mesh: str | None = None,
    boundary: str | None = None,
    region: str | None = None,
    mesh_tags: str | None = None,
) -> ControlProblem:
    """−0.02 Δu + ∂u/∂x + u = 0, with the flux z through one boundary and none through the rest.

    Args:
        alpha: Weight of the control's cost.
        mesh: A mesh file to use instead of the channel.
        boundary: The tag of the heated boundary: by default the obstacle, or all of your mesh's.
        region: The tag of the region to bring to u = 1: by default the wake, or all of your mesh.
        mesh_tags: A second file, with the tags of your mesh.
    """
    if mesh is None:
        boundary, region = boundary or "obstacle", region or "wake"
    domain = read_mesh(mesh or bundled_mesh("channel"), tags=mesh_tags)
    heated = domain.ds(boundary) if boundary else domain.ds()
    watched = domain.dx(region) if region else domain.dx()
    V = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, z = fem.Function(V), fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))

    v = ufl.TestFunction(V)
    transport = 0.02 * ufl.inner(ufl.grad(u), ufl.grad(v)) + (u.dx(0) + u) * v
    residual = transport * domain.dx() - z * v * heated
    objective = (u - 1) ** 2 / 2 * watched + fem.Constant(domain.mesh, float(alpha)) * z**2 / 2 * heated
    return ControlProblem(objective=objective, residual=residual, state=u, control=z)
