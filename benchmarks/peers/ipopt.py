"""Ipopt, with sparse exact derivatives."""

import cyipopt
import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from benchmarks.cases import Case
from benchmarks.peers.common import Model, Solve
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.model import CONSTRAINTS
from pdeopt_fletcher.fem.discrete.layout import Group

SETTINGS = (
    "cyipopt with our assembly; exact sparse Jacobian and Hessian, constant ones declared; f and c divided by the "
    "mean mass; the adaptive barrier update. MUMPS with the best of the AMD, AMF and QAMD orderings for each "
    "problem: the wheel has neither METIS nor PORD."
)

OPTIONS: dict[str, object] = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "user-scaling",
    "tol": 1e-6,  # leaves the decision to the two tolerances that `prepare` sets
    "acceptable_iter": 0,
    "mu_strategy": "adaptive",
    "mu_min": 1e-20,
    "bound_relax_factor": 0.0,
    "mumps_pivot_order": 2,  # AMF
    "fast_step_computation": "yes",  # no iterative refinement
    "constr_mult_init_max": 0.0,  # spares the factorisation for a first multiplier
}

TUNED: dict[str, dict[str, object]] = {
    "poisson-boltzmann": {"constr_mult_init_max": 1e3},  # here that multiplier saves two iterations
    # Refinement costs nothing beside these factors, and MUMPS cannot allocate ten times their size.
    "semilinear-3d": {"fast_step_computation": "no", "mumps_mem_percent": 20},
    "stokes": {"mumps_pivot_order": 6, "fast_step_computation": "no"},  # QAMD; one refined step is enough
}

_NEAR_BOUND = 1e-6

type Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


def _triplets(matrix: PETSc.Mat, first_row: int, first_column: int) -> Triplets:
    offsets, columns, values = matrix.getValuesCSR()
    return first_row + np.repeat(np.arange(offsets.size - 1), np.diff(offsets)), first_column + columns, values


def _sensor_hessians(problem: ControlProblem) -> list[Triplets]:
    """Return Bᵀ w B for each set of sensors, which our solver only ever applies."""
    blocks = []
    for misfit in problem.discretization.misfits:
        readings = misfit.parts[Group.STATES]
        hessian = (readings.T @ sparse.diags_array(misfit.weights) @ readings).tocoo()
        blocks.append((hessian.row, hessian.col, hessian.data))
    return blocks


class _Callbacks:
    def __init__(self, model: Model) -> None:
        self.model, self.iterations = model, 0
        self.objective, self.constraints = model.objective, model.constraints
        self._y = model.workspace.vector(CONSTRAINTS)
        start, self._sensors = model.structure.start, _sensor_hessians(model.problem)
        self._jacobian_pattern = model.derivatives(start).jacobian_entries()[:2]
        rows, columns, _ = self._hessian_entries(start, np.ones(model.split))
        self._kept = rows <= columns
        self._hessian_pattern = columns[self._kept], rows[self._kept]  # Ipopt adds up repeated entries

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.model.derivatives(x).gradient.array_r.copy()

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return self._jacobian_pattern

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        derivatives = self.model.derivatives(x)
        blocks = (each.at(0) for each in (derivatives.diagonal, derivatives.acting) if each)
        return np.concatenate([matrix.getValuesCSR()[2] for matrix in blocks])

    def _hessian_entries(self, x: np.ndarray, y: np.ndarray) -> Triplets:
        derivatives, split = self.model.derivatives(x), self.model.split
        self._y.array[:] = y
        derivatives.set_multiplier(self._y)
        blocks = [*self._sensors]
        for each in derivatives.hessian_blocks():
            first_row, first_column = (
                split * (port.group is not Group.STATES) for port in (each.block.rows, each.block.columns)
            )
            blocks.append(_triplets(each.at(0), first_row, first_column))
        rows, columns, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return rows, columns, values

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return self._hessian_pattern

    def hessian(self, x: np.ndarray, y: np.ndarray, factor: float) -> np.ndarray:
        factor = factor or 1e-30  # zero in the restoration phase
        return factor * self._hessian_entries(x, -y / factor)[2][self._kept]

    def intermediate(self, _: int, iteration: int, *__: float) -> None:
        self.iterations = iteration


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    def run() -> tuple[int, str]:
        model = Model(problem)
        structure, callbacks = model.structure, _Callbacks(model)
        n, m, mass = structure.start.size, model.split, float(structure.weights.mean())
        solver = cyipopt.Problem(
            n, m, callbacks, lb=structure.lower, ub=structure.upper, cl=np.zeros(m), cu=np.zeros(m)
        )
        options: dict[str, object] = {
            # Both are unscaled. The first bounds the gradient's maximum, which is some ten times its L² norm.
            "dual_inf_tol": 10 * gradient_tolerance * mass,
            # The barrier's pull must be as small on every unknown that is not next to its bound.
            "compl_inf_tol": 10 * gradient_tolerance * mass * _NEAR_BOUND,
            "jac_c_constant": "yes" if structure.linear else "no",
            "hessian_constant": "yes" if structure.quadratic else "no",
        }
        for name, value in (OPTIONS | options | TUNED.get(case.problem, {})).items():
            solver.add_option(name, value)
        solver.set_problem_scaling(1 / mass, np.ones(n), np.full(m, 1 / mass))
        x, info = solver.solve(structure.start)
        problem.store(x)
        return callbacks.iterations, "converged" if info["status"] == 0 else f"status {info['status']}"

    return run
