"""What the tests of problems in stages share."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from support import WORLD

from pdeopt_fletcher import Series, TransientProblem, boundary_dofs, box_mesh


def rod(steps=4, cells=8, length=1.0):
    """The parts of a problem on an interval, with uneven steps. Most tests use its forms, so they compile once."""
    mesh = box_mesh(cells, [0], [length])
    V = fem.functionspace(mesh, ("P", 1))
    u, old, z, start, edge, target = (
        fem.Function(V, name=name) for name in ("u", "old", "z", "start", "edge", "target")
    )
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0]
    t, dt, alpha, cubic = (fem.Constant(mesh, value) for value in (0.0, 0.0, 1e-2, 1.0))
    times = np.linspace(0, 1, steps + 1) ** 1.3
    start.interpolate(lambda x: 0.2 + x[0] * (1 - x[0]))
    target.interpolate(lambda x: 1 + np.sin(3 * x[0]))
    controls, edges = Series(z, steps), Series(edge, steps)
    for n, time in enumerate(times[1:]):
        edges[n] = 0.2 + 0.3 * time
    bcs = [fem.dirichletbc(edge, boundary_dofs(V))]
    return SimpleNamespace(**locals())


def curved_step(p, u, old, z, v, t, dt):
    """One step in which every block of every derivative is non-zero."""
    flux = ufl.exp(z / 5) * (u + old).dx(0) * v.dx(0) / 10
    return ((u - old) * v + dt * (flux + (p.cubic * u**2 * old - z - t) * v)) * ufl.dx(degree=4)


def curved_cost(p, u, old, z, before, t, dt):
    return dt * (((u + old) / 2 - t * p.target) ** 2 + p.alpha * (z**2 + (z - before) ** 2 + z * u)) * ufl.dx(degree=4)


def arguments(p, **changes):
    """The arguments that do not depend on the forms."""
    clock = {"state": p.u, "previous": p.old, "initial": p.start, "times": p.times, "time": p.t, "step": p.dt}
    return clock | {"data": [p.edges], "bcs": p.bcs} | changes


def curved(p, **changes):
    forms = {
        "residual": curved_step(p, p.u, p.old, p.z, p.v, p.t, p.dt),
        "objective": curved_cost(p, p.u, p.old, p.z, p.controls.previous, p.t, p.dt),
        "final_objective": (p.u - p.target) ** 2 * ufl.dx,
    }
    return TransientProblem(**arguments(p, control=p.controls, **(forms | changes)))


def linear(p, **changes):
    forms = {
        "residual": ((p.u - p.old - p.dt * p.z) * p.v + p.dt * p.u.dx(0) * p.v.dx(0)) * ufl.dx,
        "objective": p.dt * ((p.u - p.target) ** 2 + p.alpha * p.z**2) * ufl.dx,
        "control": p.controls,
    }
    return TransientProblem(**arguments(p, **(forms | changes)))


def table(functions):
    return np.array([function.x.array for function in functions])


def largest(values):
    return max(WORLD.allgather(np.abs(values).max(initial=0)))
