"""dolfinx-adjoint's taped reduced functional, minimised by SciPy's L-BFGS-B."""

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem

from benchmarks.cases import Case, NotApplicable
from benchmarks.peers.common import Solve, control_bounds
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.fem.discrete.weights import mass_diagonal
from pdeopt_fletcher.fem.statement.arguments import listed
from pdeopt_fletcher.linalg.state.factors import factorization_options, prefers_native

_MEMORY = 50
_ROUNDING = 1e-12  # the relative noise in an assembled objective

SETTINGS = (
    f"SciPy's L-BFGS-B with {_MEMORY} pairs, on controls scaled by the root of the mass diagonal. Newton's method "
    "from the previous state; direct solves (Cholesky if symmetric, factorised once if constant), multigrid in 3D."
)

_NONSYMMETRIC, _INDEFINITE = (
    {"burgers-wave", "advection-diffusion", "navier-stokes"},
    {"stokes", "navier-stokes", "allen-cahn"},
)

type Options = dict[str, object]


def _solver_options(problem: ControlProblem, case: Case) -> tuple[Options, Options]:
    """Return PETSc's options for the forward and the adjoint solve."""
    structure = problem.structure()
    state, size = structure.state, structure.constraints
    assert state is not None
    linear: Options
    if state.dimension == 3:
        linear = {"ksp_type": "cg", "ksp_rtol": 1e-9, "pc_type": "gamg", "pc_gamg_threshold": 0.0}
    else:
        native = case.problem not in _INDEFINITE and prefers_native(size, state.dimension, state.constant_jacobian)
        symmetric = case.problem not in _NONSYMMETRIC
        linear = factorization_options(problem.comm, size, state.dimension, symmetric=symmetric, native=native)
    # The last Newton step leaves an error of about its square, which must not show in the objective.
    newton: Options = {"snes_type": "ksponly"} if state.linear_in_state else {"snes_stol": 1e-7, "snes_rtol": 1e-9}
    if state.dimension == 3:
        newton["ksp_rtol"] = 1e-5
    if state.constant_jacobian or state.dimension == 3:
        newton |= {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
        linear["ksp_reuse_preconditioner"] = True
    if state.constant_jacobian:
        newton |= {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    return linear | newton, linear


class _Taped:
    """The problem's forms, on copies of its Functions that the tape can follow."""

    def __init__(self, problem: ControlProblem, forward: Options, adjoint: Options) -> None:
        assert problem.objective is not None
        copies = {}
        for function in sorted(
            {*problem.objective.coefficients(), *listed(problem.residual)[0].coefficients()}, key=ufl.Coefficient.count
        ):
            copies[function] = dolfinx_adjoint.Function(function.function_space)
            copies[function].x.array[:] = function.x.array
        self.state, self.control = copies[problem.state], copies[problem.controls[0]]
        self._objective = ufl.replace(problem.objective, copies)
        self._pde = dolfinx_adjoint.NonlinearProblem(
            ufl.replace(problem.residual, copies),
            self.state,
            bcs=problem.bcs,
            petsc_options=forward,
            adjoint_petsc_options=adjoint,
        )

    def record(self) -> None:
        """Solve and tape at the start."""
        pyadjoint.set_working_tape(pyadjoint.Tape())
        self._pde.solve()
        self._value = dolfinx_adjoint.assemble_scalar(self._objective)
        self._functional = pyadjoint.ReducedFunctional(self._value, pyadjoint.Control(self.control))
        self.at = self.control.x.array.copy()
        self._trial = dolfinx_adjoint.Function(self.control.function_space)

    def value(self, z: np.ndarray) -> float:
        """Replay the tape, unless it is at z already."""
        if not np.allclose(z, self.at, rtol=1e-15, atol=0):
            self._trial.x.array[:] = self.at = z
            self._value = self._functional(self._trial)
        return float(self._value)

    def gradient(self) -> np.ndarray:
        """Return the derivative at the last z."""
        return self._functional.derivative().x.array


class _Finished(Exception):
    """Ends a minimisation from inside its line search, with the status as its message."""


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    if problem.observations:
        raise NotApplicable("takes no sensors")
    bounds = control_bounds(problem)
    forward, adjoint = _solver_options(problem, case)
    control: fem.Function = problem.controls[0]
    # The tape compiles its forms as it meets them, so rehearse with solvers that do nothing.
    idle: Options = {"ksp_type": "preonly", "pc_type": "none"}
    rehearsal = _Taped(problem, idle | {"snes_max_it": 0}, idle)
    rehearsal.record()
    for shift in range(3):
        rehearsal.value(control.x.array + shift)
        rehearsal.gradient()
    del rehearsal
    taped = _Taped(problem, forward, adjoint)
    root = np.sqrt(mass_diagonal(control.function_space))

    def run() -> tuple[int, str]:
        lower, upper = (-np.inf, np.inf) if bounds is None else (bounds[0] * root, bounds[1] * root)
        iterations, least = 0, np.inf

        # SciPy's own tests use the maximum norm, and let a line search flounder in rounding noise.
        def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal least
            value, gradient = taped.value(scaled / root), taped.gradient() / root
            if np.linalg.norm(gradient[np.where(gradient > 0, scaled > lower, scaled < upper)]) <= gradient_tolerance:
                raise _Finished("converged")
            if 0 <= value - least <= _ROUNDING * abs(value):
                raise _Finished("no further decrease")
            least = min(least, value)
            return value, gradient

        def count(_: np.ndarray) -> None:
            nonlocal iterations
            iterations += 1

        taped.record()
        try:
            result = scipy.optimize.minimize(
                evaluate,
                control.x.array * root,
                jac=True,
                method="L-BFGS-B",
                bounds=None if bounds is None else scipy.optimize.Bounds(lower, upper),
                callback=count,
                options={"maxcor": _MEMORY, "ftol": 0, "gtol": 0},
            )
            taped.value(result.x / root)
            status = "no further decrease" if result.success else "line search failed"
        except _Finished as finished:
            iterations, status = iterations + 1, str(finished)
        control.x.array[:] = taped.at
        listed(problem.state)[0].x.array[:] = taped.state.block_variable.saved_output.x.array
        return iterations, status

    return run
