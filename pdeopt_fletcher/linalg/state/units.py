"""Units for the fields of a state, in which the entries of one row of its Jacobian can be compared.

A flux and a pressure have no common size: with a permeability of 1e-12, the blocks of a row differ by as much. Let Mₖₗ
be the typical size of a row in the block of fields k and l, and dₖ the pivot of field k: Mₖₖ, or what eliminating
another field adds to it. The units s are the least, from 1 upwards, with

    Mₖₗ sₗ ≤ 10 dₖ sₖ.

So fields that are alike keep the units that they came in. The scale of an equation cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.fields import StateField
from pdeopt_fletcher.core.parallel import maxima, sum_array
from pdeopt_fletcher.core.workspace import noise

_ALIKE = 10.0  # a coupling may exceed the pivot by so much, which leaves room for cycles of three fields and more
_ROUND_OFF = 1e-13  # of the largest row of a block


@dataclass(frozen=True)
class Units:
    """Each holds a power of two for every local row, or nothing if all fields have the same.

    Attributes:
        unknowns: s.
        equations: The size of a field's equations for unknowns of that size, over that of the least.
    """

    unknowns: np.ndarray | None = None
    equations: np.ndarray | None = None


def field_units(comm: MPI.Intracomm, matrix: PETSc.Mat, fields: Sequence[StateField]) -> Units:
    """Return the units that suit a matrix. Collective."""
    if len(fields) < 2:
        return Units()

    def spread(values: np.ndarray) -> np.ndarray | None:
        powers = np.exp2(np.round(np.log2(values / values.min())))
        if (powers == 1).all() or not np.isfinite(powers).all():
            return None
        local = np.ones(matrix.getLocalSize()[0])
        for field, power in zip(fields, powers, strict=True):
            local[field.rows] = power
        return local

    with np.errstate(all="ignore"):  # an empty or infinite row is for the solver to report
        blocks = _block_sizes(comm, matrix, fields)
        pivots = _pivots(blocks, np.array([field.is_vector and not field.is_global for field in fields]))
        excess = blocks / (_ALIKE * np.where(pivots > 0, pivots, np.inf)[:, None])
        units = np.ones(len(fields))
        for _ in fields:  # the longest paths of Bellman and Ford
            units = np.maximum(units, (excess * units).max(axis=1))
        return Units(spread(units), spread((blocks * units).max(axis=1)))


def _block_sizes(comm: MPI.Intracomm, matrix: PETSc.Mat, fields: Sequence[StateField]) -> np.ndarray:
    """Return M as geometric means over the rows that a block has, which a small region hardly moves."""
    probe, image = matrix.createVecs()
    signs, rows = np.copysign(1, noise(probe)) * (1 + noise(probe, 2) / 2), []
    for column in fields:
        probe.zeroEntries()
        probe.array[column.rows] = signs[column.rows]
        matrix.mult(probe, image)
        rows += [np.abs(image.array_r[field.rows]) for field in fields]
    probe.destroy()
    image.destroy()
    largest = maxima(comm, *(each.max(initial=0) for each in rows))
    present = (each[each > _ROUND_OFF * most] for each, most in zip(rows, largest, strict=True))
    logarithms, counts = sum_array(comm, np.array([(np.log(each).sum(), each.size) for each in present])).T
    return np.where(counts > 0, np.exp(logarithms / np.maximum(counts, 1)), 0).reshape(len(fields), -1).T


def _pivots(blocks: np.ndarray, is_vector: np.ndarray) -> np.ndarray:
    """Return d. A vector field is eliminated before a scalar, whose own block may be a mere regularisation."""

    def added(pivots: np.ndarray) -> np.ndarray:
        return blocks * (blocks.T / np.where(pivots > 0, pivots, np.inf))

    own = blocks.diagonal()
    pivots = np.maximum(own, np.where(is_vector[:, None] & ~is_vector, 0, added(own)).max(axis=1))
    for _ in own:  # a multiplier of a multiplier, such as that of a mean pressure
        pivots = np.where(pivots > 0, pivots, added(pivots).max(axis=1))
    return pivots
