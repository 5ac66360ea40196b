"""Algebraic multigrid for the state: one hierarchy, or one for each state of a list."""

import numpy as np
from petsc4py import PETSc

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
    """Sets up the preconditioner.

    Aggregates that mix unlike states are poor, so a list of states gets block Gauss–Seidel, there and back. That
    is exact for a block triangular matrix in any order.
    """

    def __init__(self, workspace: Workspace, structure: StateStructure, prefix: str) -> None:
        self._workspace, self._structure = workspace, structure
        self._split = len(structure.parts) > 1 and not PETSc.Options(prefix).hasName("pc_type")

    def options(self, *, symmetric: bool) -> dict[str, object]:
        """Return the options, without prefix."""
        cycle: dict[str, object] = {**_GAMG, "pc_gamg_coarse_eq_limit": THRESHOLDS.multigrid_levels}
        cycle |= _SWEEP if symmetric else _POLYNOMIAL
        if not self._split:
            return cycle
        cycle["ksp_type"] = "preonly"
        blocks = {f"fieldsplit_{k}_{name}": cycle[name] for k in range(len(self._structure.parts)) for name in cycle}
        return blocks | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "symmetric_multiplicative"}

    def describe(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Tell a new preconditioner of the nodes and the smooth modes. Collective."""
        structure, workspace = self._structure, self._workspace
        modes = structure.smooth_modes() if structure.smooth_modes else np.empty((0, matrix.getLocalSize()[0]))
        if not self._split:
            if len(modes) > 1:
                matrix.setBlockSize(structure.block_size)
                matrix.setNearNullSpace(self._span(modes))
            return
        pc.setType("fieldsplit")
        first = matrix.getOwnershipRange()[0]
        for index, (part, node_size) in enumerate(structure.parts):
            rows = workspace.own(PETSc.IS().createStride(part.stop - part.start, first + part.start, 1, workspace.comm))
            rows.setBlockSize(node_size)
            rows.compose("nearnullspace", self._span(modes[:, part]))
            pc.setFieldSplitIS((str(index), rows))

    def _span(self, modes: np.ndarray) -> PETSc.NullSpace:
        comm, own = self._workspace.comm, self._workspace.own
        vectors = [own(PETSc.Vec().createWithArray(row, comm=comm)) for row in orthonormal_rows(comm, modes)]
        return own(PETSc.NullSpace().create(vectors=vectors, comm=comm))
