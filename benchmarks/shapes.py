"""Shape optimisation beside a tuned L-BFGS with an elastic metric: python -m benchmarks.shapes"""

import argparse
import os
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from benchmarks.peers import shape_lbfgs
from benchmarks.problems import shapes
from pdeopt_fletcher import ShapeProblem, solve
from pdeopt_fletcher.core.model import Needs

TARGETS = {"poisson": -0.0937735, "obstacle": 29.48494}  # 1e-5 above the optimum
_FEASIBLE = 1e-6


def one_round(name: str) -> list[float]:
    """Return the peer's steps and time, our iteration and time at the target, and those at our end."""
    run = shape_lbfgs.prepare(**getattr(shapes, name)(), name=name)
    began = time.perf_counter()
    steps, seconds = run(TARGETS[name])["iterations"], time.perf_counter() - began
    problem = ShapeProblem(**getattr(shapes, name)())
    problem.prepare(Needs())
    result = solve(problem)
    if not result.success:
        raise SystemExit(f"{name}: {result.message}")
    first = next(row for row in result.history if row.objective <= TARGETS[name] and row.infeasibility < _FEASIBLE)
    return [steps, seconds, first.iteration, first.seconds / seconds, result.iterations, result.seconds / seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--rounds", type=int, default=3, help="a figure is their median")
    values = parser.parse_args()
    print("| Case | L-BFGS | Our time to match it | Our time to the end |\n|---|---|---|---|")
    for name in values.cases:
        steps, seconds, first, matched, last, ended = np.median([one_round(name) for _ in range(values.rounds)], axis=0)
        ours = f"{matched:.1f}×, iteration {first:.0f} | {ended:.1f}×, iteration {last:.0f}"
        print(f"| {name} | {steps:.0f} steps in {seconds:.2f} s | {ours} |", flush=True)
    print(f"\n{shape_lbfgs.SETTINGS}")


if __name__ == "__main__":
    main()
