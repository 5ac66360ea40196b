"""dolfinx-adjoint on time steps and experiments: one tape over all stages, minimised by SciPy's L-BFGS-B."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem

from pdeopt_fletcher import Series, TransientProblem
from pdeopt_fletcher.fem.discrete.weights import mass_diagonal
from pdeopt_fletcher.linalg.state.factors import factorization_options

_MEMORY = 50

SETTINGS = (
    f"L-BFGS-B with {_MEMORY} pairs, stopped at its first evaluation within the accuracy. Controls are scaled by the "
    "root of the mass diagonal, and a shared one by the Cholesky factor of its regulariser. Direct solves, Cholesky if "
    "symmetric; a constant matrix is factorised once, and one that the experiments share once for each forward pass."
)


def _solver_options(problem: Any, *, symmetric: bool) -> tuple[dict[str, object], dict[str, object]]:
    """Return PETSc's options for the forward and the adjoint solves."""
    state = problem.structure().state
    linear = factorization_options(problem.comm, state.stages.states, state.dimension, symmetric=symmetric, native=True)
    newton: dict[str, object] = (
        {"snes_type": "ksponly"} if state.linear_in_state else {"snes_stol": 1e-7, "snes_rtol": 1e-9}
    )
    if state.linear_in_state:
        lag = -2 if state.constant_jacobian else state.stages.count
        newton |= {"snes_lag_jacobian": lag, "snes_lag_jacobian_persists": True}
    return linear | newton, linear | {"ksp_reuse_preconditioner": state.constant_jacobian}


def _taped(function: fem.Function) -> Any:
    copy = dolfinx_adjoint.Function(function.function_space)
    copy.x.array[:] = function.x.array
    return copy


class _Tape:
    """The problem's forms, on copies of its Functions that the tape can follow. Steps must be even."""

    def __init__(self, problem: Any, forward: dict[str, object], adjoint: dict[str, object]) -> None:
        pyadjoint.set_working_tape(pyadjoint.Tape())
        transient, control = isinstance(problem, TransientProblem), problem.control
        once = problem.final_objective if transient else problem.shared_objective
        functions = {f for form in (problem.residual, problem.objective, once) if form for f in form.coefficients()}
        copies = {f: _taped(f) for f in sorted(functions, key=ufl.Coefficient.count)}
        series = [control, *problem.data] if isinstance(control, Series) else problem.data
        entries = [[_taped(entry) for entry in each] for each in series]
        self.controls = entries[0] if isinstance(control, Series) else [copies[control]]
        state = copies[problem.state]
        if transient:
            problem.step.value = problem.times[1] - problem.times[0]
            state.x.array[:] = copies[problem.previous].x.array[:] = problem.initial.x.array
        self._pde = dolfinx_adjoint.NonlinearProblem(
            ufl.replace(problem.residual, copies),
            state,
            bcs=problem.bcs,
            petsc_options=forward,
            adjoint_petsc_options=adjoint,
        )
        objective, value = ufl.replace(problem.objective, copies), 0.0
        for n in range(len(problem.states)):
            for each, taped in zip(series, entries, strict=True):
                dolfinx_adjoint.assign(taped[n], copies[each.f])
            self._pde.solve()
            value += dolfinx_adjoint.assemble_scalar(objective)
            if transient:
                dolfinx_adjoint.assign(state, copies[problem.previous])
        if once:
            value += dolfinx_adjoint.assemble_scalar(ufl.replace(once, copies))
        self._functional = pyadjoint.ReducedFunctional(value, list(map(pyadjoint.Control, self.controls)))
        self._trials, self._value = list(map(_taped, self.controls)), float(value)
        self.at = np.concatenate([each.x.array for each in self.controls])

    def value(self, z: np.ndarray) -> float:
        """Replay the tape, unless it is at z already."""
        if not np.array_equal(z, self.at):
            for trial, values in zip(self._trials, np.split(z, len(self._trials)), strict=True):
                trial.x.array[:] = values
            self.at, self._value = z, float(self._functional(self._trials))
        return self._value

    def gradient(self) -> np.ndarray:
        """Return the derivative at the last z."""
        return np.concatenate([each.x.array for each in self._functional.derivative()])


def _scaling(problem: Any) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]]:
    """Return the map from L-BFGS-B's variables to a change of the controls, and its transpose."""
    control = problem.control
    if isinstance(control, Series):
        root = np.sqrt(np.kron(np.diff(problem.times), mass_diagonal(control.f.function_space)))
        return (lambda v: v / root), (lambda g: g / root)
    second = ufl.derivative(ufl.derivative(problem.shared_objective, control), control)
    block = fem.assemble_matrix(fem.form(second)).to_dense()
    factor = scipy.linalg.cholesky(block / block.sum())
    return (
        lambda v: scipy.linalg.solve_triangular(factor, v, check_finite=False),
        lambda g: scipy.linalg.solve_triangular(factor, g, trans="T", check_finite=False),
    )


class _Finished(Exception):
    """Ends a minimisation from inside its line search."""


def prepare(problem: Any, *, symmetric: bool) -> Callable[[float, float], tuple[float, int]]:
    """Compile all forms, and return the timed part.

    That takes an objective to reach and a limit on the CPU time, and returns the least objective and the evaluations.
    """
    options, (forth, back) = _solver_options(problem, symmetric=symmetric), _scaling(problem)
    rehearsal = _Tape(problem, *options)
    rehearsal.gradient()
    rehearsal.value(rehearsal.at + 1e-3)
    rehearsal.gradient()

    def run(goal: float, limit: float) -> tuple[float, int]:
        deadline, tape, values = time.process_time() + limit, _Tape(problem, *options), []
        start = tape.at

        def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            values.append(tape.value(start + forth(scaled)))
            if values[-1] <= goal or time.process_time() > deadline:
                raise _Finished
            return values[-1], back(tape.gradient())

        with suppress(_Finished):
            settings = {"maxcor": _MEMORY, "ftol": 0, "gtol": 0}
            scipy.optimize.minimize(evaluate, np.zeros(start.size), jac=True, method="L-BFGS-B", options=settings)
        return min(values), len(values)

    return run
