"""Recover where a pollutant was released from sensors downwind."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher import PointObservations, TransientProblem, box_mesh, solve_state


def build(cells: int = 32, steps: int = 40, alpha: float = 1e-5, diffusivity: float = 5e-3) -> TransientProblem:
    """u_t − κΔu + w·∇u = 0 in a vortex w until t = 1. 49 sensors report at t = 0.3, 0.4, …, 1.

    Args:
        cells: Squares along each side.
        steps: Time steps.
        alpha: Weight of the H¹ norm of the initial concentration.
        diffusivity: The κ of the equation.
    """
    mesh = box_mesh(cells, [0, 0], [1, 1])
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, u_old, release = fem.Function(V, name="concentration"), fem.Function(V), fem.Function(V, name="release")
    dt, kappa, cost = (fem.Constant(mesh, float(value)) for value in (1, diffusivity, alpha))
    wind = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    wind.interpolate(lambda x: np.sin(np.pi * x[:2]) * np.cos(np.pi * x[1::-1]) * [[1], [-1]])

    v, middle = ufl.TestFunction(V), (u + u_old) / 2
    transport = kappa * ufl.inner(ufl.grad(middle), ufl.grad(v)) + ufl.dot(wind, ufl.grad(middle)) * v
    model: dict[str, Any] = {
        "residual": ((u - u_old) * v + dt * transport) * ufl.dx,
        "state": u,
        "previous": u_old,
        "initial": release,
        "times": np.linspace(0, 1, max(steps, 0) + 1),
        "step": dt,
    }

    release.interpolate(lambda x: np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2) / 0.015))
    points = np.array([(i / 8, j / 8) for i in range(1, 8) for j in range(1, 8)])
    truth = solve_state(**model)
    readings = np.full((steps, len(points)), np.nan)
    sensors = PointObservations(points, readings, weights=1 / len(points))
    for n in sorted({max(round(tenths * steps / 10) - 1, 0) for tenths in range(3, 11)}):
        readings[n] = sensors.read(truth[n])
    release.x.array[:] = 0

    smoothness = cost * (ufl.inner(ufl.grad(release), ufl.grad(release)) + 10 * release**2) / 2 * ufl.dx
    return TransientProblem(**model, control=release, observations=sensors, final_objective=smoothness)
