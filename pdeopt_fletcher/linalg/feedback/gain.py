"""The gain F, found from the matrices. With w and r the row sums of |W| and |R|, and S some entries of J_z,

    reach = |S| ((|S|ᵀ1) / r)        G = sign(diag J_u) √(w / reach)        F = −diag(1/r) Sᵀ G

Then FᵀR F is about W, which is the matching of Pearson and Wathen, and −J_z F pushes each row away from singular.
"""

import math

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.parallel import anywhere, sums
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.entries import Entries

_ROUND_OFF = 1e-10  # of a column's sum: a smaller entry is zero
_DENSE = 1000  # entries of a column, or a tenth of the rows; a row of F as long would fill K
_FILL = 50  # on a small mesh, a column is dense too if it alone gives K so many times the entries of J_z
_SAMPLE = 500  # rows that tell the fill of J_z F
_DOMINANCE = 1.2
_STRONGEST = 1e6  # J_z F over J_u in one row; beyond that, z = ζ − F u would be lost to cancellation


class Pattern:
    """Which entries of J_z carry the feedback. Collective.

    Where each row has a control dof of its own, as when z and u share nodes, those entries alone serve: K then keeps
    the stencil and the symmetry of J_u.

    Args:
        comm: The ranks.
        entries: The pattern of J_z.
        values: Its values.
        costs: Of each control dof, to compare those of several controls.
        constant: Whether J_z is, so that its zeros stay.
        with_dense: Whether a control that acts everywhere, such as a scalar, feeds back from one state.

    Attributes:
        chosen: A mask on the entries.
        nodal: Whether it has at most one in each row and column.
        row_length: The mean number of entries in a row of J_z F, or 0 if it has the stencil of J_z.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        entries: Entries,
        values: np.ndarray,
        costs: np.ndarray,
        *,
        constant: bool,
        with_dense: bool,
    ) -> None:
        sizes = np.abs(values)
        present = (sizes > entries.of_columns(_ROUND_OFF * entries.column_sums(sizes))) | (not constant)
        lengths = entries.column_sums(present)
        height, count = sums(comm, entries.height, lengths.sum())
        is_dense = lengths > min(_DENSE, max(height / 10, min(150, math.sqrt(_FILL * count))))
        dense = entries.of_columns(is_dense) > 0
        claims = entries.of_columns(~is_dense / np.sqrt(costs))
        claims *= sizes
        claims[~present] = 0
        leading = claims > entries.of_rows(entries.row_maxima(claims) / _DOMINANCE)
        rivals = entries.only(leading)
        own = rivals.of_rows(np.diff(rivals.offsets) == 1)
        own &= rivals.of_columns(rivals.column_sums(own)) == 1
        matched, acted_on = sums(comm, own.sum(), np.count_nonzero(np.diff(rivals.offsets)))
        self.nodal = constant and matched >= 0.9 * acted_on > 0
        leading[leading] = own
        self.chosen = leading if self.nodal else present & ~dense
        if with_dense:
            # The place of an entry among all breaks ties, which a uniform mesh is full of.
            places = (comm.exscan(sizes.size) or 0) + np.arange(1.0, sizes.size + 1)
            places *= dense & (sizes == entries.of_columns(entries.column_maxima(sizes)))
            self.chosen |= (places > 0) & (places == entries.of_columns(entries.column_maxima(places)))
        self.row_length = 0.0 if self.nodal else _product_row_length(comm, entries, entries.only(self.chosen))


def _product_row_length(comm: MPI.Intracomm, left: Entries, right: Entries) -> float:
    """Count the entries of left × rightᵀ in a sample of its rows, among this rank's columns. Collective."""
    width = left.columns.max(initial=0) + 1
    first, second = (
        sparse.csr_array((np.ones(each.columns.size, dtype=bool), each.columns, each.offsets), (each.height, width))
        for each in (left, right)
    )
    sample = first[:: max(left.height // _SAMPLE, 1)]
    entries, rows = sums(comm, (second @ sample.T).nnz, sample.shape[0])
    return entries / rows


class Gain:
    """F for one point, or for all if its ingredients are constant. Its methods are collective.

    Attributes:
        matrix: F, after `assemble`.
        strength: About the size of J_z F over that of J_u, on the smoothest state.
    """

    def __init__(self, workspace: Workspace, pattern: Pattern, dimension: int) -> None:
        self._workspace, self._comm = workspace, workspace.comm
        self._pattern, self._dimension = pattern, dimension
        self._transposed: PETSc.Mat | None = None
        self._product: PETSc.Mat | None = None
        self.strength = 0.0

    def design(
        self,
        entries: Entries,
        control_block: PETSc.Mat,
        states: np.ndarray,
        controls: np.ndarray,
        rows: np.ndarray,
        *,
        lifting: np.ndarray | None,
    ) -> None:
        """Find the values of F. Nothing is assembled before `assemble`.

        Args:
            entries: The pattern of J_z.
            control_block: J_z.
            states: w.
            controls: r, which is positive.
            rows: The size of each row of J_u, with the sign of its diagonal.
            lifting: If the gain must be enough to lift a null space of J_u, whatever w is: the part, up to 1, that each
                control is free to take in that.
        """
        values = control_block.getValuesCSR()[2]
        chosen, signed = entries.only(self._pattern.chosen), values[self._pattern.chosen]
        scaled = signed / chosen.of_columns(controls)

        def reach_of(column_sums: np.ndarray) -> np.ndarray:
            return chosen.row_sums(np.abs(scaled) * chosen.of_columns(column_sums))

        reach = reach_of(chosen.column_sums(np.abs(signed)))
        effect = reach_of(entries.column_sums(np.abs(values, out=values)))
        acted_on = reach > 0
        gains = np.sqrt(np.divide(states, reach, out=np.zeros(reach.size), where=acted_on))
        # K is symmetric if F is uniform in the nodal case, and if G is in the other.
        unit = chosen.row_sums(np.abs(scaled)) if self._pattern.nodal else np.ones(reach.size)
        gains[acted_on] = self._levelled((gains * unit)[acted_on]) / unit[acted_on]

        # The smoothest state has the energy of so many rows.
        shares = np.zeros(reach.size) if lifting is None else chosen.row_maxima(chosen.of_columns(lifting))
        height, count = sums(self._comm, reach.size, shares.sum())
        smoothest = height ** (1 - 2 / self._dimension)
        row_sizes = np.where(rows == 0, effect * gains, np.abs(rows))
        matching = np.divide(row_sizes, effect, out=np.zeros(reach.size), where=acted_on)
        gains = np.clip(gains, shares * matching * smoothest / (count or 1), _STRONGEST * matching)
        self.strength = sums(self._comm, (gains[matching > 0] / matching[matching > 0]).sum())[0] / smoothest
        self._transposed_rows = chosen.offsets, chosen.columns, -chosen.of_rows(np.copysign(gains, rows)) * scaled

    def _levelled(self, values: np.ndarray) -> np.ndarray:
        """Give the values near the typical one that very value."""
        positive = values > 0
        logarithms = np.log2(values, out=np.zeros(values.size), where=positive)
        near, typical = positive, 0.0
        for _ in range(2):
            total, count = sums(self._comm, logarithms[near].sum(), near.sum())
            typical = total / count if count else typical
            near = positive & (np.abs(logarithms - typical) < 1.1)
        return np.where(near, 2**typical, values)

    def assemble(self, control_block: PETSc.Mat) -> PETSc.Mat:
        """Make F usable, and return J_z F."""
        own = self._workspace.own
        if self._transposed is None:
            self._transposed = own(PETSc.Mat().create(self._comm))
            self._transposed.setSizes(control_block.getSizes())
            self._transposed.setType("aij")
            self._transposed.setPreallocationCSR(self._transposed_rows)
            self.matrix = own(self._transposed.transpose(PETSc.Mat()))
        else:
            self._transposed.setValuesCSR(*self._transposed_rows)
            self._transposed.assemble()
            self._transposed.transpose(self.matrix)
        self._product = self.product_with(control_block, self._product)
        return self._product

    def product_with(self, block: PETSc.Mat, out: PETSc.Mat | None) -> PETSc.Mat:
        """Return a block of J_z times the assembled F, in a new matrix or in one that this has returned for it."""
        return self._workspace.own(block.matMult(self.matrix)) if out is None else block.matMult(self.matrix, out)

    def settle(self) -> None:
        """Free what only a further `assemble` would need."""
        if self._transposed is not None:
            self._transposed.destroy()
        del self._transposed_rows


def signed_rows(comm: MPI.Intracomm, matrix: PETSc.Mat, sizes: np.ndarray) -> np.ndarray:
    """Give the sizes of a matrix's rows the signs of its diagonal. Collective.

    A zero on the diagonal, as in a saddle point, takes the sign that elimination would put there.
    """
    vector = matrix.getDiagonal()
    diagonal = vector.array_r.copy()
    missing = np.abs(diagonal) <= _ROUND_OFF * sizes
    if anywhere(comm, missing.any()):
        places = (matrix.getOwnershipRange()[0] + np.flatnonzero(missing)).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(places, comm=comm)
        every = PETSc.IS().createStride(diagonal.size, matrix.getOwnershipRange()[0], 1, comm)
        rows, columns = matrix.createSubMatrix(chosen, every), matrix.createSubMatrix(every, chosen)
        vector.array[:] = np.divide(1, diagonal, out=np.zeros(diagonal.size), where=~missing)
        columns.diagonalScale(L=vector)
        product = rows.matMult(columns)
        diagonal[missing] = 0 - (eliminated := product.getDiagonal()).array_r
        for each in (eliminated, product, rows, columns, chosen, every):
            each.destroy()
    vector.destroy()
    return np.copysign(sizes, diagonal)
