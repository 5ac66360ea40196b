"""The linearly constrained Lagrangian method of PETSc's TAO.

TAO sees scaled variables and constraints, whose Euclidean norms are L² norms.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from benchmarks.cases import Case
from benchmarks.judge import TARGET
from benchmarks.peers.common import Model, Solve, refuse_bounds
from pdeopt_fletcher import ControlProblem
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES, Needs
from pdeopt_fletcher.core.workspace import petsc_options
from pdeopt_fletcher.fem.discrete.linearization import BlockLinearization
from pdeopt_fletcher.linalg.state.solver import LinearSolver

SETTINGS = (
    "Our assembly and state solver; variables and constraints scaled by the root of the mass diagonal. L-BFGS "
    "with 50 pairs and scalar scaling; the penalty and the reduced steps per iteration tuned for each problem."
)

OPTIONS: dict[str, object] = {
    "tao_max_it": 200,
    "tao_lcl_rho0": 1e-6,
    "tao_lcl_phase2_niter": 2,
    "mat_lmvm_hist_size": 50,
    "mat_lmvm_scale_type": "scalar",  # the default, diagonal, stalls short of the tolerance
}

TUNED: dict[str, dict[str, object]] = {
    "burgers-wave": {"tao_lcl_rho0": 10, "tao_lcl_phase2_niter": 3},
    "stokes": {"tao_lcl_phase2_niter": 4},
}

_MULTIGRID_TOLERANCE = 1e-4

type Product = Callable[[PETSc.Vec, PETSc.Vec], None]


class _Scaled:
    """The context of a shell matrix, diag(left) A diag(right)."""

    def __init__(self, left: np.ndarray, right: np.ndarray, product: Product, transposed: Product) -> None:
        self._left, self._right, self._product, self._transposed = left, right, product, transposed
        self._row, self._column = (PETSc.Vec().createSeq(side.size) for side in (left, right))

    def matrix(self) -> PETSc.Mat:
        return PETSc.Mat().createPython((self._left.size, self._right.size), self, PETSc.COMM_SELF).setUp()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._column.array[:] = self._right * x.array_r
        self._product(self._column, out)
        out.array[:] *= self._left

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._row.array[:] = self._left * x.array_r
        self._transposed(self._row, out)
        out.array[:] *= self._right


class _Callbacks:
    """LCL keeps returning to the point where it linearised, so that point's derivatives and factors are kept."""

    def __init__(self, model: Model) -> None:
        self.model, self.scale = model, 1 / np.sqrt(model.structure.weights)
        start = model.structure.start
        (spare,) = model.problem.linearizations(model.workspace, model.counts, Needs(), 1)
        # The first is where J_u was last inverted, and the second follows the line searches.
        self._points: list[tuple[np.ndarray, BlockLinearization]] = [
            (start / self.scale, model.derivatives(start)),
            (np.empty(0), spare),
        ]
        self._x = model.workspace.vector(VARIABLES)
        self._b, self._solution, self._y = model.workspace.vectors(CONSTRAINTS, 3)
        self._image = model.workspace.vector(CONTROLS)
        self.current = self._points[0][1]
        self._values: tuple[np.ndarray, float, np.ndarray] = np.empty(0), 0.0, np.empty(0)

    def _derivatives(self, x: PETSc.Vec) -> BlockLinearization:
        for point, derivatives in self._points:
            if np.array_equal(point, x.array_r):
                return derivatives
        derivatives = self._points[1][1]
        self._x.array[:] = self.scale * x.array_r
        derivatives.move_to(self._x)
        self._points[1] = x.array_r.copy(), derivatives
        return derivatives

    def _evaluate(self, x: PETSc.Vec) -> tuple[float, np.ndarray]:
        if not np.array_equal(self._values[0], x.array_r):
            point = self.scale * x.array_r
            self._values = x.array_r.copy(), self.model.objective(point), self.model.constraints(point)
        return self._values[1:]

    def objective(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        gradient.array[:] = self.scale * self._derivatives(x).gradient.array_r
        return self._evaluate(x)[0]

    def constraints(self, _: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.scale[: self.model.split] * self._evaluate(x)[1]

    def linearize(self, _: PETSc.TAO, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        self.current = self._derivatives(x)

    def _solver(self) -> LinearSolver:
        if self.current is not self._points[0][1]:
            self._points.reverse()
        return self.model.solvers.at(self.current)

    def converged(self, x: PETSc.Vec, gradient_tolerance: float) -> bool:
        """Test the reduced gradient and the Newton correction, with the factors that the next iteration needs."""
        self.current, split = self._derivatives(x), self.model.split
        solver, gradient = self._solver(), self.current.gradient.array_r
        # Correcting the previous adjoint keeps the test exact under a loose multigrid tolerance.
        self.current.diagonal.at(0).multTranspose(self._y, self._b)
        self._b.array[:] = gradient[:split] - self._b.array_r
        solver.solve_transpose(self._b, self._solution)
        self._y.axpy(1, self._solution)
        self.current.control_adjoint(self._y, self._image)
        if np.linalg.norm(self.scale[split:] * (gradient[split:] - self._image.array_r)) > gradient_tolerance:
            return False
        self._b.array[:] = self._evaluate(x)[1]
        solver.solve(self._b, self._solution)
        correction = np.linalg.norm(self._solution.array_r / self.scale[:split])
        return bool(correction <= TARGET * np.linalg.norm(x.array_r[:split]))

    def matrices(self) -> list[PETSc.Mat]:
        """Return J_u, its inverse and J_z, which follow `linearize`."""
        state, control = np.split(self.scale, [self.model.split])
        shells = (
            _Scaled(
                state,
                state,
                lambda s, out: self.current.diagonal.at(0).mult(s, out),
                lambda y, out: self.current.diagonal.at(0).multTranspose(y, out),
            ),
            _Scaled(
                1 / state,
                1 / state,
                lambda b, out: self._solver().solve(b, out),
                lambda b, out: self._solver().solve_transpose(b, out),
            ),
            _Scaled(
                state,
                control,
                lambda p, out: self.current.control_jacobian(p, out),
                lambda y, out: self.current.control_adjoint(y, out),
            ),
        )
        return [shell.matrix() for shell in shells]


def prepare(problem: ControlProblem, case: Case, gradient_tolerance: float) -> Solve:
    refuse_bounds(problem)

    def run() -> tuple[int, str]:
        model = Model(problem)
        model.solvers.tolerance = _MULTIGRID_TOLERANCE
        callbacks, x = _Callbacks(model), model.workspace.vector(VARIABLES)
        x.array[:] = model.structure.start / callbacks.scale
        state, inverse, design = callbacks.matrices()
        tao = PETSc.TAO().create(problem.comm)
        tao.setType("lcl")
        tao.setSolution(x)
        tao.setObjectiveGradient(callbacks.objective)
        tao.setConstraints(callbacks.constraints, model.workspace.vector(CONSTRAINTS))
        tao.setJacobianState(callbacks.linearize, state, state, inverse)
        tao.setJacobianDesign(callbacks.linearize, design)
        split, size = model.split, x.getSize()
        tao.setStateDesignIS(PETSc.IS().createStride(split, 0, 1), PETSc.IS().createStride(size - split, split, 1))
        tao.setTolerances(gatol=0, grtol=0, gttol=0)
        tested = 0

        # TAO's own test is on the augmented Lagrangian's gradient, which rounding keeps above the tolerance.
        def test(_: PETSc.TAO) -> None:
            nonlocal tested
            if tao.getIterationNumber() == tested:  # between the two phases, where J_u has no factors
                return
            tested = tao.getIterationNumber()
            if callbacks.converged(x, gradient_tolerance):
                tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

        tao.setConvergenceTest(test)
        with petsc_options(OPTIONS | TUNED.get(case.problem, {}), prefix=""):
            tao.setFromOptions()
            tao.solve()
        problem.store(callbacks.scale * x.array_r)
        reason = tao.getConvergedReason()
        return tao.getIterationNumber(), "converged" if reason > 0 else f"reason {reason}"

    return run
