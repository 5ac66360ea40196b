"""The derivatives of a problem in stages at one point, as sparse matrices of one stage each."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, VARIABLES, Counts
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.stages import StagedLinearization, labels_of, numbered
from pdeopt_fletcher.fem.discrete.functionals import Expansion
from pdeopt_fletcher.fem.stages.forms import Block
from pdeopt_fletcher.fem.stages.layout import Group, Tables
from pdeopt_fletcher.fem.stages.marching import March
from pdeopt_fletcher.fem.stages.matrices import BlockAssembler, BlockMatrices
from pdeopt_fletcher.fem.stages.regularizer import ControlHessian
from pdeopt_fletcher.linalg.entries import absolute_row_sums
from pdeopt_fletcher.linalg.state.solver import PREFIX

if TYPE_CHECKING:
    from pdeopt_fletcher.fem.stages.discrete import StagedDiscretization


class BlockLinearization(StagedLinearization):
    """Assembles a block again only when what it depends on has moved, and once for all stages that are alike.

    Args:
        problem: The discretisation.
        assembler: Makes the matrices.
        counts: The counters.
        first: A linearization with which to share the blocks that never change.
    """

    def __init__(
        self,
        problem: "StagedDiscretization",
        assembler: BlockAssembler,
        counts: Counts,
        first: "BlockLinearization | None",
    ) -> None:
        super().__init__(counts)
        self._problem, self._assembler, self._stage = problem, assembler, problem.stage
        workspace, forms, layout = assembler.workspace, problem.stage.forms, problem.stage.layout
        self._forms, self._layout = forms, layout
        self.gradient, self._x = workspace.vector(VARIABLES), np.zeros(layout.size)
        self._minus_y = np.zeros(workspace.sizes(CONSTRAINTS)[0])
        self._tables: Tables = []
        self._expansion: Expansion | None = None
        self._march: March | None = None
        self._ticks, self._moved_at, self._multiplier_at = itertools.count(1), [0] * len(Group), 0
        self._group_labels: dict[Group, np.ndarray] = {}
        self.limit_gradients = np.empty((0, layout.size))
        self._unmerged: list[BlockMatrices] = []
        self._moving: list[tuple[BlockMatrices, list[Group], bool]] = []
        self._matrices: dict[Block, BlockMatrices] = {}
        for block in (*forms.jacobian, *forms.objective_hessian, *forms.residual_hessian):
            groups, weighted = sorted(forms.groups(block)), block in forms.residual_hessian
            load, labels = partial(self._load, weighted=weighted), partial(self._labels, block, weighted)
            matrices = BlockMatrices(assembler, block, load, labels)
            if groups or weighted:
                self._moving.append((matrices, groups, weighted))
            else:
                matrices = (
                    first._matrices[block] if first else BlockMatrices(assembler, block, problem.load_data, labels)
                )
                self._unmerged += [matrices] * (first is None)
            self._matrices[block] = matrices
        self._unmerged = first._unmerged if first else self._unmerged
        self._of_jacobian, self._of_objective, self._of_residual = (
            [self._matrices[block] for block in blocks]
            for blocks in (forms.jacobian, forms.objective_hessian, forms.residual_hessian)
        )
        self._of_controls = [each for each in self._of_jacobian if each.block.columns.group is not Group.STATES]
        self.diagonal: BlockMatrices = self._of_jacobian[0]
        self.below, self.acting_later = (
            next(iter(self._jacobian_blocks(group, lag=1)), None) for group in (Group.STATES, Group.OWN)
        )
        own = self._jacobian_blocks(Group.OWN, lag=0)
        self.acting = own.pop(0) if own and len(own[0].block.stages) == layout.count else None
        self.acting_first = own[0] if own else None
        self._regularizing = [each for each in self._of_objective if each.block.rows.group is not Group.STATES]
        self._regularizer: ControlHessian = (
            first._regularizer
            if first and problem.state.constant_regularizer
            else ControlHessian(workspace, layout, self._regularizing)
        )

    def _jacobian_blocks(self, group: Group, *, lag: int) -> list[BlockMatrices]:
        return [
            each for each in self._of_jacobian if (each.block.columns.group, each.block.columns.lag) == (group, lag)
        ]

    def _load(self, stage: int, *, weighted: bool = False) -> None:
        self._stage.load(self._tables, stage)
        if weighted:
            self._stage.load_multiplier(self._multipliers, stage)

    def _labels(self, block: Block, weighted: bool) -> np.ndarray:
        """Number the stages alike where all that a block contains has the same values."""
        layout, stages = self._layout, np.arange(self._layout.count)
        if weighted:
            return stages
        parts = self._stage.schedule.labels(block.leaves)
        used = {k for k, field in enumerate(self._forms.fields) if field in block.leaves}
        for port in (port for port in layout.ports if used & set(port.indices) and port.group is not Group.SHARED):
            if port.group not in self._group_labels:
                rows = layout.tables(self._x)[port.group]
                self._group_labels[port.group] = labels_of(self._stage.comm, (row.tobytes() for row in rows))
            parts.append(self._group_labels[port.group][np.maximum(stages - port.lag, 0)])
        return numbered(zip(0 * stages, *parts, strict=True))

    def _follow(self) -> None:
        for matrices, groups, weighted in self._moving:
            matrices.follow((weighted * self._multiplier_at, *(self._moved_at[group] for group in groups)))

    def move_state_jacobian(self, x: PETSc.Vec) -> None:
        pairs = zip(self._layout.tables(x.array_r), self._layout.tables(self._x), strict=True)
        moved = maxima(self._stage.comm, *(not (self._tables and np.array_equal(*pair)) for pair in pairs))
        if any(moved):
            self._x[:], tick = x.array_r, next(self._ticks)
            self._moved_at = [tick if each else earlier for each, earlier in zip(moved, self._moved_at, strict=True)]
            self._tables, self._group_labels = self._layout.with_ghosts(self._x), {}
            self._follow()
        while self._unmerged:
            self._unmerged.pop().merge_equal()

    def move_to(self, x: PETSc.Vec) -> None:
        self.move_state_jacobian(x)
        for matrices in self._of_jacobian:
            matrices.assemble()
        self._expansion = self._problem.differentiate(self._x, self._tables, self.gradient.array)
        if self._expansion:
            self.limit_gradients, self.dense_energy = self._expansion.gradients[1:], self._expansion.dense_energy

    def weigh_limits(self, multipliers: np.ndarray) -> None:
        if self._expansion:
            self._expansion.weigh(multipliers)
            self.dense_energy = self._expansion.dense_energy

    def _weight(self, matrices: BlockMatrices) -> float:
        index = matrices.block.weight
        return 1.0 if index is None or self._expansion is None else float(self._expansion.weights[index])

    def set_multiplier(self, y: PETSc.Vec) -> None:
        if self._of_residual:
            np.negative(y.array_r, out=self._minus_y)
            self._multipliers, self._multiplier_at = self._stage.multipliers(self._minus_y), next(self._ticks)
            self._follow()
        for matrices in (*self._of_objective, *self._of_residual):
            matrices.assemble()

    def march(self, x: PETSc.Vec, must_stop: Callable[[], bool]) -> bool:
        self._march = self._march or March(self._assembler, self._problem.state, self.counts, PREFIX)
        return self._march.solve(x.array, must_stop)

    def regularizer(self) -> PETSc.Mat | None:
        return self._regularizer.at(list(map(self._weight, self._regularizing))) if self._regularizing else None

    def state_curvature(self) -> np.ndarray:
        layout = self._layout
        sums, tables = np.zeros(layout.size), layout.blank()
        for each in self._of_objective:
            if each.block.columns.group is Group.STATES:
                each.add_row_sums(absolute_row_sums, layout.tables(sums)[Group.STATES], abs(self._weight(each)))
        if self._problem.misfits:
            for misfit in self._problem.misfits:
                misfit.add_row_sums(tables)
            layout.collect(tables, sums)
        return sums[: layout.split]

    def state_row_sizes(self) -> np.ndarray:
        sums = np.zeros(self._layout.split)
        self.diagonal.add_row_sums(absolute_row_sums, self._layout.states(sums))
        return sums

    def control_squares(self, weights: np.ndarray) -> np.ndarray:
        layout = self._layout
        sums = np.zeros(layout.size - layout.split)
        for each in self._of_controls:
            squares = each.at(each.block.stages[0]).duplicate()
            at = partial(_squared, each, squares, [])
            each.add_product([layout.states(weights)], layout.controls(sums), transpose=True, matrix_at=at)
            squares.destroy()
        return sums

    def jacobian_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raise TypeError("the J of a problem in stages is never assembled")

    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_jacobian, self._layout.tables(s.array_r), [self._layout.states(_cleared(out))])

    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_jacobian, [self._layout.states(y.array_r)], self._layout.tables(_cleared(out)), True)

    def _control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_controls, self._layout.controls(p.array_r), [self._layout.states(_cleared(out))])

    def _control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_controls, [self._layout.states(y.array_r)], self._layout.controls(_cleared(out)), True)

    def _hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._second_derivative([*self._of_objective, *self._of_residual], s.array_r, _cleared(out))

    def _objective_hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._second_derivative(self._of_objective, s.array_r, _cleared(out))

    def _second_derivative(self, blocks: list[BlockMatrices], s: np.ndarray, out: np.ndarray) -> None:
        layout = self._layout
        source, target = layout.tables(s), layout.tables(out)
        for each in blocks:
            for transpose in (False, True)[: 1 + each.block.mirrored]:
                each.add_product(source, target, transpose=transpose, factor=self._weight(each))
        if self._problem.misfits:
            near, sums = layout.with_ghosts(s), layout.blank()
            for misfit in self._problem.misfits:
                misfit.add_hessian_product(near, sums)
            layout.collect(sums, out)
        if self._expansion:
            self._expansion.add_dense_product(s, out)

    def _curvature(self, w: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        stage, step, weights = self._stage, self._layout.with_ghosts(s.array_r), self._stage.multipliers(w.array_r)

        def load(n: int) -> None:
            self._load(n)
            stage.load_direction(step, n, self._forms.direction)
            stage.load_multiplier(weights, n)

        stage.assemble(self._forms.curvature_action, range(self._layout.count), load, _cleared(out))

    def _curvature_rows(self, a: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        first, second = (self._layout.with_ghosts(each.array_r) for each in (s, a))

        def load(n: int) -> None:
            self._load(n)
            self._stage.load_direction(first, n, self._forms.direction)
            self._stage.load_direction(second, n, self._forms.second_direction)

        self._stage.assemble_equations(self._forms.curvature_rows_action, load, out.array)


def _cleared(vector: PETSc.Vec) -> np.ndarray:
    vector.zeroEntries()
    return vector.array


def _multiply(blocks: list[BlockMatrices], source: Tables, out: Tables, transpose: bool = False) -> None:
    for each in blocks:
        each.add_product(source, out, transpose=transpose)


def _squared(matrices: BlockMatrices, out: PETSc.Mat, held: list[int], stage: int) -> PETSc.Mat:
    """Return a stage's matrix with its entries squared, in `out`, whose version `held` remembers."""
    if held != [matrices.versions[stage]]:
        offsets, columns, values = matrices.at(stage).getValuesCSR()
        out.setValuesCSR(offsets, columns, values**2)
        out.assemble()
        held[:] = [matrices.versions[stage]]
    return out
