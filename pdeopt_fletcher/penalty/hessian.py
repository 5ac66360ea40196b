"""Products with the approximations (4.6) of ∇²φ, and with the reduced Hessian ZᵀHZ."""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.penalty.point import PenaltyPoint


class PenaltyHessian:
    """B₁ or B₂, at the price of two augmented solves a product. Collective.

    q₁ = N⁻¹J s,   q₂ = N⁻¹(J D H s + S s),   with S = S(D g_σ) for B₁ and S = 0 for B₂
    B s = H s − Jᵀq₂ − H D Jᵀq₁ + 2σ Jᵀq₁ − Sᵀq₁ + ρ JᵀJ s

    With no name it is B₂ until δ is on. Then J nearly loses rank, N⁻¹S is no longer small, and B₁ serves better.
    """

    def __init__(self, workspace: Workspace, name: str | None) -> None:
        self._name = name
        self._adjoint, self._work, self._normal = workspace.vectors(VARIABLES, 3)
        self._q, self._right = workspace.vectors(CONSTRAINTS, 2)

    def split_off_normal(self, point: PenaltyPoint, s: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Return the part D Jᵀq₁ of s that is orthogonal to the null space of J, and Jᵀq₁."""
        penalty = point.penalty
        if point.metric.definite:
            # Stated as a least-squares problem, which LSQR can take too.
            self._work.pointwiseDivide(s, point.metric.diagonal)
            point.augmented.solve(self._work, None, penalty.eta, self._q, self._adjoint)
        else:
            point.derivatives.jacobian(s, self._right)
            self._right.scale(-1)
            point.augmented.solve(None, self._right, penalty.eta, self._q, self._adjoint)
        point.metric.apply(self._adjoint, self._normal)
        return self._normal, self._adjoint

    def multiply(self, point: PenaltyPoint, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = B s, at a point that has been differentiated."""
        penalty, derivatives = point.penalty, point.derivatives
        point.require_hessian()
        with_rows = (self._name == "b1" if self._name else penalty.delta > 0) and not penalty.structure.linear
        normal, adjoint = self.split_off_normal(point, s)
        derivatives.hessian(normal, out)
        out.axpby(2 * penalty.sigma, -1, adjoint)
        if with_rows:
            derivatives.curvature(self._q, point.scaled_g, self._work)
            out.axpy(-1, self._work)
            derivatives.curvature_rows(point.scaled_g, s, self._right)
            self._right.scale(-1)
        derivatives.hessian(s, self._work)
        point.augmented.solve(self._work, self._right if with_rows else None, penalty.eta, self._q, self._adjoint)
        out.maxpy([1, -1], [self._work, self._adjoint])
        if penalty.rho:
            derivatives.jacobian(s, self._right)
            derivatives.adjoint(self._right, self._work)
            out.axpy(penalty.rho, self._work)


class NullSpace:
    """Z = T [−K⁻¹J_z; I], whose columns span the null space of J. Collective.

    Attributes:
        source: After `lift`, J_z p.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.source, self._borrow = workspace.vector(CONSTRAINTS), workspace.borrow
        self._split = self.source.getLocalSize()

    def lift(self, point: PenaltyPoint, p: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Z p."""
        point.state_derivatives.control_jacobian(p, self.source)
        with self._borrow(CONSTRAINTS) as (state,):
            point.state_solver.solve(self.source, state)
            np.negative(state.array_r, out=out.array[: self._split])
        out.array[self._split :] = p.array_r
        point.loop.transform(out)

    def reduce(self, point: PenaltyPoint, g: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Zᵀg."""
        with self._borrow(CONSTRAINTS, CONSTRAINTS) as (right, adjoint):
            right.array[:] = point.loop.transform_gradient(g.array_r)
            point.state_solver.solve_transpose(right, adjoint)
            point.state_derivatives.control_adjoint(adjoint, out)
        np.subtract(g.array_r[self._split :], out.array_r, out=out.array)

    def hessian(self, point: PenaltyPoint, p: PETSc.Vec, out: PETSc.Vec, *, gauss_newton: bool = False) -> None:
        """out = ZᵀHZ p, which is ZᵀB₂Z p, with a barrier's diagonal if there is one.

        Gauss–Newton leaves the constraints' curvature out of H.
        """
        derivatives = point.state_derivatives
        with self._borrow(VARIABLES, VARIABLES) as (lifted, curved):
            self.lift(point, p, lifted)
            (derivatives.objective_hessian if gauss_newton else derivatives.hessian)(lifted, curved)
            if point.loop.added is not None:
                curved.array[:] += point.loop.added * lifted.array_r
            self.reduce(point, curved, out)
