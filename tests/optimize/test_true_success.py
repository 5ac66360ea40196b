"""Success means the optimum: random convex problems in wild units, against a KKT solve with 80 digits."""

import decimal
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

from pdeopt_fletcher import ControlProblem, PointObservations, Status, box_mesh, solve

KINDS = ["field", "cells", "scalars", "coupled", "seminorm"]
exact = np.vectorize(decimal.Decimal, otypes=[object])


def solve_exactly(matrix, right):
    table = np.column_stack([matrix, right])
    for k in range(len(table)):
        pivot = k + np.argmax(np.abs(table[k:, k]))
        table[[k, pivot]] = table[[pivot, k]]
        table[k] /= table[k, k]
        rows = [row for row in np.flatnonzero(table[:, k]) if row != k]
        table[rows, k:] -= np.outer(table[rows, k], table[k, k:])
    return table[:, -1]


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
        shift = exact(float(size * offset))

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

    def minimum(self):
        with decimal.localcontext(prec=80):
            m, n = self._jacobian.shape
            hessian, pull = sum(square for square, _ in self._terms), sum(square @ a for square, a in self._terms)
            system = np.block([[hessian, self._jacobian.T], [self._jacobian, exact(np.zeros((m, m)))]])
            x = solve_exactly(system, np.concatenate([pull, exact(np.zeros(m))]))[:n]
            return float(sum((x - a) @ square @ (x - a) for square, a in self._terms) / 2)


def attempt(kind, seed, **options):
    case = RandomProblem(kind, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve(case.problem, **options), case.minimum()


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_end_at_their_minimum(kind):
    for seed in range(12):
        result, minimum = attempt(kind, seed)
        assert result.success, seed
        assert result.objective == pytest.approx(minimum, rel=1e-6, abs=0), seed


@pytest.mark.parametrize("kind", KINDS)
def test_without_feedback_a_success_is_still_true(kind):
    outcomes = [attempt(kind, seed, feedback="off", max_iterations=30) for seed in range(6)]
    assert any(result.success for result, _ in outcomes)
    for result, minimum in outcomes:
        assert result.status is not Status.CONVERGED or result.objective == pytest.approx(minimum, rel=1e-6, abs=0)
