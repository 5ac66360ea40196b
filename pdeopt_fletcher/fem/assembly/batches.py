"""Assembling the terms without derivatives for thousands of cells at once, which is several times faster than FFCx.

Like a compiled form, a term reads its Functions, its Constants and the coordinates anew each time.
"""

from collections.abc import Iterator

import basix
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.fem.assembly.integrands import Program, batched_and_rest, is_costly

_BATCH = 4096  # cells, whose arrays stay in the cache


class Cells:
    """The owned cells of a mesh, in batches.

    Attributes:
        suitable: Whether the mesh is large enough for batches, and has straight simplices.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, cells = mesh, mesh.topology.index_map(mesh.topology.dim)
        self.count = cells.size_local
        self.batches = [slice(first, min(first + _BATCH, self.count)) for first in range(0, self.count, _BATCH)]
        self.total: int = cells.size_global
        self.suitable = self.total >= THRESHOLDS.batches and mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        self._nodes = self._scales = np.empty(0)
        self._dofs: dict[int, list[np.ndarray]] = {}

    def dofs(self, space: fem.FunctionSpace) -> list[np.ndarray]:
        """Return the dofs of each batch, with a column for each cell."""
        if id(space) not in self._dofs:
            self._dofs[id(space)] = [space.dofmap.list[batch].T.astype(np.intp, order="C") for batch in self.batches]
        return self._dofs[id(space)]

    def scales(self) -> np.ndarray:
        """Return the volume of each cell over that of the reference cell."""
        geometry = self.mesh.geometry
        if not np.array_equal(self._nodes, geometry.x):
            self._nodes, self._scales = geometry.x.copy(), np.empty(self.count)
            nodes_of_cells = geometry.dofmaps[0]
            for batch in self.batches:
                corners = self._nodes.take(nodes_of_cells[batch].T, axis=0)
                edges = corners[1:] - corners[0]
                spanned = edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1])
                products = np.einsum("cx,cx->c", spanned, edges[2] if len(edges) == 3 else spanned)
                self._scales[batch] = np.abs(products) if len(edges) == 3 else np.sqrt(products)
        return self._scales

    def split(self, form: ufl.Form) -> tuple[list["BatchedTerm"], ufl.Form]:
        """Return the terms of a form that batches can assemble, and the rest of it."""
        integrands: dict[int, ufl.core.expr.Expr] = {}
        rest = []
        for term in form.integrals():
            covered = self._covers(term)
            batched, other = batched_and_rest(term.integrand(), self.mesh) if covered else (ufl.zero(), None)
            if isinstance(batched, ufl.classes.Zero):
                rest.append(term)
                continue
            degree = term.metadata()["quadrature_degree"]
            integrands[degree] = integrands.get(degree, 0) + batched
            rest += [] if isinstance(other, ufl.classes.Zero) else [term.reconstruct(integrand=other)]
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        return [BatchedTerm(self, spaces, each, degree) for degree, each in integrands.items()], ufl.Form(rest)

    def _covers(self, term: ufl.Integral) -> bool:
        everywhere = (term.integral_type(), term.subdomain_id()) == ("cell", "everywhere")
        usual_rule = set(term.metadata()) == {"quadrature_degree"}
        return self.suitable and everywhere and usual_rule and term.ufl_domain() == self.mesh.ufl_domain()


class CellPattern:
    """The entries that the owned cells give to a matrix between two scalar spaces, in their local numbering.

    Attributes:
        places: For each batch, where each entry of each cell's matrix lies among `columns`.
        values: Room for the entries. Fresh memory would take as long to map as they take to sum.
    """

    def __init__(self, cells: Cells, spaces: list[fem.FunctionSpace]) -> None:
        rows, columns = (space.dofmap.list[: cells.count] for space in spaces)

        def incidence(dofs: np.ndarray, space: fem.FunctionSpace) -> sparse.csr_array:
            offsets = np.arange(0, dofs.size + 1, dofs.shape[1], dtype=np.int32)
            shape = cells.count, space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
            return sparse.csr_array((np.ones(dofs.size, dtype=bool), dofs.ravel(), offsets), shape)

        pattern = incidence(rows, spaces[0]).T.tocsr() @ incidence(columns, spaces[1])
        pattern.sort_indices()
        pattern.data = np.arange(pattern.nnz, dtype=pattern.indices.dtype)
        self.offsets, self.columns = pattern.indptr, pattern.indices
        self.values, height = np.empty(pattern.nnz), rows.shape[1]
        table = np.empty((cells.count, height * columns.shape[1]), pattern.dtype)  # in one piece, which can be freed
        self.places = [table[batch].ravel() for batch in cells.batches]
        for places, batch in zip(self.places, cells.batches, strict=True):
            in_rows = rows[batch].T.repeat(columns.shape[1], axis=0).ravel()
            places[:] = pattern[in_rows, np.tile(columns[batch].T.ravel(), height)]


class BatchedTerm:
    """An integral over all cells, with up to two arguments.

    Attributes:
        costly: Whether a compiled form would spend most of its time on it.
    """

    def __init__(
        self, cells: Cells, spaces: list[fem.FunctionSpace], integrand: ufl.core.expr.Expr, degree: int
    ) -> None:
        self.cells, self.spaces, self.costly = cells, spaces, is_costly(integrand)
        self._program = Program(integrand)
        points, weights = basix.make_quadrature(cells.mesh.basix_cell(), degree)

        def table(space: fem.FunctionSpace) -> np.ndarray:
            return space.ufl_element().tabulate(0, points)[0]

        self._tables = {function: table(function.function_space) for function in self._program.functions}
        self._weighted = weights[None]  # each product of basis functions at each point, times the point's weight
        for space in spaces:
            self._weighted = (self._weighted[:, None] * table(space).T).reshape(-1, len(weights))

    def value(self) -> float:
        """Return this rank's share of an integral without arguments."""
        return float(np.sum([entries.sum() for entries in self._entries()]))

    def add_to_vector(self, out: np.ndarray) -> None:
        """Add to an array over the local dofs, ghosts included."""
        for batch, entries in zip(self.cells.dofs(self.spaces[0]), self._entries(), strict=True):
            np.add.at(out, batch.ravel(), entries)

    def add_to_matrix(self, out: np.ndarray, pattern: CellPattern) -> None:
        """Add to the values of a pattern's entries."""
        for places, entries in zip(pattern.places, self._entries(), strict=True):
            np.add.at(out, places, entries)

    def _entries(self) -> Iterator[np.ndarray]:
        scales = self.cells.scales()
        sources = [(f.x.array, self.cells.dofs(f.function_space), table) for f, table in self._tables.items()]
        with np.errstate(all="ignore"):
            for k, batch in enumerate(self.cells.batches):
                factors = self._program([table @ values.take(dofs[k], mode="clip") for values, dofs, table in sources])
                weighted = self._weighted @ factors if sources else self._weighted.sum(axis=1, keepdims=True) * factors
                yield (weighted * scales[batch]).ravel()
