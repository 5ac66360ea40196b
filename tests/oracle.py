"""Random convex problems in wild units, with their minima from a KKT solve with 80 digits."""

import decimal

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

from pdeopt_fletcher import Constraint, ControlProblem, PointObservations, box_mesh

KINDS = ["field", "cells", "scalars", "coupled", "seminorm"]
INEQUALITIES = ["bounds", "state_bounds", "constraint"]
exact = np.vectorize(decimal.Decimal, otypes=[object])


def solve_exactly(matrix, right):
    table = np.column_stack([matrix, right])
    for k in range(len(table)):
        pivot = k + np.argmax(np.abs(table[k:, k]))
        table[[k, pivot]] = table[[pivot, k]]
        table[k] /= table[k, k]
        rows = [row for row in np.flatnonzero(table[:, k]) if row != k]
        table[rows, k:] -= np.outer(table[rows, k], table[k, k:])
    return table[:, len(table) :].reshape(right.shape)


class RandomProblem:
    """A bar that loses heat at its ends, with a control of two components, each in a unit of its own."""

    def __init__(self, kind, seed, cells=8):
        random = np.random.default_rng([seed, KINDS.index(kind)])

        def decades(low, high, *shape):
            return 10.0 ** random.uniform(low, high, shape)

        mesh = box_mesh(cells, [0], [1], comm=MPI.COMM_SELF)
        V, cellwise = fem.functionspace(mesh, ("P", 1)), fem.functionspace(mesh, ("DG", 0))
        elements = {"cells": ("DG", 0, (2,)), "scalars": basix.ufl.real_element("interval", (2,))}
        Z = fem.functionspace(mesh, elements.get(kind, ("P", 1, (2,))))
        u, z, target, ambient = fem.Function(V), fem.Function(Z), fem.Function(V), fem.Function(V)
        watched, acting = fem.Function(cellwise), fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
        size, offset = decades(-3, 3), random.choice([0, 300])
        ambient.x.array[:] = size * offset
        target.x.array[:] = size * (offset + random.normal(size=cells + 1))
        watched.x.array[:] = decades(-6, 6) * decades(-2, 2, cells) * (random.random(cells) < random.choice([0.5, 1]))
        watched.x.array[0] += decades(-6, 0)
        acting.x.array[:] = random.uniform(0.2, 1, 2 * cells)
        if random.random() < 0.5:
            acting.x.array[:] = np.tile(np.eye(2), (cells // 2, 1)).ravel()
        units, weight = decades(-6, 6, 2), watched.x.array.max()
        costs = weight * decades(-10, 2, 2) * (kind != "scalars")
        numbers = [decades(-6, 6), decades(-7, 2), random.choice([0, 5]), weight * decades(-4, 4), *units, *costs]
        scale, biot, wind, coupling, *rest = (fem.Constant(mesh, float(number)) for number in numbers)
        sensors = PointObservations(
            mesh.geometry.x[random.choice(cells + 1, 2, replace=False), :1],
            size * (offset + random.normal(size=2)),
            weight * decades(-4, 9, 2) * random.choice([0, 1]),
        )

        def source(z):
            return sum(rest[i] * acting[i] * z[i] for i in range(2))

        def operator(u, z, v):
            return scale * ((u.dx(0) * v.dx(0) + (wind * u.dx(0) - source(z)) * v) * ufl.dx)

        def cost(z, y):
            if kind == "seminorm":
                return sum(rest[2 + i] * rest[i] ** 2 * z[i].dx(0) * y[i].dx(0) for i in range(2)) * ufl.dx
            return sum(rest[2 + i] * rest[i] ** 2 * z[i] * y[i] for i in range(2)) * ufl.dx

        v = ufl.TestFunction(V)
        objective = watched * (u - target) ** 2 / 2 * ufl.dx + (0 if kind == "scalars" else 0.5 * cost(z, z))
        if kind == "coupled":
            objective += coupling * (u - ambient - source(z)) ** 2 / 2 * ufl.dx
        residual = operator(u, z, v) + scale * biot * (u - ambient) * v * ufl.ds
        self.problem = ControlProblem(objective=objective, residual=residual, state=u, control=z, observations=sensors)

        def matrix(form):
            assembled = assemble_matrix(fem.form(form))
            assembled.assemble()
            return exact(assembled[:, :])

        # The oracle shifts the state by the ambient value, which the exact operator does not feel.
        w, y, x = ufl.TrialFunction(V), ufl.TrialFunction(Z), ufl.TestFunction(Z)
        self._jacobian = np.hstack([matrix(ufl.derivative(residual, u)), matrix(ufl.derivative(residual, z))])
        m, n = self._jacobian.shape
        self._terms = []  # pairs (Q, a) for ½ (x − a)ᵀQ (x − a)
        self._shift = shift = exact(float(size * offset))

        def add(blocks, centre=0):
            square, a = exact(np.zeros((n, n))), exact(np.zeros(n))
            for (i, j), block in blocks.items():
                square[slice(m) if i == 0 else slice(m, n), slice(m) if j == 0 else slice(m, n)] = block
            a[:m] = centre
            self._terms.append((square, a))

        add({(0, 0): matrix(watched * w * v * ufl.dx)}, exact(target.x.array) - shift)
        add({(1, 1): matrix(cost(y, x))})
        for point, value, factor in zip(sensors.points, sensors.values, sensors.weights, strict=True):
            at = V.tabulate_dof_coordinates()[:, 0].round(9) == point[0].round(9)
            add({(0, 0): exact(factor * np.diag(1.0 * at))}, exact(value) - shift)
        if kind == "coupled":
            between = matrix(-coupling * source(y) * v * ufl.dx)
            ends = matrix(coupling * w * v * ufl.dx), matrix(coupling * source(y) * source(x) * ufl.dx)
            add({(0, 0): ends[0], (0, 1): between, (1, 0): between.T, (1, 1): ends[1]})

    def _reduced(self):
        """Return Z, and the Hessian and the gradient at 0 in the controls."""
        m, n = self._jacobian.shape
        basis = np.vstack([-solve_exactly(self._jacobian[:, :m], self._jacobian[:, m:]), exact(np.eye(n - m))])
        hessian, pull = sum(square for square, _ in self._terms), sum(square @ a for square, a in self._terms)
        return basis, basis.T @ hessian @ basis, -basis.T @ pull

    def _value(self, x):
        return sum((x - a) @ square @ (x - a) for square, a in self._terms) / 2

    def minimum(self):
        with decimal.localcontext(prec=80):
            basis, hessian, gradient = self._reduced()
            return float(self._value(basis @ solve_exactly(hessian, -gradient)))

    def restrict(self, inequality):
        """Cut the minimiser off by some inequalities that z = 0 meets, and return the new minimum."""
        problem, m = self.problem, len(self._jacobian)
        with decimal.localcontext(prec=80):
            basis, hessian, gradient = self._reduced()
            free = (basis @ solve_exactly(hessian, -gradient)).astype(float)
            if inequality == "bounds":
                reach = 0.5 * np.abs(free[m:].reshape(-1, 2)).max(axis=0)
                problem.bounds = (-reach, reach)
                rows, reach = basis[m:], exact(np.resize(reach, len(basis) - m))
            elif inequality == "state_bounds":
                grain = np.abs(free[:m]).max() / 2
                problem.state_bounds = (float(self._shift) - grain, float(self._shift) + grain)
                rows, reach = basis[:m], exact(np.full(m, grain))
            else:
                mean = fem.assemble_vector(fem.form(ufl.TestFunction(problem.state.function_space) * ufl.dx)).array
                half = abs(mean @ free[:m]) / 2
                sides = {"lower": float(self._shift) - half, "upper": float(self._shift) + half}
                problem.constraints = [Constraint(problem.state * ufl.dx, **sides)]
                rows, reach = exact(mean)[None] @ basis[:m], exact([half])
            rows, reach = np.vstack([rows, -rows]), np.concatenate([reach, reach])
            return float(self._value(basis @ minimize_exactly(hessian, gradient, rows, reach)))


def minimize_exactly(hessian, gradient, rows, limits):
    """Minimise a definite quadratic subject to rows z ≤ limits, by the primal active-set method from z = 0."""
    z, active, n = exact(np.zeros(len(gradient))), [], len(gradient)
    while True:
        system = np.block([[hessian, rows[active].T], [rows[active], exact(np.zeros((len(active),) * 2))]])
        solution = solve_exactly(system, np.concatenate([-gradient - hessian @ z, exact(np.zeros(len(active)))]))
        rates, room = rows @ solution[:n], limits - rows @ z
        blocking = [(room[k] / rates[k], k) for k in range(len(rows)) if k not in active and rates[k] > room[k]]
        if blocking:
            length, k = min(blocking)
            z, active = z + length * solution[:n], [*active, k]
            continue
        z = z + solution[:n]
        if not active or min(solution[n:]) >= 0:
            return z
        del active[np.argmin(solution[n:])]
