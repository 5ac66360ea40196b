"""An approximate inverse of the Schur complement S = C − B A⁻¹ G of a saddle point [A G; B C], from its blocks alone.

With D the diagonal of A, and P the flow that a uniform force drives through each dof, S⁻¹ is about

    diag(C − B D⁻¹ G)⁻¹ + (C − B P G)⁻¹.

That is the sum of Cahouet and Chabard (1988). Its first term is the pressure's mass over the local viscosity. In the
second, P is the step of a time scheme, the inverse of a gain or of a Brinkman term, or the permeability of a channel.
"""

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.fields import COUPLED
from pdeopt_fletcher.core.model import CONSTRAINTS, StateStructure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.entries import matrix_sum
from pdeopt_fletcher.linalg.state.cycle import Cycle
from pdeopt_fletcher.linalg.state.parts import Part

_SHIFT = 1e-9  # of the second term's diagonal, as it is singular in an enclosed flow
_LOCAL = 0.4  # on the first term, as D⁻¹ is less than A⁻¹ and the terms overlap; from 0.25 to 0.5 it hardly matters


def find_pressures(workspace: Workspace, structure: StateStructure, matrix: PETSc.Mat) -> tuple[list[int], list[int]]:
    """Return the fields that act as pressures, and the global numbers that act as multipliers beside them. Collective.

    A pressure is a scalar whose diagonal block is small beside what eliminating the vector fields adds to it, and is
    not of the other sign. If that leaves a field with no diagonal, there are none.
    """
    fields, comm = structure.fields(), workspace.comm
    if not any(field.is_vector and not field.is_global for field in fields) or len(fields) < 2:
        return [], []
    pressures, borders = [], []
    with workspace.borrow(CONSTRAINTS, CONSTRAINTS) as (probe, image):
        matrix.getDiagonal(image)
        diagonal, signs = image.array_r.copy(), np.sign(noise(probe))
        inverse = np.zeros(diagonal.size)
        for rows in (field.rows[diagonal[field.rows] != 0] for field in fields if field.is_vector):
            inverse[rows] = 1 / diagonal[rows]
        for k, field in enumerate(fields):
            own, gaps = sums(comm, diagonal[field.rows].sum(), np.count_nonzero(diagonal[field.rows] == 0))
            added = 0.0
            if not (field.is_vector or field.is_global):
                probe.zeroEntries()
                probe.array[field.rows] = signs[field.rows]
                matrix.mult(probe, image)
                probe.array[:] = inverse * image.array_r
                matrix.mult(probe, image)
                (added,) = sums(comm, -signs[field.rows] @ image.array_r[field.rows])
            if abs(added) > COUPLED * abs(own) and (own * added >= 0 or abs(own) < COUPLED**3 * abs(added)):
                pressures.append(k)
            elif gaps and field.is_global:
                borders.append(k)
            elif gaps:
                return [], []
    return (pressures, borders) if pressures else ([], [])


class SchurInverse:
    """Acts on the pressures. Its methods are collective.

    Attributes:
        diagonal: That of C − B D⁻¹ G.
    """

    def __init__(self, flow: Part, pressure: Part, prefix: str) -> None:
        self._flow, self._pressure = flow, pressure
        self._cycle = Cycle(pressure.workspace, pressure.structure, prefix)
        self._laplacian: PETSc.Mat | None = None

    def set_up(self, matrix: PETSc.Mat, inverse_diagonal: np.ndarray, permeability: np.ndarray) -> bool:
        """Take D⁻¹ and P, and tell whether that has worked."""
        flow, pressure = self._flow, self._pressure
        blocks = [rows.block(matrix, columns) for rows, columns in ((pressure, flow), (flow, pressure), [pressure] * 2)]
        divergence, gradient, own = blocks
        with flow.workspace.borrow(CONSTRAINTS) as (scales,), pressure.workspace.borrow(CONSTRAINTS) as (diagonal,):
            own.getDiagonal(diagonal)
            self.diagonal = diagonal.array_r.copy()
            for factors in (inverse_diagonal, permeability / inverse_diagonal):
                scales.array[:] = factors
                gradient.diagonalScale(L=scales)
                blocks.append(product := divergence.matMult(gradient))
            blocks[-2].getDiagonal(diagonal)
            self.diagonal -= diagonal.array_r
            if self._laplacian is not None:
                self._laplacian.destroy()
            self._laplacian = pressure.workspace.own(matrix_sum(own, [(-1.0, product)]))
            self._laplacian.getDiagonal(diagonal)
            # Where A is like a mass matrix, the second term is all of it.
            self._local = _LOCAL * (1 / self.diagonal - 1 / diagonal.array_r)
            diagonal.scale(1 + _SHIFT)
            self._laplacian.setDiagonal(diagonal)
        for each in blocks:
            each.destroy()
        (faults,) = sums(flow.workspace.comm, np.count_nonzero(~np.isfinite(self._local)))
        return not faults and self._cycle.set_up(self._laplacian)

    def apply(self, residual: np.ndarray, *, transpose: bool) -> np.ndarray:
        """Return about S⁻¹ or S⁻ᵀ times a residual."""
        return self._cycle.apply(residual, transpose=transpose) + self._local * residual

    def release(self) -> None:
        """Free the hierarchy."""
        self._cycle.release()
