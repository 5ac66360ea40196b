"""Renumbering a matrix into blocks of 2 × 2, on which PETSc's own factorisations run their unrolled kernels.

The order is nested dissection, with each subtree of the elimination tree in one piece. Neighbours in that order have
nearly the same fill, so pairing them costs little, except across the end of a subtree, where a dummy unknown steps in.
"""

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc


def _pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(rows.size, dtype=bool), (rows, columns)), (size, size))


def _elimination_tree(lower: sparse.coo_array, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the tree by Liu's algorithm, and start each subtree at an even place. The last node is the root.

    Returns:
        For each node: its parent, where its subtree starts in that of the parent, and how many places lie below it.
    """
    count, own = lengths.size, lengths.tolist()
    parents, tops, starts, below = [count - 1] * count, list(range(count)), [0] * count, [0] * count

    def attach(node: int, parent: int) -> None:
        parents[node], starts[node] = parent, below[parent] + below[parent] % 2
        below[parent] = starts[node] + below[node] + own[node]

    for row, node in zip(lower.row.tolist(), lower.col.tolist(), strict=True):
        while (top := tops[node]) != row:
            tops[node] = row
            if top == node:
                attach(node, row)
                break
            node = top
    for node in np.flatnonzero(np.array(tops[:-1]) == np.arange(count - 1)).tolist():
        attach(node, count - 1)
    return np.array(parents), np.array(starts), np.array(below)


def _sums_to_root(parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum values over each node's path to the root, whose own value is zero, by doubling the reach."""
    while (parents != parents.size - 1).any():
        values, parents = values + values[parents], parents[parents]
    return values


class Pairing:
    """The new numbering for the pattern of a matrix on one rank.

    Attributes:
        places: The new number of each unknown.
        size: How many there are with the dummies.
        height: That of the elimination tree, which governs the work of a factorisation.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        orders = matrix.getOrdering("nd")
        offsets, columns, _ = matrix.getValuesCSR()
        ranks = np.empty(offsets.size - 1, dtype=offsets.dtype)
        ranks[orders[0].getIndices()] = np.arange(ranks.size)
        for order in orders:
            order.destroy()
        ends = np.repeat(ranks, np.diff(offsets)), ranks[columns]
        later, earlier = np.maximum(*ends), np.minimum(*ends)

        # A run of neighbours is a path in the tree. As one node, it leaves a third of the work to the loop in Python.
        begins = np.ones(ranks.size, dtype=bool)
        begins[later[later == earlier + 1]] = False
        runs = np.cumsum(begins, dtype=ranks.dtype) - 1
        lengths = np.append(np.bincount(runs), 0)  # and an empty root, as the matrix may fall into parts
        later, earlier = runs[later], runs[earlier]
        apart = later != earlier
        lower = _pattern(later[apart], earlier[apart], lengths.size).tocoo()
        parents, starts, below = _elimination_tree(lower, lengths)
        shifts = (_sums_to_root(parents, starts) + below)[:-1] - np.flatnonzero(begins)
        self.places, self.size = shifts[runs[ranks]] + ranks, int(below[-1] + below[-1] % 2)
        self.height = int(_sums_to_root(parents, lengths).max())

    def create(self, source: PETSc.Mat, *, symmetric: bool) -> PETSc.Mat:
        """Return a matrix in blocks for `fill`. It holds only the upper triangle of a symmetric one."""
        offsets, columns, _ = source.getValuesCSR()
        pairs = (self.places // 2).astype(offsets.dtype)
        rows, others = np.repeat(pairs, np.diff(offsets)), pairs[columns]
        kept = rows <= others if symmetric else slice(None)
        lengths = np.diff(_pattern(rows[kept], others[kept], self.size // 2).indptr).astype(offsets.dtype)
        create = PETSc.Mat().createSBAIJ if symmetric else PETSc.Mat().createBAIJ
        paired = create(self.size, 2, nnz=lengths, comm=PETSc.COMM_SELF)
        if symmetric:
            paired.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        diagonal = np.arange(self.size + 1, dtype=offsets.dtype)
        paired.setValuesCSR(diagonal, diagonal[:-1], np.ones(self.size))  # which the dummies keep
        mapping = PETSc.LGMap().create(self.places.astype(offsets.dtype), comm=PETSc.COMM_SELF)
        paired.setLGMap(mapping, mapping)
        mapping.destroy()
        return paired


def fill(paired: PETSc.Mat, source: PETSc.Mat) -> None:
    """Copy values into a matrix from `Pairing.create`."""
    offsets, columns, values = source.getValuesCSR()
    paired.setValuesLocalIJV(offsets, columns, values, rowmap=np.arange(offsets.size - 1, dtype=offsets.dtype))
    paired.assemble()
