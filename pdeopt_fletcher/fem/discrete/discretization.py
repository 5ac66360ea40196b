"""The values and first derivatives of a problem's scalars, from its compiled forms."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.model import Conditions
from pdeopt_fletcher.core.parallel import sum_array
from pdeopt_fletcher.fem.assembly.batches import BatchedTerm
from pdeopt_fletcher.fem.assembly.forms import Forms
from pdeopt_fletcher.fem.assembly.unknowns import Unknowns
from pdeopt_fletcher.fem.discrete.functionals import Expansion, Functionals
from pdeopt_fletcher.fem.observations import PointMisfit


@dataclass
class Discretization:
    """The forms of a problem with the numbering of their unknowns. Its methods are collective.

    Attributes:
        misfits: Each with the index of the state that it observes.
        affine_rows: With `affine_offsets`, the limits that follow those of the functionals.
    """

    forms: Forms
    unknowns: Unknowns
    misfits: Sequence[tuple[int, PointMisfit]]
    functionals: Functionals
    affine_rows: np.ndarray
    affine_offsets: np.ndarray
    versions: itertools.count = field(default_factory=itertools.count)

    def load(self, x: np.ndarray) -> None:
        """Write the local part of x into the fields."""
        self.unknowns.load(x, self.forms.fields)

    def objective(self) -> float:
        """Return f at the loaded point."""
        forms, outer = self.forms, self.functionals.objective
        local = sum(misfit.value() for _, misfit in self.misfits)
        local += sum(
            term.value() if isinstance(term, BatchedTerm) else fem.assemble_scalar(term) for term in forms.objective
        )
        totals = sum_array(forms.comm, np.append(self._integrals(outer.used), local))
        return float(totals[-1]) + (outer.value(totals[:-1]) if outer.used else 0.0)

    def limits(self, x: np.ndarray) -> np.ndarray:
        """Return h at the loaded point x."""
        outers, count = self.functionals.limits, len(self.forms.integrals)
        shares = self._integrals([k for outer in outers for k in outer.used])
        totals = sum_array(self.forms.comm, np.append(shares, self.affine_rows @ x))
        return np.append([outer.value(totals[:count]) for outer in outers], totals[count:] + self.affine_offsets)

    def differentiate(self, x: np.ndarray, gradient: np.ndarray) -> Expansion | None:
        """Complete ∇f from the gradient of its form, at the loaded x. Return the derivatives through integrals."""
        forms, unknowns = self.forms, self.unknowns
        for state, misfit in self.misfits:
            unknowns.add(state, misfit.gradient(), gradient)
        if not forms.integrals:
            return None
        rows = np.empty((len(forms.integrals), x.size))
        for row, form in zip(rows, forms.integral_gradients, strict=True):
            unknowns.assemble(form, row)
        expansion = Expansion(forms.comm, self.functionals, x, self._integrals([*self.functionals.nonlinear]), rows)
        gradient += expansion.gradients[0]
        return expansion

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        """Evaluate the optimality conditions from whole forms."""
        forms, unknowns, outers = self.forms, self.unknowns, self.functionals.outers
        self.load(x)
        residual, gradient = np.empty(unknowns.split), np.empty(unknowns.size)
        unknowns.states.assemble(forms.plain_residual, residual)
        totals = sum_array(forms.comm, self._integrals([*self.functionals.nonlinear]))
        factors, of_rows = np.split(np.append(1.0, -multipliers), [len(outers)])
        slopes = np.array([outer.gradient(totals) for outer in outers])
        for constant, weight in zip(forms.weights, factors @ np.where(np.isfinite(slopes), slopes, 0), strict=True):
            constant.value = weight
        unknowns.states.load(-y, forms.multipliers)
        unknowns.assemble(forms.plain_lagrangian_gradient, gradient)
        for state, misfit in self.misfits:
            unknowns.add(state, misfit.gradient(), gradient)
        return Conditions(residual, self.limits(x), gradient + of_rows @ self.affine_rows)

    def _integrals(self, wanted: Sequence[int]) -> np.ndarray:
        """Return this rank's shares of some integrals, and zero for the others."""
        forms = self.forms.integrals
        return np.array([fem.assemble_scalar(form) if form and k in wanted else 0.0 for k, form in enumerate(forms)])
