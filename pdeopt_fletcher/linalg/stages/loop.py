"""The closed loop, stage by stage: a stage's own controls feed back on its own state, so K is as sparse as J_u.

Where they also enter the next step, so does their feedback, in the block of K under the diagonal.
This is the matching of Pearson, Stoll and Wathen. Controls that the stages share do not feed back.
"""

from functools import cached_property, partial
from typing import cast

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, Counts, StateLinearization, StateStructure, Structure
from pdeopt_fletcher.core.profiling import SETUP
from pdeopt_fletcher.core.stages import StagedLinearization, first_of_each, labels_of
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.curvature import Curvature
from pdeopt_fletcher.linalg.entries import Entries
from pdeopt_fletcher.linalg.feedback.gain import Gain, Pattern, signed_rows
from pdeopt_fletcher.linalg.feedback.loop import Loop, Loops, Mode
from pdeopt_fletcher.linalg.stages.sweep import Chain, Sweeps, multiply, stage_workspace
from pdeopt_fletcher.linalg.state.costs import Price
from pdeopt_fletcher.linalg.state.solver import LinearSolver


class _StagedCurvature(Curvature):
    _derivatives: StagedLinearization

    @cached_property
    def row_sizes(self) -> np.ndarray:
        return self._derivatives.state_row_sizes()

    def _control_squares(self, weights: np.ndarray) -> np.ndarray:
        return self._derivatives.control_squares(weights)


class _Gains:
    """One gain for each set of stages that are alike.

    Attributes:
        labels: The index of each stage's gain.
        products: J_z F, for the gains that have been assembled.
        first_product: The same for the further term of J_z in stage 0.
    """

    def __init__(self) -> None:
        self.gains: list[Gain] = []
        self.labels: list[int] = []
        self.products: dict[int, PETSc.Mat] = {}
        self.first_product: PETSc.Mat | None = None
        self.designed_for: Curvature | None = None
        self.version, self.strength = 0, 0.0


class StagedLoops(Loops):
    """What the loops of all points share. Its methods are collective."""

    def __init__(self, workspace: Workspace, structure: Structure, counts: Counts, choice: str) -> None:
        super().__init__(workspace, structure, counts, choice, lags=False)
        assert self.state.stages is not None
        self.stages = self.state.stages
        self.part = stage_workspace(workspace, self.stages)
        self.stage_state, self.stage_control = self.part.vector(CONSTRAINTS), self.part.vector(CONTROLS)
        self.settings: dict[tuple[Mode, Loop | None], _Gains] = {}
        self.entries: Entries | None = None
        self.closed_blocks: dict[Mode, PETSc.Mat] = {}  # through which each block of K passes to its solver

    def loop(self, derivatives: StateLinearization) -> "StagedLoop":
        return StagedLoop(self, derivatives)

    def _pool(self, state: StateStructure) -> Sweeps:
        return Sweeps(self.workspace, state, self._counts, self._choice)

    def _pattern(self, derivatives: StateLinearization, costs: np.ndarray, *, with_dense: bool) -> Pattern:
        acting = cast(StagedLinearization, derivatives).acting
        assert acting is not None
        self.entries = self.entries or Entries(self.workspace, acting.at(0))
        sizes = sum(np.abs(acting.at(stage).getValuesCSR()[2]) for stage in first_of_each(acting.versions))
        return Pattern(
            self.workspace.comm,
            self.entries,
            np.asarray(sizes),
            self.own_controls(costs).mean(axis=0),
            constant=self.state.constant_control_jacobian,
            with_dense=with_dense,
        )

    def by_stage(self, states: np.ndarray) -> np.ndarray:
        """View values on the states with a row for each stage."""
        return states.reshape(self.stages.count, self.stages.states)

    def own_controls(self, controls: np.ndarray) -> np.ndarray:
        """View values on the controls with a row for each stage, without the shared ones."""
        count, size = self.stages.count, self.stages.controls
        return controls[: count * size].reshape(count, size)


class StagedLoop(Loop):
    """The loop at one point. Its methods are collective."""

    shared: StagedLoops
    derivatives: StagedLinearization

    def move(self) -> None:
        self.curvature = _StagedCurvature(self.shared.curvatures, self.derivatives)

    @property
    def closed(self) -> bool:
        return super().closed and self.derivatives.acting is not None

    def first_block(self) -> tuple[PETSc.Mat, np.ndarray]:
        return self.derivatives.diagonal.at(0), self.shared.by_stage(self.curvature.row_sizes)[0]

    def strength(self, mode: Mode) -> float:
        return self._gains(mode).strength if self.derivatives.acting else 0.0

    def price(self, mode: Mode) -> Price:
        return super().price(mode) if self.derivatives.acting else Price()

    def _gains(self, mode: Mode) -> _Gains:
        owner = None if self._circuit(mode).constant_gain else self
        setting = self.shared.settings.setdefault((mode, owner), _Gains())
        if setting.designed_for is None or (owner and setting.designed_for is not self.curvature):
            with SETUP:
                self._design_all(setting, mode)
        return setting

    def _design_all(self, setting: _Gains, mode: Mode) -> None:
        shared, diagonal, acting = self.shared, self.derivatives.diagonal, self.derivatives.acting
        assert acting is not None and shared.entries is not None
        comm, dimension = shared.workspace.comm, shared.state.dimension
        states, controls, shares = self._weights(lifting=mode is Mode.LIFTING)
        w, r = shared.by_stage(states), shared.own_controls(controls)
        sizes = shared.by_stage(self.curvature.row_sizes)
        # J_u only limits the gain, so stages whose J_u differs may share one.
        labels = labels_of(
            comm, zip(map(np.ndarray.tobytes, w), map(np.ndarray.tobytes, r), acting.versions, strict=True)
        )
        for label, stage in enumerate(first_of_each(labels)):
            if label == len(setting.gains):
                setting.gains.append(Gain(shared.part, self._circuit(mode).pattern, dimension))
            rows = signed_rows(comm, diagonal.at(stage), sizes[stage])
            lifting = None if shares is None else shared.own_controls(shares)[stage]
            setting.gains[label].design(shared.entries, acting.at(stage), w[stage], r[stage], rows, lifting=lifting)
        strengths = np.array([gain.strength for gain in setting.gains])[labels]
        # Short steps make J_u like a mass matrix, and then the effects of all steps add up.
        in_time = strengths.sum() * shared.part.sizes(CONSTRAINTS)[1] ** (-2 / dimension)
        setting.strength = float(max(strengths.max(), in_time if self.derivatives.below else 0.0))
        setting.labels, setting.products = labels.tolist(), {}
        setting.designed_for, setting.version = self.curvature, next(shared.versions)

    def _assembled(self) -> _Gains:
        setting, acting = self._gains(self.shared.mode), self.derivatives.acting
        assert acting is not None
        if not setting.products:
            with SETUP:
                stages = enumerate(first_of_each(setting.labels))
                setting.products = {label: setting.gains[label].assemble(acting.at(stage)) for label, stage in stages}
                if first := self.derivatives.acting_first:
                    product = setting.gains[setting.labels[0]].product_with(first.at(0), setting.first_product)
                    setting.first_product = product
        return setting

    def _closed_block(self, setting: _Gains, stage: int) -> PETSc.Mat:
        blocks, mode = self.shared.closed_blocks, self.shared.mode
        products = [setting.products[setting.labels[stage]]]
        if setting.first_product is not None:
            if stage and mode not in blocks:  # stage 0 has the widest pattern, which all stages must share
                self._closed_block(setting, 0)
            products += [setting.first_product] * (stage == 0)
        blocks[mode] = self._closed_matrix(self.derivatives.diagonal.at(stage), products, blocks.get(mode))
        return blocks[mode]

    def _closed_coupling(self, setting: _Gains, stage: int, x: PETSc.Vec, out: PETSc.Vec, transpose: bool) -> None:
        """Apply K[n, n − 1] = J_u[n, n − 1] − J_z[n, n − 1] F[n − 1]."""
        below, later = self.derivatives.below, self.derivatives.acting_later
        assert later is not None
        gain, control = setting.gains[setting.labels[stage - 1]], self.shared.stage_control
        if transpose:
            multiply(later, stage, x, control, transpose)
            gain.apply_transpose(control, out)
        else:
            gain.apply(x, control)
            multiply(later, stage, control, out, transpose)
        out.scale(-1)
        if below:
            multiply(below, stage, x, self.shared.stage_state, transpose)
            out.axpy(1, self.shared.stage_state)

    @property
    def solver(self) -> LinearSolver:
        derivatives = self.derivatives
        chain = Chain.of(derivatives)
        if self.closed:
            setting = self._assembled()
            versions = [
                (version, label, setting.version, stage == 0 and derivatives.acting_first is not None)
                for stage, (version, label) in enumerate(zip(chain.versions, setting.labels, strict=True))
            ]
            below = partial(self._closed_coupling, setting) if derivatives.acting_later else chain.below
            chain = Chain(versions, partial(self._closed_block, setting), below)
        solvers = self.shared.solvers
        assert isinstance(solvers, Sweeps)
        solvers.tolerance = self.shared.tolerance
        return solvers.along(chain)

    def feed(self, state: np.ndarray) -> np.ndarray:
        shared, setting, out = self.shared, self._assembled(), self._control.array
        out[shared.own_controls(out).size :] = 0
        for label, values, fed in zip(setting.labels, shared.by_stage(state), shared.own_controls(out), strict=True):
            shared.stage_state.array[:] = values
            setting.gains[label].apply(shared.stage_state, shared.stage_control)
            fed[:] = shared.stage_control.array_r
        return out

    def transform_gradient(self, g: np.ndarray) -> np.ndarray:
        if not self.closed:
            return g[: self._split]
        shared, setting, out = self.shared, self._assembled(), g[: self._split].copy()
        controls = shared.own_controls(g[self._split :])
        for label, values, states in zip(setting.labels, controls, shared.by_stage(out), strict=True):
            shared.stage_control.array[:] = values
            setting.gains[label].apply_transpose(shared.stage_control, shared.stage_state)
            states -= shared.stage_state.array_r
        return out
