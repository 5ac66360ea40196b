"""The change of variables z = ζ − F u at each point, and the solver for K = J_u − J_z F.

With T = [I 0; −F I], the Jacobian in (u, ζ) is J T = [K J_z]. Iterates and steps stay in (u, z): only the linear
algebra knows of T. While the loop is open, F = 0. Where a control enters the next time step too, so does its
feedback, in the block of K under the diagonal.
"""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, Counts, StateLinearization, StateStructure, Structure
from pdeopt_fletcher.core.profiling import SETUP
from pdeopt_fletcher.core.stages import StageMatrices, first_of_each
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.curvature import STAND_IN, Curvature, Curvatures
from pdeopt_fletcher.linalg.entries import Entries, matrix_sum
from pdeopt_fletcher.linalg.feedback.gain import Pattern
from pdeopt_fletcher.linalg.feedback.gains import Gains
from pdeopt_fletcher.linalg.feedback.projected import ProjectedSolver
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.linalg.state.blocks import BlockSolver
from pdeopt_fletcher.linalg.state.costs import Costs, Price
from pdeopt_fletcher.linalg.state.pool import StateSolvers
from pdeopt_fletcher.linalg.state.solver import LinearSolver, StateSolver
from pdeopt_fletcher.linalg.state.sweep import Chain, multiply, stage_workspace


class Mode(IntEnum):
    """How the control feeds back. Checkpoints hold these numbers."""

    OPEN = 0
    MATCHED = 1  # as the objective suggests
    LIFTING = 2  # and at least as much as a singular J_u needs


@dataclass
class _Circuit:
    """What the points share in one closed mode: the pattern of F, the solvers for K, and the gains by their owner."""

    pattern: Pattern
    solvers: StateSolvers
    constant_gain: bool
    gains: dict[object, Gains] = field(default_factory=dict)


class Loops:
    """What the loops of all points share. Its methods are collective.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
        part: The workspace of one stage.
    """

    def __init__(
        self, workspace: Workspace, structure: Structure, counts: Counts, choice: str, *, lags: bool = False
    ) -> None:
        assert structure.state is not None
        self.workspace, self.structure, self.state = workspace, structure, structure.state
        self.part = stage_workspace(workspace, self.state.stages)
        self.curvatures = Curvatures(workspace, structure)
        self.mode, self.tolerance = Mode.OPEN, 1e-10
        self._counts, self._choice, self._lags = counts, choice, lags
        self._open = self._pool(self.state)
        self._circuits: dict[Mode, _Circuit] = {}
        self._entries: Entries | None = None
        self._gave_up_multigrid = False

    def _pool(self, state: StateStructure) -> StateSolvers:
        return StateSolvers(self.workspace, state, self._counts, self._choice, lags=self._lags)

    def spare_solver(self) -> StateSolver:
        """Return a new solver for matrices like a diagonal block of J_u."""
        return BlockSolver(self.part, self.state, self._counts, self._choice)

    def entries(self, acting: StageMatrices) -> Entries:
        """Return the pattern of a stage's J_z."""
        self._entries = self._entries or Entries(self.workspace, acting.at(0))
        return self._entries

    def forget_entries(self) -> None:
        """Free that pattern, which takes as much memory as J_z, until it is asked for again."""
        if self._entries:
            self._entries.destroy()
        self._entries = None

    @property
    def solvers(self) -> StateSolvers:
        """The solvers of the present mode."""
        return self._circuits[self.mode].solvers if self.mode in self._circuits else self._open

    @property
    def iterative(self) -> bool:
        """Whether solves are inexact."""
        return self.solvers.iterative

    def switch(self, mode: Mode, *, give_up_multigrid: bool = False) -> None:
        """Change the mode. Points must then be evaluated anew."""
        if mode != self.mode:
            self.solvers.release()
        self.mode, self._gave_up_multigrid = mode, give_up_multigrid
        if give_up_multigrid:
            self.solvers.give_up_multigrid()

    def circuit(self, mode: Mode, acting: StageMatrices, curvature: Curvature) -> _Circuit:
        """Return the circuit of a closed mode."""
        if mode not in self._circuits:
            state, masses = self.state, self.structure.weights[self.structure.constraints :]
            costs = state.stages.own_rows(curvature.controls if curvature.complete else masses).mean(axis=0)
            entries, stages = self.entries(acting), first_of_each(acting.versions)
            sizes = np.asarray(sum(np.abs(acting.at(stage).getValuesCSR()[2]) for stage in stages))
            constant, with_dense = state.constant_control_jacobian, mode is Mode.LIFTING
            pattern = Pattern(self.workspace.comm, entries, sizes, costs, constant=constant, with_dense=with_dense)
            constant &= self.structure.lower is None and self.structure.limits is None  # or a barrier adds to R and W
            constant &= state.constant_state_hessian and state.constant_regularizer
            constant &= curvature.complete or state.constant_jacobian
            solvers = self._pool(replace(state, constant_jacobian=state.constant_jacobian and constant))
            if self._gave_up_multigrid:
                solvers.give_up_multigrid()
            self._circuits[mode] = _Circuit(pattern, solvers, constant)
        return self._circuits[mode]


class Loop:
    """The loop at one point. Its methods are collective.

    Attributes:
        curvature: That of the objective at the point.
        added: A diagonal that the model adds to ∇²f, and the gain follows; it is read after each `move`.
    """

    def __init__(self, shared: Loops, derivatives: StateLinearization) -> None:
        self.shared, self.derivatives, self._stages = shared, derivatives, shared.state.stages
        self.added: np.ndarray | None = None
        self._split, self._borrow = shared.structure.constraints, shared.part.borrow
        self._projected = None if shared.structure.linear_rows is None else ProjectedSolver(shared.workspace)
        self.move()

    def move(self) -> None:
        """Follow the derivatives to a new point. If only J_u moves, F stays."""
        self.curvature = Curvature(self.shared.curvatures, self.derivatives)

    @property
    def closed(self) -> bool:
        """Whether the control feeds back."""
        return self.shared.mode is not Mode.OPEN and self.derivatives.acting is not None

    def first_block(self) -> tuple[PETSc.Mat, np.ndarray]:
        """Return the block of J_u in the first stage, with the sizes of its rows."""
        sizes = self._stages.rows(self.curvature.row_sizes)[0]
        return self.derivatives.diagonal.at(0), sizes

    def strength(self, mode: Mode) -> float:
        """Return the `Gain.strength` that a closed mode has or would have here."""
        return self._designed(mode).strength if self.derivatives.acting else 0.0

    def price(self, mode: Mode) -> Price:
        """Return what K costs in a closed mode, in solves with J_u, from the patterns alone."""
        if not self.derivatives.acting:
            return Price()
        matrix, dimension = self.derivatives.diagonal.at(0), max(self.shared.state.dimension, 2)
        size, nonzeros = matrix.getSize()[0], matrix.getInfo()["nz_used"]
        wider = Costs(size, max(nonzeros, size * self._circuit(mode).pattern.row_length), dimension)
        return Costs(size, nonzeros, dimension).price(wider, iterative=self.shared.iterative)

    @property
    def _acting(self) -> StageMatrices:
        assert self.derivatives.acting is not None
        return self.derivatives.acting

    def _circuit(self, mode: Mode) -> _Circuit:
        return self.shared.circuit(mode, self._acting, self.curvature)

    def _designed(self, mode: Mode) -> Gains:
        shared, curvature, circuit = self.shared, self.curvature, self._circuit(mode)
        owner = None if circuit.constant_gain else self
        if owner not in circuit.gains:
            circuit.gains[owner] = Gains(shared.part, shared.state, circuit.pattern)
        gains = circuit.gains[owner]
        if gains.designed_for is None or (owner and gains.designed_for is not curvature):
            with SETUP:
                weights = self._weights(lifting=mode is Mode.LIFTING)
                gains.design(self.derivatives, curvature, shared.entries(self._acting), weights)
                if (rows := shared.structure.linear_rows) is not None:
                    comm, on_controls = shared.workspace.comm, rows[:, self._split :]
                    gains.projector = NullSpaceProjector(comm, on_controls, lambda row: row / weights[1])
        return gains

    def _weights(self, *, lifting: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the `states`, `controls` and `lifting` of `Gain.design`."""
        curvature, m = self.curvature, self._split
        states, controls = curvature.states, curvature.controls
        if not curvature.complete:
            controls = np.where(controls > 0, controls, STAND_IN * curvature.induced)
        own = controls
        if self.added is not None:
            states, controls = states + self.added[:m], controls + self.added[m:]
        return states, controls, np.sqrt(own / controls) if lifting else None

    def _assembled(self) -> Gains:
        gains, constant = self._designed(self.shared.mode), self._circuit(self.shared.mode).constant_gain
        if not gains.products:
            with SETUP:
                gains.assemble(self.derivatives, final=constant)
            if constant:
                self.shared.forget_entries()
        return gains

    def _write_block(self, gains: Gains, stage: int, out: PETSc.Mat | None) -> PETSc.Mat:
        """Return a diagonal block of K, in a new matrix or in one that this has returned before."""
        diagonal, kinds = self.derivatives.diagonal, PETSc.Mat.Structure
        jacobian, product = diagonal.at(stage), gains.products[gains.labels[stage]]
        own = [(-1.0, product)]
        widest = own if gains.first_product is None else [*own, (-1.0, gains.first_product)]
        terms = own if stage else widest
        with SETUP:
            if new := out is None:  # all stages must have one pattern
                out = self.shared.workspace.own(matrix_sum(jacobian, widest))
            assert out is not None
            if not new or terms is not widest:
                out.zeroEntries()
                for factor, term in [(1.0, jacobian), *terms]:
                    same = term.getInfo()["nz_used"] == out.getInfo()["nz_used"]
                    out.axpy(factor, term, kinds.SAME_NONZERO_PATTERN if same else kinds.SUBSET_NONZERO_PATTERN)
        constant = self._circuit(self.shared.mode).constant_gain and self.shared.state.constant_jacobian
        if constant and len(set(self._versions(gains))) == 1:
            product.destroy()  # such a K is written once
        return out

    def _versions(self, gains: Gains) -> list[tuple[int, ...]]:
        pairs = enumerate(zip(self.derivatives.diagonal.versions, gains.labels, strict=True))
        return [(*pair, gains.version, stage == 0 and gains.first_product is not None) for stage, pair in pairs]

    def _apply_below(self, gains: Gains, stage: int, x: PETSc.Vec, out: PETSc.Vec, transpose: bool) -> None:
        """Apply K[n, n − 1] = J_u[n, n − 1] − J_z[n, n − 1] F[n − 1]."""
        below, later = self.derivatives.below, self.derivatives.acting_later
        assert later is not None
        with self._borrow(CONSTRAINTS, CONTROLS) as (state, control):
            if transpose:
                multiply(later, stage, x, control, transpose)
                gains[stage - 1].matrix.multTranspose(control, out)
            else:
                gains[stage - 1].matrix.mult(x, control)
                multiply(later, stage, control, out, transpose)
            out.scale(-1)
            if below:
                multiply(below, stage, x, state, transpose)
                out.axpy(1, state)

    @property
    def solver(self) -> LinearSolver:
        """A solver for K."""
        derivatives, gains = self.derivatives, self._assembled() if self.closed else None
        solvers = self.shared.solvers
        solvers.tolerance = self.shared.tolerance
        if gains is None:
            return solvers.at(derivatives)
        below = partial(multiply, derivatives.below) if derivatives.below else None
        below = partial(self._apply_below, gains) if derivatives.acting_later else below
        chain = Chain(self._versions(gains), partial(self._write_block, gains), below)
        solver = solvers.along(chain)
        if not (gains.projector and self._projected):
            return solver
        blocks = (each.versions for each in (derivatives.below, derivatives.acting_later) if each)
        identity = chain.versions, *blocks
        self._projected.follow(solver, identity, derivatives, partial(self._feed_transpose, gains), gains.projector)
        return self._projected

    def feed(self, state: np.ndarray) -> np.ndarray:
        """Return F u."""
        gains, out = self._assembled(), np.zeros(self.shared.workspace.sizes(CONTROLS)[0])
        gains.apply(self._stages.rows(state), self._stages.own_rows(out))
        if gains.projector:
            gains.projector.project_step(out)
        return out

    def _feed_transpose(self, gains: Gains, controls: np.ndarray) -> np.ndarray:
        """Return Fᵀz, without the projection onto the linear constraints."""
        gains.apply(self._stages.own_rows(controls), self._stages.rows(out := np.empty(self._split)), transpose=True)
        return out

    def transform(self, s: PETSc.Vec) -> None:
        """s ← T s: let the controls answer a step of the state."""
        if self.closed:
            s.array[self._split :] -= self.feed(s.array_r[: self._split])

    def transform_gradient(self, g: np.ndarray) -> np.ndarray:
        """Return the state part of Tᵀg; its control part is that of g."""
        if not self.closed:
            return g[: self._split]
        gains, controls = self._assembled(), g[self._split :]
        if gains.projector:
            gains.projector.project_gradient(controls := controls.copy())
        fed = self._feed_transpose(gains, controls)
        return np.subtract(g[: self._split], fed, out=fed)

    def spread(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = T (u, 0)."""
        out.array[: self._split], out.array[self._split :] = state.array_r, 0
        self.transform(out)
