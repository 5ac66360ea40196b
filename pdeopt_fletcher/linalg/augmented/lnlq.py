"""Preconditioned LNLQ with its CRAIG point, as a PETSc KSP.

It solves N q = b for N = AᵀA, where A = [D½Jᵀ; δI], through the Golub–Kahan process

    β₁ P u₁ = b,    α_k v_k = A u_k − β_k v_{k−1},    β_{k+1} P u_{k+1} = Aᵀv_k − α_k P u_k.

The α and β form a lower bidiagonal L. With L t = β₁e₁ the CRAIG point is A q = V t, q = U L⁻ᵀt, and
the LQ factorisation of Lᵀ gives q by short recurrences. If N ⪰ μP, the Gauss–Radau rule with a node
at μ bounds the error from above. The method is that of Estrin, Orban and Saunders, SIAM J. Matrix
Anal. Appl. 40 (2019).

The first block of v is stored as the ṽ with v = D½ṽ, so that D needs no square root.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import Workspace, dots
from pdeopt_fletcher.linalg.augmented.normal import NormalOperator

# N ⪰ P, with eigenvalues that crowd towards 1; the Radau node must stay strictly below them.
_RADAU_NODE = 1 - 1e-6

_Reason = PETSc.KSP.ConvergedReason


@dataclass
class _Recurrences:
    """The scalars of the method, one Golub–Kahan step at a time."""

    tau: float = -1.0  # the last entry of t
    zeta: float = 0.0  # the last coefficient of the LNLQ point
    zeta_bar: float = 0.0  # what the CRAIG point adds to the LNLQ point
    epsilon_bar: float = 0.0
    cosine: float = -1.0
    sine: float = 0.0
    omega_squared: float = _RADAU_NODE  # the α² that would put a singular value of L at the node
    lnlq_norm_squared: float = 0.0
    craig_norm_squared: float = 0.0  # ‖q‖² in P
    tau_radau: float = 0.0  # what the next τ and ζ would be with ω for α
    zeta_radau: float = 0.0
    error_bound: float = math.inf  # on ‖(A e, e)‖ in diag(I, P), for the error e of the CRAIG point

    def take_alpha(self, alpha: float, beta: float) -> None:
        self.tau *= -beta / alpha
        self.epsilon_bar = -alpha * self.cosine
        self.zeta_bar = (self.tau - alpha * self.sine * self.zeta) / self.epsilon_bar
        self.craig_norm_squared = self.lnlq_norm_squared + self.zeta_bar**2
        self._bound_error(self.tau, self.zeta_bar)

    def take_beta(self, alpha: float, beta: float) -> None:
        epsilon = math.hypot(self.epsilon_bar, beta)
        self.cosine, self.sine = self.epsilon_bar / epsilon, beta / epsilon
        self.zeta = self.cosine * self.zeta_bar
        self.lnlq_norm_squared += self.zeta**2
        # ω² = μ gives the plain bound residual/√μ, which still holds if round-off breaks the pivot.
        pivot = alpha**2 - self.omega_squared
        self.omega_squared = _RADAU_NODE + (beta**2 * self.omega_squared / pivot if pivot > 0 else 0)
        self.look_ahead(beta)
        self._bound_error(0.0, self.sine * self.zeta_bar)

    def look_ahead(self, beta: float) -> None:
        omega = math.sqrt(self.omega_squared)
        self.tau_radau = -beta * self.tau / omega
        self.zeta_radau = (self.tau_radau - omega * self.sine * self.zeta) / (-omega * self.cosine)

    def _bound_error(self, tau_taken: float, zeta_taken: float) -> None:
        # ‖e‖² ≤ ‖q*‖² − ‖q‖² in N and in P, and the second is at most the first over μ.
        # An inexact P can make a difference negative, which is then no better than its size.
        in_n = abs(self.tau_radau**2 - tau_taken**2)
        in_p = self.zeta_radau**2 * (1 + 1e-8) - zeta_taken**2
        self.error_bound = math.sqrt(in_n + min(in_p if in_p > 0 else math.inf, in_n / _RADAU_NODE))


class Lnlq:
    """The context of a PETSc KSP of type `python`. The KSP's rtol is η, and its monitors show what the rule tests.

    Attributes:
        rule: "residual" or "error", the two rules (9.2) of the paper.
        shift: The a of the augmented system whose shifted right-hand side is b, or None.
        reference: The norm that the residual is relative to; None for that of b.
        adjoint: Where a solve puts Jᵀq.
        error_bound: After a solve, an upper bound on the error if N ⪰ P.
    """

    adjoint: PETSc.Vec

    def __init__(self, workspace: Workspace, normal: NormalOperator, rule: str) -> None:
        self.rule = rule
        self.shift: PETSc.Vec | None = None
        self.reference: float | None = None
        self.error_bound = math.inf
        self._comm, self._normal, self._borrow = workspace.comm, normal, workspace.borrow

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, q: PETSc.Vec) -> None:
        """Called by PETSc. Collective."""
        with self._borrow(VARIABLES, VARIABLES, *[CONSTRAINTS] * 4) as vectors:
            self._v, self._dv, self._u, self._pu, self._v_delta, self._w_bar = vectors
            self._iterate(ksp, b, q)

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, q: PETSc.Vec) -> None:
        eta, _, _, most = ksp.getTolerances()
        preconditioner, scalars = ksp.getPC(), _Recurrences()
        for vector in (q, self.adjoint, self._v, self._v_delta, self._w_bar):
            vector.zeroEntries()
        b.copy(self._pu)
        beta = self._normalize_u(preconditioner)
        reference = beta if self.reference is None else self.reference
        scalars.look_ahead(beta)
        self._report(ksp, 0, beta)
        reason = _Reason.CONVERGED_ATOL if beta == 0 else _Reason.ITERATING
        iteration = 0
        while reason == _Reason.ITERATING:
            alpha = self._next_v(beta)
            if not (0 < alpha < math.inf and beta < math.inf):
                reason = _Reason.DIVERGED_BREAKDOWN
                break
            # w_k = c w̄_k + s u_{k+1} joins the LNLQ point, and w̄_{k+1} = s w̄_k − c u_{k+1}.
            q.maxpy([scalars.zeta * scalars.cosine, scalars.zeta * scalars.sine], [self._w_bar, self._u])
            self._w_bar.axpby(-scalars.cosine, scalars.sine, self._u)
            scalars.take_alpha(alpha, beta)
            self.adjoint.axpy(scalars.tau, self._v)

            iteration += 1
            # The error has a bound before the next β, which saves the last solve with P.
            enough = eta * self._solution_norm(scalars) if self.rule == "error" else 0.0
            if scalars.error_bound > enough or self.rule != "error":
                beta = self._next_u(preconditioner, alpha)
                scalars.take_beta(alpha, beta)
            measure = scalars.error_bound if self.rule == "error" else beta * abs(scalars.tau)
            self._report(ksp, iteration, measure)
            if measure <= (enough if self.rule == "error" else eta * reference) or beta == 0:
                reason = _Reason.CONVERGED_RTOL
            elif iteration >= most:
                reason = _Reason.DIVERGED_MAX_IT
        self.error_bound = scalars.error_bound if iteration else beta
        q.axpy(scalars.zeta_bar, self._w_bar)
        ksp.setConvergedReason(reason)

    def _normalize_u(self, preconditioner: PETSc.PC) -> float:
        preconditioner.apply(self._pu, self._u)
        square = self._u.dot(self._pu)
        if square <= 0:
            return 0.0
        beta = math.sqrt(square)
        self._u.scale(1 / beta)
        self._pu.scale(1 / beta)
        return beta

    def _next_v(self, beta: float) -> float:
        normal = self._normal
        normal.point.adjoint(self._u, self._dv)
        self._v.aypx(-beta, self._dv)
        normal.metric.apply(self._v, self._dv)
        self._v_delta.axpby(normal.delta, -beta, self._u)
        square = sum(dots(self._comm, (self._v, self._dv), (self._v_delta, self._v_delta)))
        if not square > 0:
            return 0.0
        alpha = math.sqrt(square)
        for vector in (self._v, self._dv, self._v_delta):
            vector.scale(1 / alpha)
        return alpha

    def _next_u(self, preconditioner: PETSc.PC, alpha: float) -> float:
        self._normal.point.jacobian(self._dv, self._u)
        self._u.axpy(self._normal.delta, self._v_delta)
        self._pu.aypx(-alpha, self._u)
        return self._normalize_u(preconditioner)

    def _solution_norm(self, scalars: _Recurrences) -> float:
        """Return ‖(p, q)‖ in diag(I, P), where p = D½(a − Jᵀq)."""
        with self._borrow(VARIABLES, VARIABLES) as (excess, scaled):
            self.adjoint.copy(excess)
            if self.shift is not None:
                excess.axpy(-1, self.shift)
            self._normal.metric.apply(excess, scaled)
            return math.sqrt(max(excess.dot(scaled), 0) + scalars.craig_norm_squared)

    @staticmethod
    def _report(ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        residual = math.inf if math.isnan(residual) else residual  # PETSc refuses NaN
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(residual)
        ksp.logConvergenceHistory(residual)
        ksp.monitor(iteration, residual)
