"""Random problems in time with random limits and units, against an active-set method on dense matrices."""

import decimal

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from oracle import exact, minimize_exactly
from ufl import dx

from pdeopt_fletcher import Constraint, Series, TransientProblem, boundary_dofs, box_mesh, solve

CELLS, STEPS = 5, 4
NODES = np.linspace(0, 1, CELLS + 1)


class Draw:
    """A rod that is heated along its length or at its ends, with the controls of this step and the last."""

    def __init__(self, kind, seed):
        random, self.kind = np.random.default_rng([seed, len(kind)]), kind
        self.alpha, self.diffusion = 10 ** random.uniform(-7, -1), 10 ** random.uniform(-2, 0)
        self.theta = random.choice([0.5, 1])
        self.units = 10 ** random.uniform(-4, 4, 3)  # of the state and the control, of f, and of the PDE
        self.target, self.start = random.normal(0.5, 1, NODES.size), random.choice([0, 1e-6, 30]) * random.normal()
        self.limits = random.permutation(["box", "ceiling", "mean"])[: random.integers(1, 4)]
        states, hessian, gradient, constant = self._reduced()
        free = np.linalg.solve(hessian, -gradient)
        rows = {
            "box": np.vstack([np.eye(free.size), -np.eye(free.size)]),
            "ceiling": states,
            "mean": np.tile(self._mass().sum(axis=0), STEPS)[None] @ states,
        }
        self.sides = {name: random.uniform(0.2, 0.8) * np.abs(rows[name] @ free).max() for name in self.limits}
        sides = np.concatenate([np.full(len(rows[name]), side) for name, side in self.sides.items()])
        with decimal.localcontext(prec=60):
            matrices = hessian, gradient, np.vstack([rows[name] for name in self.sides]), sides
            z = minimize_exactly(*map(exact, matrices)).astype(float)
        self.minimum = self.units[1] * (z @ hessian @ z / 2 + gradient @ z + constant)

    def _mass(self):
        return self._assembled(np.array([[2, 1], [1, 2]]) / (6 * CELLS))

    def _assembled(self, element):
        matrix = np.zeros((NODES.size, NODES.size))
        for k in range(CELLS):
            matrix[k : k + 2, k : k + 2] += element
        return matrix

    def _reduced(self):
        """Return the map from the controls to the states, and f as a quadratic in the controls."""
        mass, stiffness = self._mass(), self._assembled(self.diffusion * CELLS * np.array([[1, -1], [-1, 1]]))
        ends, width = [0, CELLS], NODES.size if self.kind == "source" else 2
        picks = np.eye(STEPS * width).reshape(STEPS, width, -1)
        new, old = mass + self.theta / STEPS * stiffness, mass - (1 - self.theta) / STEPS * stiffness
        new[ends] = np.eye(NODES.size)[ends]
        states = [np.zeros((NODES.size, STEPS * width))]
        for n in range(STEPS):
            right = old @ states[-1]
            if self.kind == "source":
                right += mass @ (self.theta * picks[n] + (1 - self.theta) * picks[max(n - 1, 0)]) / STEPS
            right[ends] = 0 if self.kind == "source" else picks[n]
            states.append(np.linalg.solve(new, right))
        states, masses, target = np.vstack(states[1:]), np.kron(np.eye(STEPS), mass), np.tile(self.target, STEPS)
        costs = masses if self.kind == "source" else np.eye(STEPS * width)
        hessian = 2 * (states.T @ masses @ states + self.alpha * costs)
        return states, hessian, -2 * states.T @ masses @ target, target @ masses @ target

    def problem(self):
        mesh = box_mesh(CELLS, [0], [1], comm=MPI.COMM_SELF)
        V, size = fem.functionspace(mesh, ("P", 1)), self.units[0]
        u, old, z, target = (fem.Function(V) for _ in range(4))
        target.interpolate(lambda x: size * np.interp(x[0], NODES, self.target))
        z.x.array[:] = size * self.start
        numbers = self.alpha, self.diffusion, self.theta, self.units[1] / size**2, self.units[2]
        alpha, diffusion, theta, of_f, of_pde = (fem.Constant(mesh, float(number)) for number in numbers)
        v, controls, source = ufl.TestFunction(V), Series(z, STEPS), self.kind == "source"
        flux = diffusion * (theta * u + (1 - theta) * old).dx(0) * v.dx(0)
        heating = theta * z + (1 - theta) * controls.previous if source else 0
        box, ceiling, mean = (self.sides.get(name, np.inf) * size for name in ("box", "ceiling", "mean"))
        return TransientProblem(
            objective=of_f * (u - target) ** 2 * dx + of_f * alpha * z**2 * (dx if source else ufl.ds),
            residual=of_pde * ((u - old - heating / STEPS) * v + flux / STEPS) * dx,
            state=u,
            previous=old,
            control=controls,
            times=np.linspace(0, 1, STEPS + 1),
            bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V) if source else fem.dirichletbc(z, boundary_dofs(V))],
            bounds=(-box, box) if box < np.inf else None,
            state_bounds=(None, ceiling) if ceiling < np.inf else None,
            constraints=[Constraint(u * dx, upper=mean)] if mean < np.inf else [],
        )


@pytest.mark.parametrize("kind", ["source", "wall"])
def test_random_problems_in_time_end_at_their_minimum(kind):
    iterations = []
    for seed in range(12):
        draw = Draw(kind, seed)
        result = solve(draw.problem())
        assert result.success, seed
        assert result.objective == pytest.approx(draw.minimum, rel=1e-6, abs=0), seed
        iterations.append(result.iterations)
    assert np.median(iterations) <= 12 and max(iterations) <= 50
