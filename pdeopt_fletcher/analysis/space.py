"""The derivatives of a problem in its controls alone, at one point, on NumPy arrays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.analysis.solved import require_solution
from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, VARIABLES, Counts, Structure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.base import ProblemBase, Solution
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.linalg.moments import Operator
from pdeopt_fletcher.optimize.steps.reduced_model import ReducedModel, stored_directions
from pdeopt_fletcher.optimize.updates.feedback import FeedbackUpdate
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import create_points
from pdeopt_fletcher.run.session import Session
from pdeopt_fletcher.subproblem.steihaug import Exit, Steihaug

_ETA = 1e-10  # which leaves 1e-12 to iterative solves
_NO_RADIUS = 1e100
_MOST_PRODUCTS = 5000
_ACCEPTABLE = 1e-6  # residual of a CG run that has used them up

NOT_DEFINITE = (
    "the Hessian is not positive definite, so the data and the prior do not fix the controls here. "
    "Add a prior or a regulariser, leave out a control that the data cannot tell from another, or use the "
    "Gauss–Newton Hessian"
)


def exact_options(solved: Options | None = None) -> Options:
    """Return the options for exact derivatives, with the linear solvers that a solve has used."""
    solved = solved or Options()
    kept = {name: getattr(solved, name) for name in ("state_solver", "operators", "petsc_options", "feedback")}
    return Options(metric="state", eta=_ETA, **kept).completed(has_state=True)


def _never() -> bool:
    return False


class ReducedSpace:
    """Z, Zᵀ and H, with no regard for bounds and linear constraints. Its methods are collective, and take local arrays.

    Attributes:
        point: Where they are taken.
        model: Has R.
        feedback: Solves the PDE, and may close the loop. ζ is the step of the controls only while that is open.
    """

    def __init__(
        self,
        workspace: Workspace,
        problem: ProblemBase,
        structure: Structure,
        options: Options,
        feedback: str,
        counts: Counts,
    ) -> None:
        self.workspace, self.comm, self.problem, self.structure = workspace, workspace.comm, problem, structure
        self.split, self.counts, self._borrow = structure.constraints, counts, workspace.borrow
        free = replace(structure, lower=None, upper=None, linear_rows=None, linear_values=None)
        (self.point,) = create_points(workspace, problem, free, options, self.counts, copies=1)
        self.point.x.array[:] = structure.start
        # With one side alone, R can be restricted to the free controls, and there is still no box.
        self.model = ReducedModel(workspace, replace(free, lower=structure.lower), _never)
        self.feedback = FeedbackUpdate(workspace, _never, self.model, feedback)

    def hold(self, limits: np.ndarray, bounds: np.ndarray | float = 0.0, stiffness: np.ndarray | None = None) -> None:
        """Take the derivatives of f − λᵀh − νᵀx from now on, with a further diagonal in H."""
        point = self.point

        def follow() -> None:
            point.derivatives.gradient.array[:] -= bounds
            if self.structure.limits:
                point.derivatives.gradient.array[:] -= limits @ point.state_derivatives.limit_gradients
                point.state_derivatives.weigh_limits(limits)
            point.loop.added = stiffness

        point.add_inequalities = follow

    def differentiate(self) -> np.ndarray:
        """Find the multipliers of a linearized point, and return the reduced gradient."""
        self.point.guess_multipliers(None)
        self.point.solve_least_norm()
        self.point.differentiate()
        return self.point.g_zero.array_r[self.split :].copy()

    def _through(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], values: np.ndarray, *spaces: str) -> np.ndarray:
        with self._borrow(*spaces) as (given, out):
            given.array[:] = values
            apply(given, out)
            return out.array_r.copy()

    def lift(self, p: np.ndarray) -> np.ndarray:
        """Return Z p."""
        return self._through(lambda a, b: self.model.null_space.lift(self.point, a, b), p, CONTROLS, VARIABLES)

    def reduce(self, g: np.ndarray) -> np.ndarray:
        """Return Zᵀg."""
        if not (self.point.loop.closed or sums(self.comm, np.count_nonzero(g[: self.split]))[0]):
            return g[self.split :].copy()
        return self._through(lambda a, b: self.model.null_space.reduce(self.point, a, b), g, VARIABLES, CONTROLS)

    def curved(self, s: np.ndarray) -> np.ndarray:
        """Return H s, without the further diagonal."""
        self.point.require_hessian()
        return self._through(self.point.derivatives.hessian, s, VARIABLES, VARIABLES)

    def hessian(self, p: np.ndarray, *, gauss_newton: bool = False) -> np.ndarray:
        """Return ZᵀHZ p."""

        def apply(given: PETSc.Vec, out: PETSc.Vec) -> None:
            self.model.null_space.hessian(self.point, given, out, gauss_newton=gauss_newton)

        self.point.require_hessian()
        return self._through(apply, p, CONTROLS, CONTROLS)

    def restore(self, c: np.ndarray) -> np.ndarray:
        """Return an s with J s = c."""
        solution = self._through(self.point.state_solver.solve, c, CONSTRAINTS, CONSTRAINTS)
        return self._through(self.point.loop.spread, solution, CONSTRAINTS, VARIABLES)

    def regularizer(self, free: np.ndarray) -> Operator:
        """Return about the inverse of R on some controls."""
        self.model.measure(self.point)
        if sums(self.comm, np.count_nonzero(~free))[0]:
            self.model.region.restrict(free)
        return lambda r: free * self._through(self.model.region.precondition, free * r, CONTROLS, CONTROLS)

    def solve(
        self,
        hessian: Operator,
        right: np.ndarray,
        inverse: Operator,
        reduction: float,
        rows: NullSpaceProjector | None = None,
    ) -> np.ndarray:
        """Solve with a Hessian by one run of CG, on the null space of some rows. `inverse` is its preconditioner."""

        def product(p: PETSc.Vec, out: PETSc.Vec) -> None:
            out.array[:] = hessian(p.array_r)

        with Workspace(self.comm) as workspace:
            workspace.define(CONTROLS, right.size)
            cg = Steihaug(
                workspace, _Geometry(workspace, inverse, rows), _never, memory=stored_directions(workspace), wary=True
            )
            step, gradient = workspace.vectors(CONTROLS, 2)
            gradient.array[:] = -right
            if rows:
                rows.project_gradient(gradient.array)
            first = math.sqrt(abs(sums(self.comm, gradient.array_r @ inverse(gradient.array_r))[0]))
            ending = cg.run(
                product,
                step,
                gradient,
                None,
                radius=_NO_RADIUS,
                target=reduction * first,
                most=_MOST_PRODUCTS,
                truncate=True,
            )
            if ending in (Exit.NEGATIVE_CURVATURE, Exit.BOUNDARY):
                raise InputError(NOT_DEFINITE)
            if ending is not Exit.CONVERGED and cg.progress > _ACCEPTABLE:
                raise InputError(
                    f"the Hessian is too ill-conditioned for {_MOST_PRODUCTS} steps of CG: strengthen the prior"
                )
            return step.array_r.copy()


class _Geometry:
    """A preconditioner on arrays, as CG wants it. With no radius, the norm of a step does not matter."""

    layout = CONTROLS

    def __init__(self, workspace: Workspace, inverse: Operator, rows: NullSpaceProjector | None) -> None:
        self.comm, self._inverse, self._rows = workspace.comm, inverse, rows

    def multiply(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        s.copy(out)

    def precondition(self, r: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._inverse(r.array_r)
        if self._rows:
            self._rows.project_step(out.array)

    def project_gradient(self, g: np.ndarray) -> None:
        if self._rows:
            self._rows.project_gradient(g)

    def local_square(self, r: np.ndarray, preconditioned: np.ndarray) -> float:
        return r @ preconditioned


@contextmanager
def opened(problem: ProblemBase, name: str, earlier: Solution | None = None) -> Iterator[tuple[Session, Solution]]:
    """Yield a session on a problem that holds its solution, and leave all that the user sees as it was. Collective."""
    solution = require_solution(problem, name, earlier)
    try:
        with problem.preserved(), Session(problem, exact_options(cast(Options, solution.options))) as session:
            yield session, solution
    except EvaluationError as error:
        raise InputError(f"{name} cannot be found: {error}") from None
