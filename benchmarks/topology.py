"""Topology optimisation beside Ipopt and NLopt's MMA: python -m benchmarks.topology

With --criteria, the cantilever is timed against the optimality-criteria method instead.
"""

import argparse
import os
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from benchmarks.peers.common import Model
from benchmarks.peers.criteria import compliances
from pdeopt_fletcher import ControlProblem, solve
from pdeopt_fletcher.cli.loading import ProblemFile
from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES

PROBLEMS = {"cantilever": "cantilever", "heat-sink": str(Path(__file__).with_name("problems") / "heat_sink.py")}
_BUDGET = 150  # iterations
_FEASIBLE = 1e-6  # of the volume: an iterate that is further off does not count
_CRITERIA_STEPS = 100


class Reduced:
    """f as a function of the density, over its first value, with one factorisation for each evaluation.

    Attributes:
        best: The least f of an evaluation that has met the limit on the volume.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self._model = model = Model(problem, "direct")
        self._x, m = model.structure.start.copy(), model.split
        self._right, self._solution = model.workspace.vectors(CONSTRAINTS, 2)
        self._adjoint = model.workspace.vector(VARIABLES)
        self._solver = model.state_solver(self._x)
        assert model.structure.limits is not None
        # The volume is linear, and more material never harms, so an equality can be an upper limit.
        self.row = model.derivatives(self._x).limit_gradients[0, m:] / model.structure.limits.upper[0]
        self.start, self.best, self.evaluations = self._x[m:].copy(), np.inf, 0
        self._at: np.ndarray | None = None
        self._scale = 1.0
        self._scale = self(self.start)[0]
        self._at = None

    def _chord(self) -> float:
        self._right.array[:] = self._model.constraints(self._x)
        self._solver.solve(self._right, self._solution)
        self._x[: self._model.split] -= self._solution.array_r
        return self._solution.norm() / np.linalg.norm(self._x[: self._model.split])

    def __call__(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        if self._at is None or not np.array_equal(density, self._at):
            self._at, self._answer = density.copy(), self._evaluate(density)
        return self._answer

    def _evaluate(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        model, m = self._model, self._model.split
        self._x[m:] = density
        self._chord()  # makes a filter's state exact, after which the PDE is linear
        self._solver = model.state_solver(self._x)
        for _ in range(4):
            if self._chord() < 1e-10:
                break
        derivatives, y = model.derivatives(self._x), np.zeros(m)
        residual = derivatives.gradient.array_r.copy()
        for _ in range(3):  # the factors are those of an earlier displacement
            self._right.array[:] = residual[:m]
            self._solver.solve_transpose(self._right, self._solution)
            self._right.array[:] = y = y + self._solution.array_r
            derivatives.adjoint(self._right, self._adjoint)
            residual = derivatives.gradient.array_r - self._adjoint.array_r
        value, self.evaluations = model.objective(self._x), self.evaluations + 1
        if self.row @ density <= 1 + _FEASIBLE:
            self.best = min(self.best, value)
        return value / self._scale, residual[m:] / self._scale


def ipopt(reduced: Reduced, most: int) -> None:
    """Ipopt on the density alone, with L-BFGS, as topology optimisation uses it."""
    import cyipopt

    size = reduced.start.size

    class Callbacks:
        # Gradients of order 1 suit Ipopt's defaults.
        objective = staticmethod(lambda z: size * reduced(z)[0])
        gradient = staticmethod(lambda z: size * reduced(z)[1])
        constraints = staticmethod(lambda z: [size * (reduced.row @ z)])
        jacobian = staticmethod(lambda _: size * reduced.row)

    solver = cyipopt.Problem(size, 1, Callbacks(), lb=np.zeros(size), ub=np.ones(size), cl=[-np.inf], cu=[size])
    options = {"print_level": 0, "sb": "yes", "max_iter": most, "tol": 1e-6, "bound_relax_factor": 0.0}
    for name, value in (options | {"hessian_approximation": "limited-memory"}).items():
        solver.add_option(name, value)
    solver.solve(reduced.start)


def mma(reduced: Reduced, most: int) -> None:
    """NLopt's method of moving asymptotes."""
    import nlopt

    size = reduced.start.size

    def filled(value: float, gradient: np.ndarray, out: np.ndarray) -> float:
        out[:] = size * gradient[: out.size]
        return size * value

    solver = nlopt.opt(nlopt.LD_MMA, size)
    solver.set_min_objective(lambda z, out: filled(*reduced(z), out))
    solver.add_inequality_constraint(lambda z, out: filled(reduced.row @ z - 1, reduced.row, out))
    solver.set_lower_bounds(0.0)
    solver.set_upper_bounds(1.0)
    solver.set_maxeval(most)
    solver.set_ftol_rel(1e-9)
    solver.optimize(reduced.start)


PEERS: dict[str, Callable[[Reduced, int], None]] = {"Ipopt": ipopt, "MMA": mma}


def measure(solver: str, problem: ControlProblem, most: int) -> str:
    """Return the cells of one row."""
    began = time.perf_counter()
    if solver in PEERS:
        PEERS[solver](reduced := Reduced(problem), most)
        value, work = reduced.best, f"{reduced.evaluations} evaluations"
    else:
        result = solve(problem)
        value, work = result.objective, f"{result.iterations} iterations, {result.status.value}"
        if result.iterations > _BUDGET:
            work += f"; {result.history[_BUDGET].objective:.5g} after {_BUDGET}"
    return f"{value:.5g} | {work} | {time.perf_counter() - began:.0f}"


def race(cells: int, dimension: int, volume: float, radius: float) -> str:
    """Return the cells of a row that sets our times against that of the optimality criteria."""
    *_, (goal, seconds) = islice(compliances(cells, dimension, volume, radius), _CRITERIA_STEPS)
    result = solve(ProblemFile("cantilever").build(cells=cells, dimension=dimension, volume=volume, radius=radius))
    first = next((row for row in result.history if row.objective <= goal and row.infeasibility < _FEASIBLE), None)
    reached = f"{first.seconds / seconds:.2f}, iteration {first.iteration}" if first else "never"
    ended = f"{result.seconds / seconds:.1f}, iteration {result.iterations}"
    return f"{goal:.5g} in {seconds:.1f} s | {reached} | {result.objective:.5g}, {result.status.value} | {ended}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--cells", nargs="+", type=int, default=[32, 128])
    parser.add_argument(
        "--solvers", nargs="+", choices=["pdeopt_fletcher", *PEERS], default=["pdeopt_fletcher", *PEERS]
    )
    parser.add_argument("--most", type=int, default=300, help="iterations of Ipopt, and evaluations of MMA")
    racing = parser.add_argument_group("against the optimality criteria")
    racing.add_argument(
        "--criteria", action="store_true", help=f"print our times over that of its {_CRITERIA_STEPS} steps"
    )
    racing.add_argument("--dimension", type=int, choices=[2, 3], default=2)
    racing.add_argument("--volume", type=float, default=0.4)
    racing.add_argument("--radius", type=float, default=0.02)
    values = parser.parse_args()
    if values.criteria:
        print("| Cells | Criteria | Time to match it | Our end | Time to the end |\n|---|---|---|---|---|")
        for cells in values.cells:
            print(f"| {cells} | {race(cells, values.dimension, values.volume, values.radius)} |", flush=True)
        return
    print("| Problem | Cells | Solver | Objective | Work | Seconds |\n|---|---|---|---|---|---|")
    for cells in values.cells:
        for name in values.problems:
            for solver in values.solvers:
                row = measure(solver, ProblemFile(PROBLEMS[name]).build(cells=cells), values.most)
                print(f"| {name} | {cells} | {solver} | {row} |", flush=True)


if __name__ == "__main__":
    main()
