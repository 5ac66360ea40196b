"""The equality-constrained CUTEst problems, beside Ipopt and SciPy: python -m benchmarks.cutest"""

import argparse
import csv
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

KKT_TOLERANCE = 1e-6
MOST_ITERATIONS = 1000


def problem_names() -> list[str]:
    """Return the problems with n ≤ 100, 0 < m < n, an objective, and equalities only."""
    with (files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv").open() as table:
        return sorted(
            row["problem_name"]
            for row in csv.DictReader(table)
            if row["dim"].isdigit()
            and 0 < int(row["m_eq"]) < int(row["dim"]) <= 100
            and row["mb"] == row["m_ub"] == row["isfeasibility"] == "0"
        )


class Cutest:
    """One problem, with its linear and nonlinear equalities as one function."""

    def __init__(self, name: str) -> None:
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

        self._source = s2mpj_load(name)
        self.x0, self.objective = self._source.x0, self._source.fun
        self.gradient, self.hessian = self._source.grad, self._source.hess
        self._rows = self._source.aeq.reshape(-1, self.x0.size)
        self._nonlinear = self._source.m_nonlinear_eq > 0
        self._hessians: tuple[bytes, np.ndarray] | None = None

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._rows @ x - self._source.beq, self._source.ceq(x) if self._nonlinear else []])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([self._rows, self._source.jceq(x)]) if self._nonlinear else self._rows

    def constraint_hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not self._nonlinear:
            return np.zeros((x.size, x.size))
        if self._hessians is None or self._hessians[0] != x.tobytes():
            self._hessians = x.tobytes(), np.array(self._source.hceq(x))
        return np.tensordot(weights[len(self._rows) :], self._hessians[1], 1)

    def kkt_errors(self, x: np.ndarray) -> tuple[float, float]:
        """Return ‖c‖∞, and ‖g − Jᵀy‖∞ / max(1, ‖g‖∞) for the least-squares y. No solver has a say."""
        g, c, jacobian = self.gradient(x), self.constraints(x), self.jacobian(x)
        if not all(np.isfinite(array).all() for array in (g, c, jacobian)):
            return np.inf, np.inf
        y = np.linalg.lstsq(jacobian.T, g, rcond=None)[0]
        return np.abs(c).max(), np.abs(g - jacobian.T @ y).max() / max(1, np.abs(g).max())


type Answer = tuple[np.ndarray, bool, str, int]  # x, the solver's own verdict, its status, its iterations


def run_fletcher(problem: Cutest) -> Answer:
    from pdeopt_fletcher import NonlinearProblem, solve

    names = ("objective", "gradient", "hessian", "constraints", "jacobian", "constraint_hessian", "x0")
    result = solve(NonlinearProblem(**{name: getattr(problem, name) for name in names}))
    return result.x, result.success, result.status.value, result.iterations


def run_ipopt(problem: Cutest) -> Answer:
    import cyipopt

    n, m = problem.x0.size, problem.constraints(problem.x0).size
    iterations = []

    class Callbacks:
        objective, gradient, constraints = map(staticmethod, (problem.objective, problem.gradient, problem.constraints))

        def jacobian(self, x: np.ndarray) -> np.ndarray:
            return problem.jacobian(x).ravel()

        def hessian(self, x: np.ndarray, y: np.ndarray, factor: float) -> np.ndarray:
            return (factor * problem.hessian(x) + problem.constraint_hessian(x, y))[np.tril_indices(n)]

        def intermediate(self, _: int, iteration: int, *__: float) -> None:
            iterations.append(iteration)

    solver = cyipopt.Problem(n, m, Callbacks(), cl=np.zeros(m), cu=np.zeros(m))
    for name, value in {"print_level": 0, "sb": "yes", "max_iter": MOST_ITERATIONS}.items():
        solver.add_option(name, value)
    x, info = solver.solve(problem.x0)
    return x, info["status"] in (0, 1), f"status {info['status']}", max(iterations, default=0)


def run_scipy(problem: Cutest) -> Answer:
    from scipy.optimize import NonlinearConstraint, minimize

    result = minimize(
        problem.objective,
        problem.x0,
        method="trust-constr",
        jac=problem.gradient,
        hess=problem.hessian,
        constraints=NonlinearConstraint(problem.constraints, 0, 0, problem.jacobian, problem.constraint_hessian),
        options={"maxiter": MOST_ITERATIONS},
    )
    return result.x, result.success, f"status {result.status}", result.nit


SOLVERS: dict[str, Callable[[Cutest], Answer]] = {
    "pdeopt_fletcher": run_fletcher,
    "Ipopt": run_ipopt,
    "trust-constr": run_scipy,
}


@dataclass
class Outcome:
    problem: str
    solver: str
    status: str
    claimed: bool = False
    iterations: int = 0
    objective: float = np.nan
    infeasibility: float = np.inf
    optimality: float = np.inf
    seconds: float = np.nan

    @property
    def solved(self) -> bool:
        return max(self.infeasibility, self.optimality) <= KKT_TOLERANCE


def _attempt(name: str, solver: str, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    problem = Cutest(name)
    began = time.perf_counter()
    try:
        x, claimed, status, iterations = SOLVERS[solver](problem)
    except Exception as error:
        pipe.send(Outcome(name, solver, f"{type(error).__name__}: {error}"))
        return
    seconds = time.perf_counter() - began
    pipe.send(Outcome(name, solver, status, claimed, iterations, problem.objective(x), *problem.kkt_errors(x), seconds))


def attempt(name: str, solver: str, timeout: float) -> Outcome:
    """Run one solver on one problem in a process of its own."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_attempt, args=(name, solver, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(timeout) else Outcome(name, solver, "timed out")
    except EOFError:
        return Outcome(name, solver, "crashed")
    finally:
        process.kill()
        process.join()


def report(outcomes: list[Outcome]) -> str:
    """Return the totals and the failures as Markdown."""
    lines = [
        "| Solver | Solved | Successes that the check refutes | Median iterations |",
        "|---|---|---|---|",
    ]
    for solver in dict.fromkeys(outcome.solver for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome.solver == solver]
        solved = [outcome.iterations for outcome in own if outcome.solved]
        refuted = sum(outcome.claimed and not outcome.solved for outcome in own)
        lines.append(f"| {solver} | {len(solved)} of {len(own)} | {refuted} | {np.median(solved or [0]):g} |")
    lines += [
        "",
        "| Solver | Problem | Its status | Iterations | Infeasibility | Optimality |",
        "|---|---|---|---|---|---|",
    ]
    lines += [
        f"| {o.solver} | {o.problem} | {o.status} | {o.iterations} | {o.infeasibility:.0e} | {o.optimality:.0e} |"
        for o in sorted(outcomes, key=lambda outcome: list(SOLVERS).index(outcome.solver))
        if not (o.solved and o.claimed)
    ]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="by default all 73")
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--timeout", type=float, default=120, help="seconds for one run")
    parser.add_argument("--output", type=Path, default=Path("results/cutest"))
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    outcomes: list[Any] = []
    for name in arguments.problems or problem_names():
        for solver in arguments.solvers:
            outcomes.append(o := attempt(name, solver, arguments.timeout))
            verdict = "solved" if o.solved else "FAILED"
            print(
                f"{name:9} {solver:16} {verdict} {o.status:16} {o.iterations:5} {o.objective:14.7g} {o.seconds:7.2f} s",
                flush=True,
            )
    arguments.output.mkdir(parents=True, exist_ok=True)
    with (arguments.output / "runs.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(vars(outcomes[0])))
        writer.writeheader()
        writer.writerows(map(vars, outcomes))
    (arguments.output / "table.md").write_text(text := report(outcomes), encoding="utf-8")
    print(f"\n{text}")


if __name__ == "__main__":
    main()
