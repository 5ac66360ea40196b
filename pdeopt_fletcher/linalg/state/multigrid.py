"""Multigrid for the state: from higher degrees down to P1, and from there algebraically, field by field."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from pdeopt_fletcher.core.fields import Coarsening, StateField
from pdeopt_fletcher.core.model import StateStructure
from pdeopt_fletcher.core.thresholds import THRESHOLDS
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.span import orthonormal_rows

_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.0, "pc_gamg_process_eq_limit": 400}
# Symmetric Gauss–Seidel smooths more for its cost than Chebyshev's polynomial, but PETSc cannot transpose it.
_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
# It is GAMG's default, except on a block that needs no coarsening, such as a diagonal one.
_POLYNOMIAL = {"mg_levels_pc_type": "jacobi"}


class Multigrid:
    """Sets up the preconditioner. Its methods are collective.

    Aggregates that mix unlike fields are poor, so several get block Gauss–Seidel, there and back. If the user asks for
    GAMG by name, it gets the whole matrix.
    """

    def __init__(self, workspace: Workspace, structure: StateStructure, prefix: str) -> None:
        self._workspace, self._structure = workspace, structure
        self._is_ours = not PETSc.Options(prefix).hasName("pc_type")
        self._coarse: PETSc.Mat | None = None

    @property
    def _has_linear_level(self) -> bool:
        return self._is_ours and any(field.coarsening for field in self._structure.fields())

    @property
    def _is_split(self) -> bool:
        return self._is_ours and len(self._structure.fields()) > 1

    def options(self, *, symmetric: bool) -> dict[str, object]:
        """Return the options, without prefix."""
        smoother: dict[str, object] = dict(_SWEEP if symmetric else _POLYNOMIAL)
        cycle = smoother | _GAMG | {"pc_gamg_coarse_eq_limit": THRESHOLDS.multigrid_levels}
        if self._is_split:
            each, count = cycle | {"ksp_type": "preonly"}, len(self._structure.fields())
            cycle = {f"fieldsplit_{k}_{name}": value for k in range(count) for name, value in each.items()}
            cycle |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "symmetric_multiplicative"}
        if not self._has_linear_level:
            return cycle
        return smoother | {"pc_type": "mg"} | {f"mg_coarse_{name}": value for name, value in cycle.items()}

    def describe(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Tell a new preconditioner of the levels, the nodes and the smooth modes."""
        fields = self._structure.fields()
        if self._has_linear_level:
            interpolation, fields = self._linear_level
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, interpolation)
            if self._coarse is not None:
                self._coarse.destroy()
            self._coarse = self._project(matrix, None)
            pc.getMGCoarseSolve().setOperators(self._coarse)
            pc, matrix = pc.getMGCoarseSolve().getPC(), self._coarse
        if self._is_split:
            pc.setType("fieldsplit")
            first, workspace = matrix.getOwnershipRange()[0], self._workspace
            for index, field in enumerate(fields):
                rows = PETSc.IS().createGeneral((first + field.rows).astype(PETSc.IntType), comm=workspace.comm)
                workspace.own(rows).setBlockSize(field.node_size)
                rows.compose("nearnullspace", self._span(field.modes()))
                pc.setFieldSplitIS((str(index), rows))
        elif len(modes := replace(self._structure, fields=lambda: fields).smooth_modes()) > 1:
            matrix.setBlockSize(fields[0].node_size if len(fields) == 1 else 1)
            matrix.setNearNullSpace(self._span(modes))

    def follow(self, matrix: PETSc.Mat) -> None:
        """Take the new values of the matrix, before the preconditioner is set up again."""
        if self._coarse is not None:
            self._project(matrix, self._coarse)

    def _project(self, matrix: PETSc.Mat, out: PETSc.Mat | None) -> PETSc.Mat:
        product = matrix.ptap(self._linear_level[0])  # which holds on to a far larger one
        result = self._workspace.own(product.copy()) if out is None else product.copy(out)
        product.destroy()
        return result

    @cached_property
    def _linear_level(self) -> tuple[PETSc.Mat, list[StateField]]:
        """Return the interpolation from that level, and its fields, one after another on each rank."""
        comm, fields = self._workspace.comm, self._structure.fields()
        levels = [field.coarsening() if field.coarsening else self._identity(field) for field in fields]
        sizes = np.array(comm.allgather([level.places.size for level in levels]))  # by rank and field
        starts, ends_within = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape), np.cumsum(sizes, axis=0)
        rows, columns, values, coarse = [], [], [], []
        for k, (field, level) in enumerate(zip(fields, levels, strict=True)):
            entries = level.interpolation.tocoo()
            owners = np.searchsorted(ends_within[:, k], entries.col, side="right")
            rows.append(field.rows[entries.row])
            columns.append(entries.col + (starts - ends_within + sizes)[owners, k])
            values.append(entries.data)
            own = starts[comm.rank, k] - starts[comm.rank, 0] + np.arange(level.places.size)
            coarse.append(_at_vertices(field, level.places, own, level.node_size))
        shape = sum(field.rows.size for field in fields), sizes.sum()
        table = sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape)
        csr = table.indptr.astype(PETSc.IntType), table.indices.astype(PETSc.IntType), table.data
        layout = (shape[0], None), (sizes[comm.rank].sum(), None)
        return self._workspace.own(PETSc.Mat().createAIJ(layout, csr=csr, comm=comm)), coarse

    def _identity(self, field: StateField) -> Coarsening:
        comm, size = self._workspace.comm, field.rows.size
        counts = comm.allgather(size)
        matrix = sparse.eye_array(size, sum(counts), k=sum(counts[: comm.rank])) if size else sparse.csr_array((0, 1))
        return Coarsening(np.arange(size), field.node_size, matrix)

    def _span(self, modes: np.ndarray) -> PETSc.NullSpace:
        comm, own = self._workspace.comm, self._workspace.own
        vectors = [own(PETSc.Vec().createWithArray(row, comm=comm)) for row in orthonormal_rows(comm, modes)]
        return own(PETSc.NullSpace().create(vectors=vectors, comm=comm))


def _at_vertices(field: StateField, places: np.ndarray, rows: np.ndarray, node_size: int) -> StateField:
    return replace(field, rows=rows, modes=lambda: field.modes()[:, places], coarsening=None, node_size=node_size)
