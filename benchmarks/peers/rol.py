"""ROL's composite-step SQP method, with exact Hessians.

ROL sees scaled variables and constraints, whose Euclidean norms are weighted L² norms.
"""

from typing import Self

import numpy as np
import pyrol
from pyrol.pyrol.std import vector_double_t

from benchmarks.cases import Case
from benchmarks.peers.common import Model, Solve, refuse_bounds
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES

SETTINGS = (
    "Composite-step SQP with our assembly and exact Hessians, in lumped L² inner products. Augmented systems by "
    "CG with the state eliminated by our state solver; the state's weight and the CG tolerance tuned for each problem."
)

# The state's weight in the norm, and the tangential CG tolerance. A small weight leaves the augmented systems
# one CG iteration, but puts the whole normal step into the state, which derails Burgers.
TUNED = {
    "burgers-wave": (10, 1e-3),
    "poisson-boltzmann": (1e-4, 1e-2),
    "stokes": (1e-4, 1e-4),
    "allen-cahn": (1e-2, 1e-3),
}
_UNTUNED = 1e-4, 1e-3

# ROL's penalty starts at 1 and never falls. Unscaled, it rejects most steps on the nonlinear problems.
_CONSTRAINT_SCALE = 1e-2
_RESIDUAL_TOLERANCE = 1e-6  # in L²; the error that it leaves in the state is far smaller
_MULTIGRID_TOLERANCE = 1e-5


class _Vector(pyrol.Vector):
    """PyROL's own NumPy vector makes copies in `axpy` and `set`."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__()
        self.array = array

    def clone(self) -> "_Vector":
        return _Vector(np.zeros(self.array.size))

    def dimension(self) -> int:
        return self.array.size

    def zero(self) -> None:
        self.array[:] = 0

    def set(self, other: Self) -> None:
        self.array[:] = other.array

    def plus(self, other: Self) -> None:
        self.array += other.array

    def axpy(self, factor: float, other: Self) -> None:
        self.array += factor * other.array

    def scale(self, factor: float) -> None:
        self.array *= factor

    def dot(self, other: Self) -> float:
        return self.array @ other.array

    def norm(self) -> float:
        return float(np.linalg.norm(self.array))


class _Objective(pyrol.Objective):
    def __init__(self, model: Model, scale: np.ndarray) -> None:
        super().__init__()
        self.model, self.scale = model, scale

    def value(self, x: _Vector, _: float) -> float:
        return self.model.objective(self.scale * x.array)

    def gradient(self, out: _Vector, x: _Vector, _: float) -> None:
        out.array[:] = self.scale * self.model.derivatives(self.scale * x.array).gradient.array_r

    def hessVec(self, out: _Vector, *_: object) -> None:
        """The method only uses the sum of the two Hessians, which the constraint applies in one product."""
        out.zero()


class _Constraint(pyrol.Constraint):
    def __init__(self, model: Model, scale: np.ndarray, row_scale: np.ndarray) -> None:
        super().__init__()
        self.model, self.scale, self.row_scale = model, scale, row_scale
        self._s, self._image = model.workspace.vectors(VARIABLES, 2)
        self._b, self._solution = model.workspace.vectors(CONSTRAINTS, 2)
        self._p = model.workspace.vector(CONTROLS)
        self._hessian_at: tuple[np.ndarray, np.ndarray] | None = None

    def value(self, out: _Vector, x: _Vector, _: float) -> None:
        out.array[:] = self.row_scale * self.model.constraints(self.scale * x.array)

    def applyJacobian(self, out: _Vector, s: _Vector, x: _Vector, _: float) -> None:
        self._s.array[:] = self.scale * s.array
        self.model.derivatives(self.scale * x.array).jacobian(self._s, self._b)
        out.array[:] = self.row_scale * self._b.array_r

    def applyAdjointJacobian(self, out: _Vector, y: _Vector, x: _Vector, _: float) -> None:
        self._b.array[:] = self.row_scale * y.array
        self.model.derivatives(self.scale * x.array).adjoint(self._b, self._image)
        out.array[:] = self.scale * self._image.array_r

    def applyAdjointHessian(self, out: _Vector, y: _Vector, s: _Vector, x: _Vector, _: float) -> None:
        derivatives = self.model.derivatives(self.scale * x.array)
        if self._hessian_at is None or not all(map(np.array_equal, self._hessian_at, (x.array, y.array))):
            self._b.array[:] = -self.row_scale * y.array
            derivatives.set_multiplier(self._b)
            self._hessian_at = x.array.copy(), y.array.copy()
        self._s.array[:] = self.scale * s.array
        derivatives.hessian(self._s, self._image)
        out.array[:] = self.scale * self._image.array_r

    def solveAugmentedSystem(
        self, step: _Vector, multiplier: _Vector, top: _Vector, bottom: _Vector, x: _Vector, tolerance: float
    ) -> vector_double_t:
        """Solve s + Jᵀy = top, J s = bottom by CG on the control, with s_u and y eliminated.

        This has the spectrum of J Jᵀ preconditioned by J_u J_uᵀ, but never squares J_u's condition number.
        """
        model, point = self.model, self.scale * x.array
        derivatives, solver = model.derivatives(point), model.state_solver(point)
        state_scale, control_scale = np.split(self.scale, [model.split])

        def forward() -> np.ndarray:
            solver.solve(self._b, self._solution)
            return self._solution.array_r / state_scale

        def adjoint(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return y = J_u⁻ᵀb and J_zᵀy."""
            self._b.array[:] = b / state_scale
            solver.solve_transpose(self._b, self._solution)
            derivatives.control_adjoint(self._solution, self._p)
            return self._solution.array_r / self.row_scale, control_scale * self._p.array_r

        step.zero()
        u, z = np.split(step.array, [model.split])
        if bottom.array.any():
            self._b.array[:] = bottom.array / self.row_scale
            u[:] = forward()
        y, image = adjoint(top.array[: model.split] - u)
        p = r = top.array[model.split :] - image
        square = r @ r
        target = tolerance**2 * square
        while square > target:
            self._p.array[:] = -control_scale * p
            derivatives.control_jacobian(self._p, self._b)
            response = forward()
            change, image = adjoint(response)
            length = square / (p @ p + response @ response)
            u += length * response
            z += length * p
            y -= length * change
            r = r - length * (p - image)
            square, previous = r @ r, square
            p = r + square / previous * p
        multiplier.array[:] = y
        return vector_double_t()  # the residual history, which is only printed


def _parameters(values: dict[str, object]) -> pyrol.ParameterList:
    parameters = pyrol.ParameterList()
    for name, value in values.items():
        parameters[name] = _parameters(value) if isinstance(value, dict) else value
    return parameters


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    refuse_bounds(problem)
    state_weight, tangential_tolerance = TUNED.get(case.problem, _UNTUNED)
    step = {
        "Optimality System Solver": {"Nominal Relative Tolerance": 1e-2, "Fix Tolerance": True},
        "Tangential Subproblem Solver": {"Iteration Limit": 200, "Relative Tolerance": tangential_tolerance},
    }
    test = {"Gradient Tolerance": gradient_tolerance, "Constraint Tolerance": _CONSTRAINT_SCALE * _RESIDUAL_TOLERANCE}
    parameters = _parameters({"Step": {"Type": "Composite Step", "Composite Step": step}, "Status Test": test})

    def run() -> tuple[int, str]:
        model = Model(problem)
        model.solvers.tolerance = _MULTIGRID_TOLERANCE
        scale = 1 / np.sqrt(model.structure.weights)
        row_scale = _CONSTRAINT_SCALE * scale[: model.split]
        scale[: model.split] /= np.sqrt(state_weight)
        x, y = _Vector(model.structure.start / scale), _Vector(np.zeros(model.split))
        objective, constraint = _Objective(model, scale), _Constraint(model, scale, row_scale)
        statement = pyrol.Problem(objective, x)
        statement.addConstraint("PDE", constraint, y)
        solver = pyrol.Solver(statement, parameters)
        solver.solve()
        problem.store(scale * x.array)
        state = solver.getAlgorithmState()
        return state.iter, pyrol.unsupported.EExitStatusToString(state.statusFlag).lower()

    return run
