"""The derivatives of the functions of integrals at a point."""

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import sum_array
from pdeopt_fletcher.fem.statement.functionals import Functionals


class Expansion:
    """The chain rule at one point. Its methods are collective.

    The Hessian of f − λᵀh is Σ weightₖ ∇²Iₖ, which is sparse, and GᵀCG, which has low rank. The rows of G are the
    gradients of the integrals Iₖ, and C holds the second derivatives in them.

    Attributes:
        gradients: This rank's columns of the gradient of each function.
        weights: The derivative of f − λᵀh in each integral.
    """

    def __init__(
        self, comm: MPI.Intracomm, functionals: Functionals, x: np.ndarray, values: np.ndarray, rows: np.ndarray
    ) -> None:
        """Take this rank's shares of the integrals, and its columns of G."""
        self._comm, self._functionals, self._dense = comm, functionals.all, bool(functionals.nonlinear)
        self._rows = rows if self._dense else rows[:0].copy()
        sizes = np.array([[np.abs(row) @ np.abs(x), np.abs(row).sum()] for row in rows])
        values, self._reach, slopes = sum_array(comm, np.array([values, *sizes.T]))
        self._first = [each.outer.gradient(values[each.used]) for each in self._functionals]
        self._second = [each.outer.hessian(values[each.used]) for each in self._functionals]
        self.gradients = np.empty((len(self._functionals), x.size))
        for each, first, second, out in zip(self._functionals, self._first, self._second, self.gradients, strict=True):
            # A p-norm of a field that starts at zero has an infinite outer slope there, and zero is a subgradient.
            flat = slopes[each.used] == 0
            first[~np.isfinite(first) & flat] = 0
            second[~np.isfinite(second) & (flat | flat[:, None])] = 0
            if not all(np.isfinite(part).all() for part in (slopes[each.used], first, second)):
                raise EvaluationError(f"a derivative of {each.name} is not finite")
            out[:] = first @ rows[each.used]
        self.weigh(np.zeros(len(functionals.limits)))

    def weigh(self, multipliers: np.ndarray) -> None:
        """Set λ."""
        self.weights, self._coupling = np.zeros(self._reach.size), np.zeros((self._reach.size,) * 2)
        for each, factor, first, second in zip(
            self._functionals, [1.0, *-multipliers], self._first, self._second, strict=True
        ):
            self.weights[each.used] += factor * first
            if each.outer.nonlinear:
                self._coupling[np.ix_(each.used, each.used)] += factor * second

    @property
    def dense_energy(self) -> float:
        """|x|ᵀ|G|ᵀ|C||G||x|."""
        return float(self._reach @ np.abs(self._coupling) @ self._reach)

    def add_dense_product(self, s: np.ndarray, out: np.ndarray) -> None:
        """out += GᵀCG s."""
        if self._dense:
            out += (self._coupling @ sum_array(self._comm, self._rows @ s)) @ self._rows
