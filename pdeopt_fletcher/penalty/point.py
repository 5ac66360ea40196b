"""Fletcher's penalty at one point: its value, its multipliers and its gradient.

With N = J D Jᵀ + δ²I and any guess ȳ of the multipliers, ḡ = g − Jᵀȳ:

    w = −N⁻¹c,   v = −D Jᵀw,   y = ȳ + N⁻¹(J D ḡ − δ²ȳ) + σw,   g_σ = g − Jᵀy
    φ  = f − cᵀȳ − ḡᵀv − δ²wᵀȳ − σ cᵀw + ½ρ‖c‖²,   where −cᵀw = ‖v‖² + δ²‖w‖²
    ∇φ = g_σ − H v − σ Jᵀw + T(w) D g_σ + ρ Jᵀc

So φ needs the least-norm solve alone, and a change of σ needs no solve. As the solves only correct
a guess, a relative error η in them fades together with c and ḡ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, cast

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import (
    CONSTRAINTS,
    VARIABLES,
    Linearization,
    Problem,
    StateLinearization,
    Structure,
)
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace, dots
from pdeopt_fletcher.linalg.augmented.krylov import AugmentedSolver
from pdeopt_fletcher.linalg.feedback.loop import Loop, Loops
from pdeopt_fletcher.linalg.metric import InverseMetric, Metric
from pdeopt_fletcher.linalg.state.solver import LinearSolver

ROUND_OFF = 1e-14  # a relative error that some tens of operations leave in double precision


@dataclass
class Penalty:
    """The parameters of φ and what all its points share.

    Attributes:
        guess: Where ȳ comes from: the adjoint equation Kᵀȳ = g_u − Fᵀg_z, the previous point, or nowhere.
        negligible: A relative state error below which c counts as zero, and v is not solved for.
        split: Whether the points serve the split step, which seldom needs all of ∇φ. Then H is taken
            at y₀, the y of σ = 0; ȳ stands in for y₀ until `refine`; and the gradient leaves out the `bend`.
    """

    problem: Problem
    structure: Structure
    metric: Metric
    loops: Loops | None
    guess: Literal["adjoint", "previous", "zero"]
    sigma: float = 0.0
    rho: float = 0.0
    delta: float = 0.0
    eta: float = 1e-12
    negligible: float = 0.0
    split: bool = False


class PenaltyPoint:
    """Owns everything computed at one x. Its methods are collective and may raise `EvaluationError`.

    Attributes:
        state_error: The norm of the Newton correction K⁻¹c, if the guess is the adjoint.
        control_error: That of its feedback F K⁻¹c.
        on_constraints: Whether c counts as zero.
        exact: Whether the Newton correction and the adjoint come from exact solves.
        refined: Whether y comes from the least-squares solve.
        v_squared: ‖v‖².
        v_curvature: vᵀH v.
        g_zero: g − Jᵀy₀.
        violation: −cᵀw, the factor of σ in φ.
        intercept: The rest of φ.
        add_inequalities: Changes the derivatives to those of a Lagrangian f − λᵀa,
            whenever they have moved. φ leaves out −λᵀa.
    """

    def __init__(
        self,
        workspace: Workspace,
        penalty: Penalty,
        derivatives: Linearization,
        loop: Loop | None,
        metric: InverseMetric,
        augmented: AugmentedSolver,
    ) -> None:
        self._loop, self.metric = loop, metric
        self.add_inequalities: Callable[[], None] | None = None
        self.penalty, self.derivatives, self.augmented = penalty, derivatives, augmented
        self._workspace, self._comm, self._borrow = workspace, workspace.comm, workspace.borrow
        self.x, self.v, self.gradient, self.g_guess, self.adjoint_w = workspace.vectors(VARIABLES, 5)
        self.c, self.newton, self.w, self.y_guess, self.y = workspace.vectors(CONSTRAINTS, 5)
        self.y_zero, self.g_zero = self.y_guess, self.g_guess
        self.objective = self.c_norm = self.size = self.state_size = self.state_error = math.nan
        self.intercept = self.violation = self.v_squared = self.magnitude = self._guess_norm = self._newton_eta = (
            math.nan
        )
        self.control_size = self.control_error = self._first_order_error = self.v_curvature = math.nan
        self.on_constraints = self.exact = self.refined = self._has_multipliers = self._has_hessian = False

    @cached_property
    def g_sigma(self) -> PETSc.Vec:
        """g_σ, which only points for the full step keep."""
        return self._workspace.vector(VARIABLES)

    @cached_property
    def scaled_g(self) -> PETSc.Vec:
        """D g_σ, likewise."""
        return self._workspace.vector(VARIABLES)

    @cached_property
    def _refinements(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._workspace.vector(CONSTRAINTS), self._workspace.vector(VARIABLES)

    @property
    def state_derivatives(self) -> StateLinearization:
        """The derivatives, for a problem that has a state."""
        return cast(StateLinearization, self.derivatives)

    @property
    def loop(self) -> Loop:
        """The loop, for a problem that has a state."""
        assert self._loop is not None
        return self._loop

    @property
    def state_solver(self) -> LinearSolver:
        """A solver for this point's K."""
        return self.loop.solver

    @property
    def value(self) -> float:
        """φ, for the present σ."""
        return self.intercept + self.penalty.sigma * self.violation

    @property
    def value_error(self) -> float:
        """An estimate of the error that inexact solves leave in φ."""
        v_norm, eta = math.sqrt(self.violation), self.penalty.eta
        return eta * v_norm * (self._guess_norm + eta * self.penalty.sigma * v_norm)

    def evaluate(self, previous: "PenaltyPoint | None" = None, *, c_known: bool = False) -> None:
        """Evaluate φ at x. The previous point, if any, supplies the guess."""
        self.linearize(c_known=c_known)
        self.guess_multipliers(previous)
        self.solve_least_norm()

    def evaluate_functions(self, *, c_known: bool = False) -> None:
        """Evaluate f and c."""
        problem = self.penalty.problem
        self.objective = problem.objective_at(self.x)
        if not math.isfinite(self.objective):
            raise EvaluationError(f"{problem.objective_name} is not finite")
        if not c_known:
            problem.constraints_at(self.x, self.c)
        self.c_norm = self.c.norm()
        if not math.isfinite(self.c_norm):
            raise EvaluationError(f"{problem.constraint_name} is not finite")

    def linearize(self, *, c_known: bool = False) -> None:
        """Evaluate f, c and their first derivatives."""
        structure = self.penalty.structure
        self.evaluate_functions(c_known=c_known)
        self.derivatives.move_to(self.x)
        if self._loop:
            self._loop.move()
        if self.add_inequalities:
            self.add_inequalities()
        x, g, m = self.x.array_r, self.derivatives.gradient.array_r, structure.constraints
        squares = structure.weights * x * x
        size, state_size, control_size, sensitivity, g_squared = sums(
            self._comm, squares.sum(), squares[:m].sum(), squares[m:].sum(), np.abs(g) @ np.abs(x), g @ g
        )
        if not math.isfinite(g_squared):
            raise EvaluationError("the objective's gradient is not finite")
        self.size, self.state_size, self.control_size = map(math.sqrt, (size, state_size, control_size))
        self.magnitude = abs(self.objective) + sensitivity  # round-off in φ is relative to this

    def guess_multipliers(self, previous: "PenaltyPoint | None") -> None:
        """Set ȳ and ḡ, and measure the state error on the way."""
        penalty = self.penalty
        if penalty.guess == "adjoint":
            self.exact = not self.state_solver.iterative  # it may turn to new factors in any later solve
            self.state_error = self.newton_correction(self.c, self.newton, penalty.eta / 10) if self.c_norm else 0.0
            self._measure_correction()
            self._newton_eta = penalty.eta
        warm = not self.exact if penalty.guess == "adjoint" else penalty.guess == "previous"
        if previous is not None and warm:
            (previous.y_guess if penalty.guess == "adjoint" else previous.y_zero).copy(self.y_guess)
            self._update_guess_residual()
        else:
            self.y_guess.zeroEntries()
            self.derivatives.gradient.copy(self.g_guess)
        if penalty.guess == "adjoint":
            with self._borrow(CONSTRAINTS, CONSTRAINTS) as (right, correction):
                right.array[:] = self.loop.transform_gradient(self.g_guess.array_r)
                self.state_solver.solve_transpose(right, correction)
                self.y_guess.axpy(1, correction)
            self._update_guess_residual()

    def _measure_correction(self) -> None:
        """Find what the Newton correction would do to the controls, and to f."""
        m = self.penalty.structure.constraints
        if not self.c_norm:
            self.newton.zeroEntries()
        weights, g = self.penalty.structure.weights[m:], self.derivatives.gradient.array_r
        with self._borrow(VARIABLES) as (move,):
            self.loop.spread(self.newton, move)
            square, self._first_order_error = sums(
                self._comm, weights @ move.array_r[m:] ** 2, np.abs(g) @ np.abs(move.array_r)
            )
        self.control_error = math.sqrt(square)

    def _update_guess_residual(self) -> None:
        self.derivatives.adjoint(self.y_guess, self.g_guess)
        self.g_guess.aypx(-1, self.derivatives.gradient)

    def newton_correction(self, c: PETSc.Vec, out: PETSc.Vec, tolerance: float) -> float:
        """Set out = K⁻¹c and return its norm. The tolerance is that of an iterative solve."""
        solver = self.state_solver
        solver.tolerance = max(tolerance, 1e-13)
        solver.solve(c, out)
        weights = self.penalty.structure.weights[: out.getLocalSize()]
        return math.sqrt(sums(self._comm, weights @ out.array_r**2)[0])

    def solve_least_norm(self) -> None:
        """Find w, v and φ for the present δ and η."""
        penalty = self.penalty
        self._has_multipliers = False
        self.refined = not penalty.split
        self.augmented.set_up(penalty.delta)
        small = penalty.guess == "adjoint" and self._is_negligible()
        self.on_constraints = self.c_norm == 0 or (small and penalty.delta == 0)
        if self.on_constraints:
            self.w.zeroEntries()
            self.adjoint_w.zeroEntries()
        else:
            if penalty.guess == "adjoint" and (penalty.eta >= self._newton_eta or self.exact):
                self.augmented.offer(self.newton)
            self.augmented.solve(None, self.c, penalty.eta, self.w, self.adjoint_w)
        self.metric.apply(self.adjoint_w, self.v)
        self.v.scale(-1)
        with self._borrow(VARIABLES) as (scaled,):
            self.metric.apply(self.g_guess, scaled)
            c_y, g_v, w_y, c_w, v_v, g_g = dots(
                self._comm,
                (self.c, self.y_guess),
                (self.g_guess, self.v),
                (self.w, self.y_guess),
                (self.c, self.w),
                (self.v, self.adjoint_w),
                (self.g_guess, scaled),
            )
        self.violation, self.v_squared, self._guess_norm = abs(c_w), abs(v_v), math.sqrt(abs(g_g))
        self.intercept = self.objective - c_y - g_v - penalty.delta**2 * w_y
        self.intercept += 0.5 * penalty.rho * self.c_norm * self.c_norm
        if not math.isfinite(self.value):
            raise EvaluationError("the penalty overflows")

    def _is_negligible(self) -> bool:
        negligible = self.penalty.negligible
        return (
            self.state_error <= negligible * self.state_size
            and self.control_error <= 10 * negligible * self.control_size
            and self._first_order_error <= 10 * negligible * abs(self.objective)
            # Feedback hides how far a nearly singular J_u would carry the state from here, for the same controls.
            and (not (self.loop.closed and self.exact) or self.at_round_off())
        )

    def at_round_off(self) -> bool:
        """Tell whether c is no more than the round-off in its terms."""
        states = self.x.array_r[: self.penalty.structure.constraints]
        return self.state_solver.backward_error(self.c, states) <= ROUND_OFF

    def differentiate(self) -> None:
        """Find y and ∇φ for the present σ."""
        penalty = self.penalty
        if not self._has_multipliers:
            self._solve_least_squares()
        elif self.on_constraints:
            return  # nothing depends on σ
        self.y.waxpy(penalty.sigma, self.w, self.y_zero)
        self.gradient.waxpy(-penalty.sigma, self.adjoint_w, self.g_zero)
        if not penalty.split:
            self.gradient.copy(self.g_sigma)
            self.metric.apply(self.g_sigma, self.scaled_g)
        self._has_hessian &= penalty.split and self._has_multipliers
        self.v_curvature = 0.0
        if not self.on_constraints:
            self._add_terms_in_c()
        if not math.isfinite(self.gradient.norm()):
            raise EvaluationError(
                f"a second derivative of the objective or {penalty.problem.constraint_name} is not finite"
            )
        self._has_multipliers = True

    def _add_terms_in_c(self) -> None:
        """Turn g_σ into ∇φ."""
        penalty, derivatives = self.penalty, self.derivatives
        self.require_hessian()
        with self._borrow(VARIABLES) as (term,):
            derivatives.hessian(self.v, term)
            self.v_curvature = self.v.dot(term)
            self.gradient.maxpy([-1, -penalty.sigma], [term, self.adjoint_w])
            if not (penalty.structure.linear or penalty.split):
                derivatives.curvature(self.w, self.scaled_g, term)
                self.gradient.axpy(1, term)
            if penalty.rho:
                derivatives.adjoint(self.c, term)
                self.gradient.axpy(penalty.rho, term)

    def unshifted_hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set out = H s at y₀. A rule for σ must look at this, or σ would feed on itself through y."""
        penalty = self.penalty
        self.derivatives.hessian(s, out)
        if not (self.on_constraints or penalty.split or penalty.structure.linear):
            with self._borrow(VARIABLES) as (shift,):
                self.derivatives.curvature(self.w, s, shift)
                out.axpy(penalty.sigma, shift)

    def require_hessian(self) -> None:
        """Evaluate H at a differentiated point, unless that is done. A solution can do without."""
        if not self._has_hessian:
            self.derivatives.set_multiplier(self.y_zero if self.penalty.split else self.y)
            self._has_hessian = True

    def refine(self) -> None:
        """Replace the guess by y₀ in a differentiated point for the split step."""
        if not self.refined:
            self.refined, self._has_multipliers = True, False
            self.differentiate()

    def rate_along_v(self) -> float:
        """Return ∇φᵀv, without the bend if the gradient leaves that out."""
        slope, spurious = dots(self._comm, (self.gradient, self.v), (self.g_zero, self.v))
        return slope if self.refined else slope - spurious  # the true g − Jᵀy₀ is orthogonal to v

    def bend(self, out: PETSc.Vec) -> None:
        """Set out = T(w)(D g_σ + σv), the part of ∇φ that a point for the split step leaves out."""
        with self._borrow(VARIABLES) as (direction,):
            self.metric.apply(self.g_zero, direction)
            direction.axpy(2 * self.penalty.sigma, self.v)  # D g_σ = D g₀ + σv
            self.derivatives.curvature(self.w, direction, out)

    def _solve_least_squares(self) -> None:
        penalty = self.penalty
        self.y_zero, self.g_zero = self._refinements if self.refined else (self.y_guess, self.g_guess)
        if not self.refined:
            return
        with self._borrow(CONSTRAINTS) as (shift,):
            shift.axpby(penalty.delta**2, 0, self.y_guess)
            self.augmented.solve(self.g_guess, shift if penalty.delta else None, penalty.eta, self.y_zero, self.g_zero)
        self.y_zero.axpy(1, self.y_guess)
        self.g_zero.aypx(-1, self.g_guess)


def noise_level(point: PenaltyPoint, relative: float = 1e-10) -> float:
    """Return a change of φ that round-off in a long sum might explain."""
    return relative * (point.magnitude + abs(point.value - point.objective))
