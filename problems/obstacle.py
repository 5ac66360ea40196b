"""Shape a body of given area and centre for the least dissipation in Stokes flow (Blauth, doi:10.1137/20M1367738)."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

from pdeopt_fletcher import ShapeProblem, bundled_mesh, read_mesh


def build(mesh: str | None = None) -> ShapeProblem:
    """The channel is (−3, 6) × (−2, 2), with a parabolic inflow. The body starts as a disc of radius 0.5.

    Args:
        mesh: Another mesh of it, with the tags inlet, walls and obstacle.
    """
    channel = read_mesh(mesh or bundled_mesh("obstacle"))
    domain, cell = channel.mesh, channel.mesh.basix_cell()
    taylor_hood = [basix.ufl.element("Lagrange", cell, 2, shape=(2,)), basix.ufl.element("Lagrange", cell, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(taylor_hood))
    flow, V = fem.Function(W, name="flow"), W.sub(0).collapse()[0]
    inflow, rest = fem.Function(V), fem.Function(V)
    inflow.interpolate(lambda x: np.stack([1 - x[1] ** 2 / 4, 0 * x[1]]))
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))
        for value, facets in ((inflow, channel.facets("inlet")), (rest, channel.facets("walls", "obstacle")))
    ]

    (u, p), (v, q), x = ufl.split(flow), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    return ShapeProblem(
        objective=inner(grad(u), grad(u)) * dx,
        residual=(inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        state=flow,
        bcs=bcs,
        moving=channel.ds("obstacle"),
        keep=[1 * dx(domain), x[0] * dx, x[1] * dx],
    )
