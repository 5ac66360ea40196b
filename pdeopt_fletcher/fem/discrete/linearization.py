"""The derivatives of a UFL problem at one point, as sparse matrices of one stage each."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import VARIABLES, Counts, StateLinearization, StateStructure
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.stages import labels_of
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.discretization import Discretization
from pdeopt_fletcher.fem.discrete.expansion import Expansion
from pdeopt_fletcher.fem.discrete.forms import Block
from pdeopt_fletcher.fem.discrete.layout import Group, Tables
from pdeopt_fletcher.fem.discrete.marching import March
from pdeopt_fletcher.fem.discrete.matrices import BlockMatrices, Matrices
from pdeopt_fletcher.fem.discrete.regularizer import ControlHessian
from pdeopt_fletcher.fem.discrete.stage import Load
from pdeopt_fletcher.linalg.entries import absolute_row_sums
from pdeopt_fletcher.linalg.state.solver import PREFIX


class BlockLinearization(StateLinearization):
    """Assembles a block again only when what it depends on has moved, and once for all stages that are alike.

    T and S, which are used less often, are form actions.

    Args:
        problem: The discretisation.
        state: What it is like.
        matrices: Makes the matrices.
        affine: The short cuts.
        counts: The counters.
        first: A linearization with which to share what never changes, and the room for the blocks with a multiplier.
            A trial point needs those only once it is accepted.
    """

    def __init__(
        self,
        problem: Discretization,
        state: StateStructure,
        matrices: Matrices,
        affine: AffineTerms,
        counts: Counts,
        first: "BlockLinearization | None",
    ) -> None:
        super().__init__(counts)
        self._problem, self._state, self._matrices, self._affine, self._first = problem, state, matrices, affine, first
        self._stage, self._forms, layout = problem.stage, problem.forms, problem.layout
        self._layout, self.gradient = layout, matrices.workspace.vector(VARIABLES)
        self._x, self._minus_y = np.zeros(layout.size), np.zeros(layout.split)
        self._loaders: dict[bool, Load] = {}  # without the multiplier, and with it
        self._expansion: Expansion | None = None
        self._group_labels: dict[Group, np.ndarray] = {}
        self._moving: list[BlockMatrices] = []
        self.limit_gradients = np.empty((0, layout.size))
        self._of_jacobian = [self._matrices_of(block) for block in self._forms.jacobian]
        self._of_objective = [self._matrices_of(block) for block in self._forms.objective_hessian]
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
            if first and state.constant_regularizer
            else ControlHessian(matrices.workspace, layout, self._regularizing)
        )

    def _matrices_of(self, block: Block) -> BlockMatrices:
        if not block.groups:
            return self._matrices.fixed(block)
        load, labels = partial(self._load, False), partial(self._labels, block)
        self._moving.append(BlockMatrices(self._matrices, block, load, labels))
        return self._moving[-1]

    @cached_property
    def _of_residual(self) -> list[BlockMatrices]:
        blocks, load = self._forms.residual_hessian, partial(self._load, True)
        shelves = [each.shelf for each in self._first._of_residual] if self._first else [None] * len(blocks)
        own = [
            BlockMatrices(self._matrices, block, load, partial(np.arange, self._layout.count), shelf=shelf)
            for block, shelf in zip(blocks, shelves, strict=True)
        ]
        self._moving += own
        return own

    def _jacobian_blocks(self, group: Group, *, lag: int) -> list[BlockMatrices]:
        ports = ((each, each.block.columns) for each in self._of_jacobian)
        return [each for each, port in ports if (port.group, port.lag) == (group, lag)]

    def _load(self, weighted: bool, stage: int) -> None:
        if weighted not in self._loaders:
            self._loaders[weighted] = self._stage.loader(self._x, y=self._minus_y if weighted else None)
        self._loaders[weighted](stage)

    def _labels(self, block: Block) -> np.ndarray:
        """Number the stages alike where all that a block contains has the same values."""
        layout, stages, parts = self._layout, np.arange(self._layout.count), []
        used = {k for k, field in enumerate(layout.fields) if field in block.leaves}
        for port in (port for port in layout.ports if used & port.indices.keys() and port.group is not Group.SHARED):
            if port.group not in self._group_labels:
                self._group_labels[port.group] = labels_of(layout.comm, layout.tables(self._x)[port.group])
            parts.append(self._group_labels[port.group][np.maximum(stages - port.lag, 0)])
        return self._stage.schedule.labels(block.leaves, *parts)

    def move_state_jacobian(self, x: PETSc.Vec) -> None:
        pairs = zip(self._layout.tables(x.array_r), self._layout.tables(self._x), strict=True)
        moved = maxima(self._layout.comm, *(not np.array_equal(*pair) for pair in pairs))
        if any(moved):
            self._x[:] = x.array_r
            self._loaders, self._group_labels = {}, {}
            for each in (each for each in self._moving if any(moved[group] for group in each.block.groups)):
                each.forget()

    def move_to(self, x: PETSc.Vec) -> None:
        self.move_state_jacobian(x)
        self._assemble_jacobian()
        self._expansion = self._problem.differentiate(self._x, self._affine, self.gradient.array)
        self.limit_gradients = self._problem.affine_rows
        if self._expansion:
            own = self._expansion.gradients[1:]
            self.limit_gradients = np.vstack([own, self.limit_gradients]) if len(self.limit_gradients) else own
            self.dense_energy = self._expansion.dense_energy

    def _assemble_jacobian(self) -> None:
        for matrices in self._of_jacobian:
            matrices.assemble()

    def weigh_limits(self, multipliers: np.ndarray) -> None:
        if self._expansion:
            self._expansion.weigh(multipliers[: len(self._problem.functionals.limits)])
            self.dense_energy = self._expansion.dense_energy

    def _weight(self, integral: int | None) -> float:
        return 1.0 if integral is None or self._expansion is None else float(self._expansion.weights[integral])

    def set_multiplier(self, y: PETSc.Vec) -> None:
        if self._of_residual:
            np.negative(y.array_r, out=self._minus_y)
            self._loaders.pop(True, None)
        for matrices in self._of_residual:
            matrices.forget()
        for matrices in (*self._of_objective, *self._of_residual):
            matrices.assemble()

    @cached_property
    def _march(self) -> March:
        return March(self._matrices, self._affine, self._state, self.counts, PREFIX)

    def march(self, x: PETSc.Vec, must_stop: Callable[[], bool]) -> bool:
        return self._march.solve(x.array, must_stop)

    def regularizer(self) -> PETSc.Mat | None:
        weights = [self._weight(each.block.integral) for each in self._regularizing]
        return self._regularizer.at(weights) if weights else None

    def factored_weights(self) -> list[float]:
        return [self._weight(integral) for integral in self._problem.priors]

    def state_curvature(self) -> np.ndarray:
        layout = self._layout
        sums = np.zeros(layout.split)
        for each in self._of_objective:
            if each.block.columns.group is Group.STATES:
                each.add_row_sums(absolute_row_sums, layout.states(sums), abs(self._weight(each.block.integral)))
        if self._problem.misfits:
            tables = layout.blank()
            for misfit in self._problem.misfits:
                misfit.add_row_sums(tables)
            layout.halos[Group.STATES].collect(tables[Group.STATES], layout.states(sums))
        return sums

    def state_row_sizes(self, units: np.ndarray | None = None) -> np.ndarray:
        sums = np.zeros(self._layout.split)
        self.diagonal.add_row_sums(partial(absolute_row_sums, units=units), self._layout.states(sums))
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
        height = self._layout.shapes[Group.STATES][1]
        parts = [
            (stage * height + np.repeat(np.arange(height), np.diff(offsets)), columns, values)
            for each in self._of_jacobian
            for stage, offsets, columns, values in each.entries(Group.STATES)
        ]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values

    def hessian_blocks(self) -> list[BlockMatrices]:
        """Return the sparse terms of H, without their weights and their mirror images."""
        return [*self._of_objective, *self._of_residual]

    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_jacobian, self._layout.tables(s.array_r), [self._layout.states(_cleared(out))])

    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_jacobian, [self._layout.states(y.array_r)], self._layout.tables(_cleared(out)), True)

    def _control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_controls, self._layout.controls(p.array_r), [self._layout.states(_cleared(out))])

    def _control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        _multiply(self._of_controls, [self._layout.states(y.array_r)], self._layout.controls(_cleared(out)), True)

    def _hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._add_sparse_curvature(s.array_r, _cleared(out), with_residual=True)
        self._add_formless_curvature(s.array_r, out.array)

    def _objective_hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._add_sparse_curvature(s.array_r, _cleared(out), with_residual=False)
        self._add_formless_curvature(s.array_r, out.array)

    def _add_sparse_curvature(self, s: np.ndarray, out: np.ndarray, *, with_residual: bool) -> None:
        source, target = self._layout.tables(s), self._layout.tables(out)
        for each in self.hessian_blocks() if with_residual else self._of_objective:
            each.add_hessian_product(source, target, self._weight(each.block.integral))

    def _add_formless_curvature(self, s: np.ndarray, out: np.ndarray) -> None:
        """Add the terms of ∇²f s that come from sensors, from priors, and from nonlinear functions of integrals."""
        for integral, prior in self._problem.priors.items():
            out[prior.places] += self._weight(integral) * prior.multiply(s[prior.places])
        if self._problem.misfits:
            near, sums = self._layout.with_ghosts(s), self._layout.blank()
            for misfit in self._problem.misfits:
                misfit.add_hessian_product(near, sums)
            self._layout.collect(sums, out)
        if self._expansion:
            self._expansion.add_dense_product(s, out)

    def _curvature(self, w: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        load = self._stage.loader(self._x, y=w.array_r, s=s.array_r)
        self._stage.add(self._forms.curvature_action, self._stage.every, load, _cleared(out))

    def _curvature_rows(self, a: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        load = self._stage.loader(self._x, s=s.array_r, a=a.array_r)
        self._stage.equations(self._forms.curvature_rows_action, self._stage.every, load, out.array)


class ActionLinearization(BlockLinearization):
    """Applies all derivatives as form actions, and assembles only what the preconditioners ask for."""

    def _assemble_jacobian(self) -> None:
        self.diagonal.assemble()

    def set_multiplier(self, y: PETSc.Vec) -> None:
        np.negative(y.array_r, out=self._minus_y)

    def _apply_jacobian(self, s: np.ndarray, out: PETSc.Vec) -> None:
        stage = self._stage
        stage.equations(self._forms.jacobian_action, stage.every, stage.loader(self._x, s=s), out.array)

    def _apply_adjoint(self, y: PETSc.Vec, out: np.ndarray) -> None:
        stage = self._stage
        stage.add(self._forms.adjoint_action, stage.every, stage.loader(self._x, y=y.array_r), out)

    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply_jacobian(s.array_r, out)

    def _control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply_jacobian(np.concatenate([np.zeros(self._layout.split), p.array_r]), out)

    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply_adjoint(y, _cleared(out))

    def _control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply_adjoint(y, whole := np.zeros(self._layout.size))
        out.array[:] = whole[self._layout.split :]

    def _add_sparse_curvature(self, s: np.ndarray, out: np.ndarray, *, with_residual: bool) -> None:
        stage, forms, load = self._stage, self._forms, self._stage.loader(self._x, y=self._minus_y, s=s)
        for term in forms.terms:
            stage.add(forms.hessian_action(term), term.stages, load, out, self._weight(term.integral))
        if with_residual:
            stage.add(forms.curvature_action, stage.every, load, out)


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
