"""Reduced-space inexact Newton-CG with the mass preconditioner, the method of hIPPYlib.

Every trial control gets a converged state. Bounds are met by Bertsekas's projected Newton method.
"""

import math

import numpy as np

from benchmarks.cases import Case
from benchmarks.judge import TARGET
from benchmarks.peers.common import Model, Solve, control_bounds
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES
from pdeopt_fletcher.linalg.regularizer import Regularizer

# The loosest CG tolerance and the number of Gauss–Newton iterations: the best of {0.5, 0.1, 0.01} × {0, 2, 5}.
TUNED = {
    "poisson-boltzmann": (0.1, 2),
    "inverse-poisson": (0.1, 2),
    "semilinear-3d": (0.01, 0),
    "subsurface": (0.1, 5),
    "burgers-wave": (0.1, 2),
    "navier-stokes": (0.01, 2),
}
_TUNED_WEAK = 0.1, 5  # with α = 1e-8

SETTINGS = (
    "Our assembly, state solver and mass preconditioner. Exact Hessians after a few Gauss–Newton iterations; "
    "square-root forcing, tuned for each problem; one tight CG run if the problem is quadratic; Armijo search. "
    "Each forward solve is a damped Newton method from the linear prediction, and keeps its factors while "
    "they contract tenfold. The tolerances of multigrid and of old factors follow the forcing term."
)

_ARMIJO = 1e-4
_MOST_ITERATIONS = 100


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float, state_solver: str = "auto") -> Solve:
    bounds, tuned = control_bounds(problem), _TUNED_WEAK if case.is_weak else TUNED.get(case.problem, (0.1, 0))
    return lambda: NewtonCG(Model(problem, state_solver), bounds, *tuned).minimize(gradient_tolerance)


class NewtonCG:
    def __init__(
        self, model: Model, bounds: tuple[np.ndarray, np.ndarray] | None, loosest: float, gauss_newton: int
    ) -> None:
        self.model, self.bounds = model, bounds
        self.loosest, self.gauss_newton, self.split = loosest, gauss_newton, model.split
        self.b, self.solution, self.y = model.workspace.vectors(CONSTRAINTS, 3)
        self.p, self.image = model.workspace.vectors(CONTROLS, 2)
        self.lifted, self.curved = model.workspace.vectors(VARIABLES, 2)
        self.state_weights, self.weights = np.split(model.structure.weights, [self.split])
        self.regularizer: Regularizer | None = None

    def state_norm(self, u: np.ndarray) -> float:
        return math.sqrt(self.state_weights @ u**2)

    def dual_norm(self, g: np.ndarray) -> float:
        return math.sqrt(g @ (g / self.weights))

    def forward(self, x: np.ndarray, tolerance: float) -> bool:
        """Solve for the state in place, to a relative error of `tolerance`."""
        model, u = self.model, x[: self.split]
        assert model.structure.state is not None
        model.solvers.tolerance = 1e-3
        solver = model.state_solver(x)

        def correction(at: np.ndarray) -> tuple[np.ndarray, float]:
            self.b.array[:] = model.constraints(at)
            if not math.isfinite(self.b.norm()):
                return self.b.array_r, math.inf
            solver.solve(self.b, self.solution)
            return self.solution.array_r.copy(), self.state_norm(self.solution.array_r)

        step, size = correction(x)
        if model.structure.state.linear_in_state and not solver.iterative:
            u -= step
            return True
        for _ in range(_MOST_ITERATIONS):
            if size <= tolerance * self.state_norm(u):
                u -= step
                return True
            length, trial = 1.0, x.copy()
            while True:
                trial[: self.split] = u - length * step
                following, left = correction(trial)
                if left < size:
                    break
                length /= 2
                if length < 1e-6:
                    return False
            u[:] = trial[: self.split]
            if left <= 0.1 * size:
                step, size = following, left
            else:
                solver = model.state_solver(x)
                step, size = correction(x)
        return False

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the reduced gradient. An iterative adjoint solve corrects the previous adjoint."""
        self.derivatives = derivatives = self.model.derivatives(x)
        self.model.solvers.tolerance = 1e-4
        self.solver = self.model.state_solver(x)
        g = derivatives.gradient.array_r
        derivatives.diagonal.at(0).multTranspose(self.y, self.b)
        self.b.array[:] = g[: self.split] - self.b.array_r
        self.solver.solve_transpose(self.b, self.solution)
        self.y.axpy(1, self.solution)
        derivatives.control_adjoint(self.y, self.image)
        return g[self.split :] - self.image.array_r

    def product(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reduced Hessian times p, and the state's response to p."""
        self.p.array[:] = p
        self.derivatives.control_jacobian(self.p, self.b)
        self.solver.solve(self.b, self.solution)
        response = -self.solution.array_r
        self.lifted.array[:] = np.concatenate([response, p])
        self.derivatives.hessian(self.lifted, self.curved)
        self.b.array[:] = self.curved.array_r[: self.split]
        self.solver.solve_transpose(self.b, self.solution)
        self.derivatives.control_adjoint(self.solution, self.image)
        return self.curved.array_r[self.split :] - self.image.array_r, response

    def precondition(self, r: np.ndarray) -> np.ndarray:
        assert self.regularizer is not None
        self.p.array[:] = r
        self.regularizer.solve(self.p, self.image)
        return self.image.array_r.copy()

    def newton_step(self, g: np.ndarray, free: np.ndarray, target: float) -> np.ndarray:
        """Run CG on the free controls, and return the step in state and control."""
        step = np.zeros(self.split + g.size)
        r = -g * free
        p = self.precondition(r) * free
        rz = r @ p
        for iteration in range(g.size):
            self.solver.tolerance = min(0.1 * target / self.dual_norm(r), 0.01)
            product, response = self.product(p)
            curvature = p @ product
            if curvature <= 0:
                return step if iteration else np.concatenate([response, p]) * rz / -curvature
            step += rz / curvature * np.concatenate([response, p])
            r = r - rz / curvature * product * free
            if self.dual_norm(r) <= target:
                break
            z = self.precondition(r) * free
            rz, previous = r @ z, rz
            p = z + rz / previous * p
        return step

    def set_hessian(self, iteration: int, free: np.ndarray) -> None:
        self.b.axpby(float(iteration >= self.gauss_newton), 0, self.y)
        self.derivatives.set_multiplier(self.b)
        if self.regularizer is None:
            block, state = self.derivatives.regularizer(), self.model.structure.state
            assert state is not None
            bounded = self.bounds is not None
            self.regularizer = Regularizer(self.model.workspace, state.dimension, block, bounded=bounded)
            self.regularizer.update(block, lambda _: 1e-6 * self.weights)
        if self.bounds is not None:
            self.regularizer.restrict(free)

    def search(
        self, x: np.ndarray, f: float, g: np.ndarray, step: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, float]:
        for halvings in range(30):
            trial = x + 0.5**halvings * step
            if self.bounds is not None:
                trial[self.split :] = np.clip(trial[self.split :], *self.bounds)
            try:
                if not self.forward(trial, tolerance):
                    continue
            except EvaluationError:
                continue
            value = self.model.objective(trial)
            if value <= f + _ARMIJO * g @ (trial - x)[self.split :] + 1e-11 * abs(f):
                return trial, value
        return x, f

    def minimize(self, gradient_tolerance: float) -> tuple[int, str]:
        model = self.model
        x = model.structure.start.copy()
        status, first = "iteration limit", 0.0
        self.forward(x, 1e-5)
        f = model.objective(x)
        for iteration in range(_MOST_ITERATIONS):
            g = self.gradient(x)
            lower, upper = self.bounds or (-np.inf, np.inf)
            free = np.where(g > 0, x[self.split :] > lower, x[self.split :] < upper)
            norm = self.dual_norm(g * free)
            first = first or norm
            if norm <= gradient_tolerance:
                status = "converged"
                break
            exact = model.structure.quadratic and not (self.solver.iterative or self.bounds)
            forcing = 0 if exact else min(self.loosest, math.sqrt(norm / first))
            target = max(forcing * norm, 0.3 * gradient_tolerance)
            self.set_hessian(iteration, free)
            # The state need only be accurate enough to measure the decrease that is due.
            previous, (x, f) = (
                x,
                self.search(x, f, g, self.newton_step(g, free, target), max(1e-3 * (norm / first) ** 2, 0.1 * TARGET)),
            )
            if x is previous:
                status = "line search failed"
                break
        model.problem.store(x)
        return iteration, status
