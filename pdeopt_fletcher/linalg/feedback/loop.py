"""The change of variables z = ζ − F u at each point, and the solver for K = J_u − J_z F.

With T = [I 0; −F I], the Jacobian in (u, ζ) is J T = [K J_z]. Iterates and steps stay in (u, z): only the linear
algebra knows of T. While the loop is open, F = 0.
"""

import itertools
from dataclasses import replace
from enum import IntEnum

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.model import CONSTRAINTS, CONTROLS, Counts, StateLinearization, StateStructure, Structure
from pdeopt_fletcher.core.profiling import SETUP
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.linalg.curvature import STAND_IN, Curvature, Curvatures
from pdeopt_fletcher.linalg.entries import matrix_sum
from pdeopt_fletcher.linalg.feedback.gain import Gain, Pattern, signed_rows
from pdeopt_fletcher.linalg.feedback.projected import ProjectedSolver
from pdeopt_fletcher.linalg.metric import NullSpaceProjector
from pdeopt_fletcher.linalg.state.costs import Costs, Price
from pdeopt_fletcher.linalg.state.pool import StateSolvers
from pdeopt_fletcher.linalg.state.solver import LinearSolver, StateSolver


class Mode(IntEnum):
    """How the control feeds back. Checkpoints hold these numbers."""

    OPEN = 0
    MATCHED = 1  # as the objective suggests
    LIFTING = 2  # and at least as much as a singular J_u needs


class _Circuit:
    """What the points share in one closed mode: the pattern of F, and the solvers for K."""

    def __init__(self, pattern: Pattern, solvers: StateSolvers, *, constant_gain: bool) -> None:
        self.pattern, self.solvers, self.constant_gain = pattern, solvers, constant_gain
        self.settings: dict[Loop | None, _Setting] = {}


class _Setting:
    """A gain with what follows from it."""

    def __init__(self, gain: Gain) -> None:
        self.gain = gain
        self.designed_for: Curvature | None = None
        self.product: PETSc.Mat | None = None
        self.projector: NullSpaceProjector | None = None
        self.version = 0


class Loops:
    """What the loops of all points share. Its methods are collective.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
    """

    def __init__(self, workspace: Workspace, structure: Structure, counts: Counts, choice: str, *, lags: bool) -> None:
        assert structure.state is not None
        self.workspace, self.structure, self.state = workspace, structure, structure.state
        self.curvatures = Curvatures(workspace, structure)
        self.mode, self.tolerance = Mode.OPEN, 1e-10
        self.versions = itertools.count(1)
        self.states, self.controls = workspace.vector(CONSTRAINTS), workspace.vector(CONTROLS)  # for products with F
        self._counts, self._choice, self._lags = counts, choice, lags
        self._open = self._pool(self.state)
        self._circuits: dict[Mode, _Circuit] = {}
        self._gave_up_multigrid = False

    def loop(self, derivatives: StateLinearization) -> "Loop":
        """Return the loop of a point."""
        return Loop(self, derivatives)

    def _pool(self, state: StateStructure) -> StateSolvers:
        return StateSolvers(self.workspace, state, self._counts, self._choice, lags=self._lags)

    def spare_solver(self) -> StateSolver:
        """Return a new solver for matrices like J_u."""
        return StateSolver(self.workspace, self.state, self._counts, self._choice)

    def _pattern(self, derivatives: StateLinearization, costs: np.ndarray, *, with_dense: bool) -> Pattern:
        entries, values = self.curvatures.entries(derivatives), derivatives.control_block().getValuesCSR()[2]
        constant = self.state.constant_control_jacobian
        return Pattern(self.workspace.comm, entries, values, costs, constant=constant, with_dense=with_dense)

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

    def circuit(self, mode: Mode, derivatives: StateLinearization, curvature: Curvature) -> _Circuit:
        """Return the circuit of a closed mode."""
        if mode not in self._circuits:
            state, masses = self.state, self.structure.weights[self.structure.constraints :]
            costs = curvature.controls if curvature.complete else masses
            pattern = self._pattern(derivatives, costs, with_dense=mode is Mode.LIFTING)
            constant = self.structure.lower is None and self.structure.limits is None  # or a barrier adds to R and W
            constant &= state.constant_control_jacobian and state.constant_state_hessian
            constant &= state.constant_regularizer and (curvature.complete or state.constant_jacobian)
            closed = replace(state, constant_jacobian=state.constant_jacobian and constant)
            solvers = self._pool(closed)
            if self._gave_up_multigrid:
                solvers.give_up_multigrid()
            self._circuits[mode] = _Circuit(pattern, solvers, constant_gain=constant)
        return self._circuits[mode]


class Loop:
    """The loop at one point. Its methods are collective.

    Attributes:
        curvature: That of the objective at the point.
        added: A diagonal that the model adds to ∇²f, and the gain follows; it is read after each `move`.
    """

    def __init__(self, shared: Loops, derivatives: StateLinearization) -> None:
        self.shared, self.derivatives = shared, derivatives
        self.added: np.ndarray | None = None
        workspace, self._split = shared.workspace, shared.structure.constraints
        self._state, self._control = shared.states, shared.controls
        self._projected = None if shared.structure.linear_rows is None else ProjectedSolver(workspace)
        self._identity: tuple[object, ...] = ()
        self._version = 0
        self.move()

    def move(self) -> None:
        """Follow the derivatives to a new point. If only J_u moves, F stays."""
        self.curvature = Curvature(self.shared.curvatures, self.derivatives)

    @property
    def closed(self) -> bool:
        """Whether the control feeds back."""
        return self.shared.mode is not Mode.OPEN

    def first_block(self) -> tuple[PETSc.Mat, np.ndarray]:
        """Return J_u, or its block in the first stage, with the sizes of its rows."""
        return self.derivatives.state_jacobian, self.curvature.row_sizes

    def strength(self, mode: Mode) -> float:
        """Return the `Gain.strength` that a closed mode has or would have here."""
        return self._designed(mode).gain.strength

    def price(self, mode: Mode) -> Price:
        """Return what K costs in a closed mode, in solves with J_u, from the patterns alone."""
        matrix, dimension = self.first_block()[0], max(self.shared.state.dimension, 2)
        size, nonzeros = matrix.getSize()[0], matrix.getInfo()["nz_used"]
        wider = Costs(size, max(nonzeros, size * self._circuit(mode).pattern.row_length), dimension)
        return Costs(size, nonzeros, dimension).price(wider, iterative=self.shared.iterative)

    def _circuit(self, mode: Mode) -> _Circuit:
        return self.shared.circuit(mode, self.derivatives, self.curvature)

    def _designed(self, mode: Mode) -> _Setting:
        shared, curvature, circuit = self.shared, self.curvature, self._circuit(mode)
        owner = None if circuit.constant_gain else self
        if owner not in circuit.settings:
            circuit.settings[owner] = _Setting(Gain(shared.workspace, circuit.pattern, shared.state.dimension))
        setting = circuit.settings[owner]
        if setting.designed_for is None or (owner and setting.designed_for is not curvature):
            with SETUP:
                self._design(setting, lifting=mode is Mode.LIFTING)
        return setting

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

    def _design(self, setting: _Setting, *, lifting: bool) -> None:
        curvature, comm, m = self.curvature, self.shared.workspace.comm, self._split
        states, controls, shares = self._weights(lifting=lifting)
        rows = signed_rows(comm, self.derivatives.state_jacobian, curvature.row_sizes)
        entries = self.shared.curvatures.entries(self.derivatives)
        setting.gain.design(entries, self.derivatives.control_block(), states, controls, rows, lifting=shares)
        setting.designed_for, setting.product, setting.version = curvature, None, next(self.shared.versions)
        if (linear_rows := self.shared.structure.linear_rows) is not None:
            setting.projector = NullSpaceProjector(comm, linear_rows[:, m:], lambda row: row / controls)

    def _setting(self) -> _Setting:
        setting = self._designed(self.shared.mode)
        if setting.product is None:
            with SETUP:
                setting.product = setting.gain.assemble(self.derivatives.control_block())
            if self._circuit(self.shared.mode).constant_gain:
                setting.gain.settle()
                self.shared.curvatures.forget_entries()
        return setting

    @property
    def state_version(self) -> int:
        """Equal between points with the same K, and larger for a later one."""
        setting = self._setting()
        if self._circuit(self.shared.mode).constant_gain:
            return self.derivatives.state_version
        if self._identity != (identity := (self.derivatives.state_version, setting.version)):
            self._identity, self._version = identity, next(self.shared.versions)
        return self._version

    def _write_matrix(self, out: PETSc.Mat | None) -> PETSc.Mat:
        product = self._setting().product
        assert product is not None
        constant = self._circuit(self.shared.mode).constant_gain and self.shared.state.constant_jacobian
        if out is None or not constant:
            out = self._closed_matrix(self.derivatives.state_jacobian, [product], out)
        if constant:
            product.destroy()  # a constant K is written once
        return out

    def _closed_matrix(self, jacobian: PETSc.Mat, products: list[PETSc.Mat], out: PETSc.Mat | None) -> PETSc.Mat:
        """Return J_u less some products with F, in a new matrix or in one that this has returned before."""
        kinds, terms = PETSc.Mat.Structure, [(-1.0, product) for product in products]
        with SETUP:
            if out is None:
                return self.shared.workspace.own(matrix_sum(jacobian, terms))
            out.zeroEntries()
            for factor, term in [(1.0, jacobian), *terms]:
                same = term.getInfo()["nz_used"] == out.getInfo()["nz_used"]
                out.axpy(factor, term, kinds.SAME_NONZERO_PATTERN if same else kinds.SUBSET_NONZERO_PATTERN)
        return out

    @property
    def solver(self) -> LinearSolver:
        """A solver for K."""
        setting = self._setting() if self.closed else None
        solvers = self.shared.solvers
        solvers.tolerance = self.shared.tolerance
        solver = solvers.of(self.state_version, self._write_matrix) if self.closed else solvers.at(self.derivatives)
        if not (setting and setting.projector and self._projected):
            return solver
        self._projected.follow(
            solver, (self.state_version, setting.version), self.derivatives, setting.gain, setting.projector
        )
        return self._projected

    def feed(self, state: np.ndarray) -> np.ndarray:
        """Return F u, in an array that the next call overwrites."""
        setting = self._setting()
        self._state.array[:] = state
        setting.gain.apply(self._state, self._control)
        if setting.projector:
            setting.projector.project_step(self._control.array)
        return self._control.array_r

    def transform(self, s: PETSc.Vec) -> None:
        """s ← T s: let the controls answer a step of the state."""
        if self.closed:
            s.array[self._split :] -= self.feed(s.array_r[: self._split])

    def transform_gradient(self, g: np.ndarray) -> np.ndarray:
        """Return the state part of Tᵀg; its control part is that of g."""
        if not self.closed:
            return g[: self._split]
        setting = self._setting()
        self._control.array[:] = g[self._split :]
        if setting.projector:
            setting.projector.project_gradient(self._control.array)
        setting.gain.apply_transpose(self._control, self._state)
        return g[: self._split] - self._state.array_r

    def spread(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = T (u, 0)."""
        out.array[: self._split], out.array[self._split :] = state.array_r, 0
        self.transform(out)
