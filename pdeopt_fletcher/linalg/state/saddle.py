"""GMRES on a saddle point [A G; B C], with the block triangular preconditioner of Murphy, Golub and Wathen (2000)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, StateStructure
from pdeopt_fletcher.core.parallel import sum_array, sums
from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.linalg.state.cycle import Cycle
from pdeopt_fletcher.linalg.state.parts import Part
from pdeopt_fletcher.linalg.state.schur import SchurInverse

_SINGULAR = 1e-13  # of the terms that add up to it: the Schur complement on a constant pressure
_ROUND_OFF = 1e-14  # a relative residual that ends a solve whatever its error is
_AHEAD = 0.7  # of the residual at which the error is expected to pass, as each look at it costs an iteration
_Reason = PETSc.KSP.ConvergedReason


class SaddlePoint:
    """Stands in for `Factors`. Its methods are collective.

    GMRES works on unknowns that are scaled to a like energy, so no unit of a field decides when it stops. It goes on
    until the error is as small in the optimiser's norm, where the pressure may count for far more. A constant
    pressure, which a single Dirichlet node or a small term may be all that holds, is solved for on its own, together
    with any global multipliers: the balancing of Mandel (1993).

    Attributes:
        ksp: GMRES.
        small_residual: Whether the residual must be small in that norm's dual, in place of the error.
    """

    def __init__(
        self,
        workspace: Workspace,
        structure: StateStructure,
        prefix: str,
        pressures: Sequence[int],
        borders: Sequence[int],
    ) -> None:
        self._workspace, self._comm, self._prefix = workspace, workspace.comm, prefix
        fields = structure.fields()
        others = [k for k in range(len(fields)) if k not in (*pressures, *borders)]
        self._flow, self._pressure = Part(workspace, structure, others), Part(workspace, structure, pressures)
        self._dual = Part(workspace, structure, [*pressures, *borders]) if borders else self._pressure
        duals = self._dual.structure.fields()
        self._of_pressure = np.sort(np.concatenate([field.rows for field in duals[: len(pressures)]]))
        self._constants = self._dual.structure.smooth_modes()
        self._cycle = Cycle(self._flow.workspace, self._flow.structure, f"{prefix}flow_")
        self._schur = SchurInverse(self._flow, self._pressure, f"{prefix}pressure_")
        self._masses, forces = np.zeros((2, workspace.sizes(CONSTRAINTS)[0]))
        for field in fields:
            self._masses[field.rows] = masses = field.masses()
            forces[field.rows] = masses * (field.is_nodal and field.is_vector)
        self._forces = forces[self._flow.rows]
        self._blocks: dict[str, PETSc.Mat] = {}
        self._transpose = False
        self.small_residual = False
        self._first = self._target = 0.0
        self.ksp = workspace.ksp(prefix)
        self.ksp.setOperators(workspace.shell(CONSTRAINTS, CONSTRAINTS, self))
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(_Preconditioner(self))
        self.ksp.setConvergenceTest(self._test)

    def configure(self, options: Mapping[str, object]) -> None:
        """Free the preconditioner, and take these options for GMRES unless the user has set them."""
        self._cycle.release()
        self._schur.release()
        while self._blocks:
            self._blocks.popitem()[1].destroy()
        with petsc_options(options, prefix=self._prefix):
            self.ksp.setFromOptions()

    def set_up(self, matrix: PETSc.Mat, *, keep: bool = False) -> bool:
        """Build the preconditioner, or keep that of earlier values. Return False if that fails."""
        self._matrix, flow, dual, blocks = matrix, self._flow, self._dual, self._blocks
        if keep:
            return True
        for name, rows, columns in (("A", flow, flow), ("G", flow, dual), ("B", dual, flow)):
            blocks[name] = rows.block(matrix, columns, blocks.get(name))
        if not self._cycle.set_up(blocks["A"]):
            return False
        with flow.workspace.borrow(CONSTRAINTS) as (diagonal,):
            blocks["A"].getDiagonal(diagonal)
            least = 1 / diagonal.array_r
        driven = np.divide(self._cycle.apply(self._forces), self._forces, out=least.copy(), where=self._forces > 0)
        permeability = np.where(driven / least > 1, driven, least)
        if not self._schur.set_up(matrix, least, permeability):
            return False
        # S and Sᵀ on the constants.
        self._images = [np.array([self._eliminated(row, side) for row in self._constants]) for side in (False, True)]
        inverse = np.zeros(self._constants.shape[1])
        inverse[self._of_pressure] = 1 / np.abs(self._schur.diagonal)
        # A global multiplier has no diagonal but what eliminating the pressure gives it.
        sizes = sum_array(self._comm, np.abs(self._images[0] * self._images[1]) @ inverse)
        energies = np.divide(1, inverse, out=sizes @ self._constants, where=inverse > 0)
        coarse, terms = (sum_array(self._comm, self._constants @ each) for each in (self._images[0].T, energies))
        units = np.outer(np.sqrt(terms), np.sqrt(terms))
        if not (terms.all() and np.isfinite(coarse).all() and np.linalg.svd(coarse / units)[1][-1] > _SINGULAR):
            return False
        self._coarse_inverse = np.linalg.inv(coarse / units) / units
        self._scales = np.empty(self._workspace.sizes(CONSTRAINTS)[0])
        self._scales[flow.rows], self._scales[dual.rows] = np.sqrt(np.abs(permeability)), 1 / np.sqrt(energies)
        return True

    def _eliminated(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """Return about S or Sᵀ times values of the pressures and multipliers."""
        with self._workspace.borrow(CONSTRAINTS, CONSTRAINTS) as (whole, image):
            whole.array[self._dual.rows] = values
            whole.array[self._flow.rows] = -self._cycle.apply(self._force(values, transpose), transpose=transpose)
            (self._matrix.multTranspose if transpose else self._matrix.mult)(whole, image)
            return image.array_r[self._dual.rows].copy()

    def _force(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """Return G or Bᵀ times such values."""
        with self._dual.workspace.borrow(CONSTRAINTS) as (dual,), self._flow.workspace.borrow(CONSTRAINTS) as (force,):
            dual.array[:] = values
            (self._blocks["B"].multTranspose if transpose else self._blocks["G"].mult)(dual, force)
            return force.array_r.copy()

    def mult(self, _: PETSc.Mat | None, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the scaled matrix, or its transpose."""
        with self._workspace.borrow(CONSTRAINTS) as (unscaled,):
            np.multiply(self._scales, x.array_r, out=unscaled.array)
            (self._matrix.multTranspose if self._transpose else self._matrix.mult)(unscaled, out)
        out.array[:] *= self._scales

    def precondition(self, scaled: np.ndarray, out: np.ndarray) -> None:
        """Apply about the inverse of that."""
        residual, transpose, constants = scaled / self._scales, self._transpose, self._constants
        images, co_images = self._images[:: -1 if transpose else 1]
        inverse = self._coarse_inverse.T if transpose else self._coarse_inverse
        dual, values = residual[self._dual.rows], np.zeros(constants.shape[1])
        first = inverse @ sum_array(self._comm, constants @ dual)
        values[self._of_pressure] = self._schur.apply((dual - first @ images)[self._of_pressure], transpose=transpose)
        values += (first - inverse @ sum_array(self._comm, co_images @ values)) @ constants
        force = residual[self._flow.rows] - self._force(values, transpose)
        out[self._flow.rows], out[self._dual.rows] = self._cycle.apply(force, transpose=transpose), values
        out /= self._scales

    def _test(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        tolerance, _, _, most = ksp.getTolerances()
        if not iteration:
            self._first, self._target = residual, tolerance * residual
        if not math.isfinite(residual):
            return _Reason.DIVERGED_NANORINF
        if residual <= self._target and residual > _ROUND_OFF * self._first:
            self._target = residual * tolerance / max(self._error(ksp), _ROUND_OFF)
            self._target *= 1 if residual <= self._target else _AHEAD
        if residual <= max(self._target, _ROUND_OFF * self._first):
            return _Reason.CONVERGED_RTOL
        return _Reason.DIVERGED_MAX_IT if iteration >= most else _Reason.ITERATING

    def _error(self, ksp: PETSc.KSP) -> float:
        """Estimate the relative error of the iterate as the optimiser measures it: in L², in the units as given."""
        if self._transpose and not self.small_residual:
            return 0.0
        with self._workspace.borrow(CONSTRAINTS, CONSTRAINTS) as (x, residual):
            ksp.buildSolution(x)
            self.mult(None, x, residual)
            residual.aypx(-1, b := ksp.getRhs())
            if self.small_residual:
                wrong, whole, weights = residual.array_r, b.array_r, 1 / (self._scales**2 * self._masses)
            else:
                self.precondition(residual.array_r, wrong := np.empty(self._scales.size))
                whole, weights = x.array_r, self._scales**2 * self._masses
            above, below = sums(self._comm, weights @ wrong**2, weights @ whole**2)
        return math.sqrt(above / below) if below else 0.0

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, *, transpose: bool = False) -> int:
        """Solve, and return PETSc's reason: positive for a success."""
        self._transpose = transpose
        with self._workspace.borrow(CONSTRAINTS) as (scaled,):
            np.multiply(self._scales, b.array_r, out=scaled.array)
            self.ksp.solve(scaled, x)
        x.array[:] *= self._scales
        return self.ksp.getConvergedReason()


class _Preconditioner:
    def __init__(self, system: SaddlePoint) -> None:
        self._system = system

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        self._system.precondition(residual.array_r, out.array)
