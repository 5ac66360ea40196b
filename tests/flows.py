"""Saddle points of many kinds, each in a tracking problem on the unit square or cube."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import div, dot, grad, inner

from pdeopt_fletcher import ControlProblem, Series, TransientProblem, box_mesh


def _elements(cell, dim, family):
    def element(name, degree, **shape):
        return basix.ufl.element(name, cell, degree, **shape)

    bubble = basix.ufl.enriched_element([element("P", 1), element("Bubble", dim + 1)]) if family == "MINI" else None
    return {
        "Taylor-Hood": lambda: [element("P", 2, shape=(dim,)), element("P", 1)],
        "P1-P1": lambda: [element("P", 1, shape=(dim,)), element("P", 1)],
        "MINI": lambda: [basix.ufl.blocked_element(bubble, (dim,)), element("P", 1)],
        "Raviart-Thomas": lambda: [element("RT", 1), element("DG", 0)],
    }[family]()


def flow(
    cells,
    dim=2,
    *,
    family="Taylor-Hood",
    mixed=False,
    level="outflow",
    alpha=1e-3,
    reynolds=0.0,
    contrast=1.0,
    drag=0.0,
    size=1.0,
    viscosity=1.0,
    sign=-1,
    steps=0,
    heat=None,
    control_degree=1,
):
    """`level` is what fixes the constant in the pressure, and `heat` the buoyancy of a temperature, if there is one.

    The optimum does not depend on `size` and `viscosity`, which only change the units.
    """
    mesh = box_mesh(cells, [0] * dim, [size] * dim)
    cell, x, dx = mesh.basix_cell(), ufl.SpatialCoordinate(mesh) / fem.Constant(mesh, size), ufl.dx(mesh, degree=4)
    elements = _elements(cell, dim, family) + [basix.ufl.element("P", cell, 1)] * (heat is not None)
    elements += [basix.ufl.real_element(cell, ())] * (level == "mean")
    if mixed:
        W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        state, spaces = fem.Function(W), [W.sub(k) for k in range(len(elements))]
        fields, tests, previous = ufl.split(state), ufl.TestFunctions(W), fem.Function(W)
        before = ufl.split(previous)[0]
    else:
        spaces = [fem.functionspace(mesh, element) for element in elements]
        state = fields = list(map(fem.Function, spaces))
        tests, before = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)), fem.Function(spaces[0])
        previous = [before] + [None] * (len(spaces) - 1)
    (u, p), (v, q) = fields[:2], tests[:2]
    z = fem.Function(fem.functionspace(mesh, ("P", control_degree, (dim,))))
    nu, ratio, resistance, inertia, weight, rate, s, buoyancy = (
        fem.Constant(mesh, float(value))
        for value in (viscosity, contrast, drag, reynolds, alpha, 100 * bool(steps), sign, heat or 0)
    )
    length, blob = fem.Constant(mesh, size), ufl.exp(-30 * sum((x[k] - 0.45) ** 2 for k in range(dim)))
    per_area = nu / length**2
    F = (per_area * (resistance * blob**2 * inner(u, v) - inner(z, v)) - p * div(v) + s * q * div(u)) * dx
    if family == "Raviart-Thomas":
        F += per_area * ratio**blob * inner(u, v) * dx
    else:
        F += nu * ratio**blob * inner(grad(u) + grad(u).T, grad(v)) * dx
    if reynolds:
        F += inertia * nu / length * inner(dot(grad(u), u), v) * dx
    if steps:
        F += per_area * rate * inner(u - before, v) * dx
    if family == "P1-P1":
        F += s * ufl.CellDiameter(mesh) ** 2 / (24 * nu) * inner(grad(p), grad(q)) * dx
    if level == "small term":
        F += 1e-8 / nu * s * p * q * dx
    if level == "mean":
        F += (fields[-1] * q + p * tests[-1]) * dx

    def fixed(space, where):
        dofs_space = space.collapse()[0] if mixed else space
        facets = locate_entities_boundary(mesh, dim - 1, lambda y: where(y / size))
        if not mixed:
            return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, dim - 1, facets))
        dofs = fem.locate_dofs_topological((space, dofs_space), dim - 1, facets)
        return fem.dirichletbc(fem.Function(dofs_space), dofs, space)

    def walls(y):
        return (np.abs(y[: dim - 1] - 0.5).max(axis=0) > 0.5 - 1e-9) | (y[dim - 1] < 1e-9) | (level != "outflow")

    bcs = [fixed(spaces[0], walls)]
    if level == "point":
        corner = fem.locate_dofs_geometrical(spaces[1], lambda y: np.abs(y).sum(axis=0) < 1e-9 * size)
        bcs.append(fem.dirichletbc(0.0, corner, spaces[1]))
    a, b = (ufl.sin(np.pi * x[k]) for k in range(2))
    target = ufl.as_vector([a**2 * ufl.sin(2 * np.pi * x[1]), -ufl.sin(2 * np.pi * x[0]) * b**2, 0][:dim])
    J = inner(u - target, u - target) + weight * inner(z, z)
    if heat is not None:
        t, r = fields[2], tests[2]
        F += (inner(grad(t), grad(r)) + (10 * dot(u, grad(t)) - 10) * r - buoyancy * t * v[dim - 1]) * dx
        J += (t - x[0]) ** 2
        bcs.append(fixed(spaces[2], walls))
    parts = {"objective": J / length**dim * dx, "residual": F, "state": state, "bcs": bcs}
    if steps:
        return TransientProblem(**parts, control=Series(z, steps), previous=previous, times=np.arange(steps + 1.0))
    return ControlProblem(**parts, control=z)


KINDS = {
    "list": {},
    "mixed element": {"mixed": True},
    "pressure at a point": {"level": "point"},
    "small term": {"level": "small term", "mixed": True},
    "mean pressure": {"level": "mean"},
    "other sign": {"sign": 1},
    "convection": {"reynolds": 40, "level": "point", "alpha": 1e-4},
    "variable viscosity": {"contrast": 1e4, "alpha": 1e-5},
    "Brinkman": {"drag": 1e7, "alpha": 1e-5},
    "physical units": {"size": 1e-4, "viscosity": 1e3, "level": "point"},
    "ice": {"size": 1e4, "viscosity": 1e14, "reynolds": 10, "mixed": True},
    "rock": {"size": 100.0, "viscosity": 1e13, "family": "Raviart-Thomas"},
    "air": {"size": 10.0, "viscosity": 1e-5, "level": "mean"},
    "gain": {"alpha": 1e-9, "control_degree": 2},
    "wide gain": {"alpha": 1e-9},
    "time steps": {"steps": 3, "alpha": 1e-5},
    "P1-P1": {"family": "P1-P1"},
    "MINI": {"family": "MINI"},
    "mixed Poisson": {"family": "Raviart-Thomas", "contrast": 100, "mixed": True},
    "carried heat": {"heat": 0},
    "buoyancy": {"heat": 100, "mixed": True},
}
