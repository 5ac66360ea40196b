"""The objective's and the limits' functions of integrals, and their derivatives at a point."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.parallel import sum_array
from pdeopt_fletcher.fem.statement.integrals import Outer


class Functionals:
    """Functions of the same integrals. The first is a term of the objective, and the others are limits.

    Attributes:
        names: What messages call each.
        nonlinear: The indices of the integrals that enter some function nonlinearly.
        varying: Those of the integrals whose weight in f − λᵀh can change during a solve.
    """

    def __init__(self, outers: Sequence[Outer], names: Sequence[str]) -> None:
        self.objective, *self.limits = self.outers = list(outers)
        self.names = list(names)
        self.nonlinear = {k for outer in outers for k in outer.nonlinear}
        self.varying = self.nonlinear | {k for outer in self.limits for k in outer.used}

    def is_affine(self, degrees: Sequence[int]) -> bool:
        """Tell whether all limits are affine, given the degree of each integral."""
        return all(not outer.nonlinear and all(degrees[k] <= 1 for k in outer.used) for outer in self.limits)

    def is_quadratic(self, degrees: Sequence[int]) -> bool:
        """Tell whether all functions are quadratic, given the degree of each integral."""
        low = all(degree <= (1 if k in self.nonlinear else 2) for k, degree in enumerate(degrees))
        return low and all(outer.quadratic for outer in self.outers)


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
        self._comm, self._rows, self._dense = comm, rows, bool(functionals.nonlinear)
        sizes = np.abs(rows)
        values, self._reach, slopes = sum_array(comm, np.array([values, sizes @ np.abs(x), sizes.sum(axis=1)]))
        self._first = np.array([outer.gradient(values) for outer in functionals.outers])
        self._second = np.array([outer.hessian(values) for outer in functionals.outers])
        # A p-norm of a field that starts at zero has an infinite outer slope there, and zero is a subgradient.
        flat = slopes == 0
        self._first[~np.isfinite(self._first) & flat] = 0
        self._second[~np.isfinite(self._second) & (flat | flat[:, None])] = 0
        for name, outer, *parts in zip(functionals.names, functionals.outers, self._first, self._second, strict=True):
            if not all(np.isfinite(part).all() for part in (slopes[outer.used], *parts)):
                raise EvaluationError(f"a derivative of {name} is not finite")
        self.gradients = self._first @ rows
        self.weigh(np.zeros(len(functionals.limits)))

    def weigh(self, multipliers: np.ndarray) -> None:
        """Set λ."""
        factors = np.concatenate([[1.0], -multipliers])
        self.weights = factors @ self._first
        self._coupling = np.tensordot(factors, self._second, 1)

    @property
    def dense_energy(self) -> float:
        """|x|ᵀ|G|ᵀ|C||G||x|."""
        return float(self._reach @ np.abs(self._coupling) @ self._reach)

    def add_dense_product(self, s: np.ndarray, out: np.ndarray) -> None:
        """out += GᵀCG s."""
        if self._dense:
            out += (self._coupling @ sum_array(self._comm, self._rows @ s)) @ self._rows
