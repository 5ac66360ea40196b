"""The optimum and the variance of hIPPYlib's subsurface tutorial, for truths from the prior.

python -m benchmarks.uncertainty, or under mpirun
"""

import argparse
import os
import resource
import time
from typing import Any

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from mpi4py import MPI

# isort: split
import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from pdeopt_fletcher import box_mesh, posterior, solve, solve_state
from problems import groundwater

_TRUTH_CELLS = 64  # on any mesh, so that a finer one has the same data
_NOISE = 0.01  # of the largest reading
_TIGHT = 1e-4


def draw_truth(random: np.random.Generator) -> RegularGridInterpolator:
    """Return a sample of the prior, with a lumped mass matrix. Each rank finds the same on its own."""
    space = fem.functionspace(box_mesh(_TRUTH_CELLS, [0, 0], [1, 1], comm=MPI.COMM_SELF), ("Lagrange", 1))
    a, b = ufl.TrialFunction(space), ufl.TestFunction(space)
    gamma, delta, theta = groundwater.GAMMA, groundwater.DELTA, ufl.as_matrix(groundwater.ANISOTROPY)
    inside = gamma * ufl.dot(theta * ufl.grad(a), ufl.grad(b)) + delta * a * b
    root = fem.assemble_matrix(fem.form(inside * ufl.dx + (gamma * delta) ** 0.5 / 1.42 * a * b * ufl.ds))
    i, j = np.rint(_TRUTH_CELLS * space.tabulate_dof_coordinates()[:, :2]).astype(int).T
    grid = random.standard_normal((_TRUTH_CELLS + 1,) * 2)
    noise = np.sqrt(fem.assemble_vector(fem.form(b * ufl.dx)).array) * grid[i, j]
    grid[i, j] = scipy.sparse.linalg.spsolve(root.to_scipy().tocsc(), noise)
    return RegularGridInterpolator([np.linspace(0, 1, _TRUTH_CELLS + 1)] * 2, grid, bounds_error=False, fill_value=None)


def with_truth(cells: int, seed: int) -> Any:
    """Return the built-in problem, with the readings of a random truth."""
    problem: Any = groundwater.build(cells)
    random = np.random.default_rng(seed)
    truth, head, m, (wells,) = draw_truth(random), problem.state, problem.control, problem.observations
    m.interpolate(lambda x: truth(x[:2].T))
    solve_state(residual=problem.residual, state=head, bcs=problem.bcs)
    clean = wells.read(head)
    sigma = _NOISE * clean.max()
    wells.values, wells.weights = clean + sigma * random.standard_normal(clean.shape), 1 / sigma**2
    head.x.array[:] = m.x.array[:] = 0
    return problem


def _peak_mib() -> float:
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def one_truth(cells: int, seed: int, *, judged: bool) -> list[float]:
    """Return the solves, seconds and peak memory of the optimum, the same of the variance, and its largest error."""
    problem = with_truth(cells, seed)
    if not (result := solve(problem)).success:
        raise SystemExit(f"seed {seed}: {result.message}")
    figures, began = [result.counts.state_solves, result.seconds, _peak_mib()], time.perf_counter()
    post = posterior(problem, hessian="full")
    variance = post.variance(problem.control).x.array
    figures += [post.counts.hessian_products, time.perf_counter() - began, _peak_mib()]
    if not judged:
        return [*figures, np.nan]
    exact = posterior(problem, _TIGHT, hessian="full").variance(problem.control).x.array
    return [*figures, problem.comm.allreduce(np.abs(variance / exact - 1).max(), MPI.MAX)]


def draw(path: str) -> None:
    """Draw one truth, the optimum, a sample of the posterior and its standard deviation. For one rank."""
    problem = with_truth(_TRUTH_CELLS, 0)
    m, truth = problem.control, draw_truth(np.random.default_rng(0))
    if not (result := solve(problem)).success:
        raise SystemExit(result.message)
    post, nodes = posterior(problem), m.function_space.tabulate_dof_coordinates()[:, :2]
    fields = {"The truth": truth(nodes), "The optimum": m.x.array.copy()}
    for _ in post.samples(1):
        fields["A sample"] = m.x.array.copy()
    scale = {"vmin": min(map(min, fields.values())), "vmax": max(map(max, fields.values()))}
    fields["Standard deviation, wells"] = np.sqrt(post.variance(m).x.array)
    figure = Figure(figsize=(14, 3.1), layout="constrained")
    for axes, (title, values), style in zip(
        figure.subplots(1, 4), fields.items(), [scale] * 3 + [{"cmap": "magma"}], strict=True
    ):
        figure.colorbar(axes.tripcolor(*nodes.T, m.function_space.dofmap.list, values, shading="gouraud", **style))
        axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
    axes.plot(*np.asarray(problem.observations[0].points).T[:2], "c.", markersize=3)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", type=int, default=[64, 256])
    parser.add_argument("--truths", type=int, default=5)
    parser.add_argument("--judged", type=int, default=64, help="the finest mesh whose variance is checked")
    parser.add_argument("--picture", metavar="FILE", help="draw the first truth and its posterior instead")
    values = parser.parse_args()
    if values.picture:
        draw(values.picture)
        return

    def show(*entries: object) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print("|", " | ".join(map(str, entries)), "|", flush=True)

    show("Cells", "State solves", "Time", "Hessian products", "Time over the solve's", "Error", "Peak memory")
    show(*["---"] * 7)
    for cells in sorted(values.cells):
        rows = np.array([one_truth(cells, seed, judged=cells <= values.judged) for seed in range(values.truths)])
        solves, seconds, memory, products, more_seconds, more_memory, errors = rows.T
        show(
            f"{cells}²",
            f"{solves.mean():.0f} ({solves.min():.0f} to {solves.max():.0f})",
            f"{seconds.mean():.1f} s",
            f"{products.mean():.0f} ({products.min():.0f} to {products.max():.0f})",
            f"{more_seconds.sum() / seconds.sum():.2f}",
            f"{errors.max():.2%}" if cells <= values.judged else "–",
            f"{more_memory[0]:.0f} MiB, {more_memory[0] / memory[0]:.2f} of the solve's",
        )


if __name__ == "__main__":
    main()
