"""The problem protocol: minimise f(x) subject to c(x) = 0, on distributed PETSc vectors.

A PDE problem has x = (u, z). Each rank stores its states u first and its controls z after them,
and there is one constraint for each state. docs/method.md has the notation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.fields import StateField
from pdeopt_fletcher.core.profiling import PRODUCT
from pdeopt_fletcher.core.spelling import Editable, one
from pdeopt_fletcher.core.stages import StageMatrices, Stages
from pdeopt_fletcher.core.workspace import Workspace

# Names of the vector layouts. States and multipliers share the layout of the constraints.
VARIABLES, CONSTRAINTS, CONTROLS = "variables", "constraints", "controls"


@dataclass
class Counts(Editable):
    """Operations done so far, those inside Krylov solves included.

    Attributes:
        hessian_products: Products with a second derivative of the objective or the constraints.
        jacobian_products: Products with the constraint Jacobian J or its control block.
        adjoint_products: Products with their transposes.
        state_solves: Solves with the state Jacobian or its transpose.
        factorizations: Sparse factorisations and multigrid hierarchies built.
    """

    hessian_products: int = 0
    jacobian_products: int = 0
    adjoint_products: int = 0
    state_solves: int = 0
    factorizations: int = 0

    _editable: ClassVar = dict.fromkeys(
        ("hessian_products", "jacobian_products", "adjoint_products", "state_solves", "factorizations"), one(int)
    )

    def __getitem__(self, name: str) -> int:
        return vars(self)[name]


class Rows(Protocol):
    """This rank's rows of a sparse, positive definite matrix. Its methods are collective."""

    diagonal: np.ndarray

    def __matmul__(self, values: np.ndarray) -> np.ndarray: ...

    def squares(self, values: np.ndarray) -> np.ndarray:
        """Multiply by the squares of the entries."""

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve with it, if it is like a mass matrix."""

    def to_petsc(self) -> PETSc.Mat:
        """Return a new matrix of all ranks' rows."""


class Factored(Protocol):
    """A term of f in some controls, whose Hessian is A M⁻¹A and is in no sparse block.

    Attributes:
        places: Those controls, in the local x.
        delta: A δ with A ⪰ δM.
    """

    places: np.ndarray
    delta: float

    @property
    def root(self) -> Rows:
        """A."""

    @property
    def mass(self) -> Rows:
        """M."""

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """Apply the Hessian. Collective."""


@dataclass(frozen=True)
class StateStructure:
    """What a solver can exploit in a PDE constraint."""

    dimension: int
    constant_jacobian: bool  # J_u never changes
    linear_in_state: bool  # J_u does not depend on u
    constant_regularizer: bool  # the control block of ∇²f never changes
    constant_state_hessian: bool = False  # nor does its state block
    constant_control_jacobian: bool = False  # nor does J_z
    separable: bool = False  # ∇²f has no block between the state and the controls
    fields: Callable[[], Sequence[StateField]] = tuple  # those of one stage; the first call is collective
    stages: Stages = field(default_factory=Stages)
    factored: Sequence[Factored] = ()

    def smooth_modes(self) -> np.ndarray:
        """Return the modes of all fields, as local rows over the state of one stage. Collective."""
        fields = self.fields()
        blocks = [each.modes() for each in fields]
        modes, first = np.zeros((sum(map(len, blocks)), sum(each.rows.size for each in fields))), 0
        for each, block in zip(fields, blocks, strict=True):
            modes[first : first + len(block), each.rows], first = block, first + len(block)
        return modes


@dataclass(frozen=True)
class Limits:
    """lower ≤ h(x) ≤ upper for a few smooth scalar functions h, the same on all ranks. Equal sides make an equality."""

    names: list[str]  # as a message calls them
    lower: np.ndarray
    upper: np.ndarray
    affine: bool = False  # all of them are


@dataclass(frozen=True)
class Duals:
    """The λ and ν of the Lagrangian f − yᵀc − λᵀh − νᵀx: positive at a lower limit, negative at an upper one."""

    limits: np.ndarray
    bounds: np.ndarray  # this rank's entries
    stiffness: tuple[np.ndarray, np.ndarray] | None = None  # a barrier's λ/s, on x and on h


@dataclass(frozen=True)
class Structure:
    """What does not change during a solve. Arrays hold this rank's entries."""

    start: np.ndarray
    constraints: int
    weights: np.ndarray  # the diagonal mass matrix
    lower: np.ndarray | None = None  # both bounds or neither; they may be finite on the state too
    upper: np.ndarray | None = None
    linear_rows: np.ndarray | None = None  # the explicit constraints are linear_rows @ x = linear_values
    linear_values: np.ndarray | None = None
    linear: bool = False  # c is affine
    quadratic: bool = False  # c is affine, f is quadratic, and so is λᵀh for a fixed λ
    state: StateStructure | None = None
    limits: Limits | None = None  # only with a state; with bounds or limits there are no linear rows
    # A diagonal norm on controls that f gives none, and zero on the others. In it, 1 is as large as a change can be.
    metric: np.ndarray | None = None
    longest: Callable[[np.ndarray, np.ndarray], float] | None = None  # the fraction of a step from x that may be tried

    def confine(self, x: np.ndarray) -> None:
        """Put the controls inside their bounds, in place. The state may pass its own on the way to a solution."""
        if self.lower is not None and self.upper is not None:
            m = self.constraints
            np.clip(x[m:], self.lower[m:], self.upper[m:], out=x[m:])


@dataclass(frozen=True)
class Needs:
    """Which derivatives a solve will ask for, so that they are prepared before it starts."""

    assembled: bool = True
    curvature_rows: bool = False


@dataclass(frozen=True)
class Conditions:
    """The parts of the optimality conditions at a point. Arrays hold this rank's entries.

    Attributes:
        residual: c.
        limits: h.
        gradient: g − Jᵀy − ∇hᵀλ.
    """

    residual: np.ndarray
    limits: np.ndarray
    gradient: np.ndarray


class Linearization(ABC):
    """The derivatives at one point. Its methods are collective, and products are counted here."""

    gradient: PETSc.Vec

    def __init__(self, counts: Counts) -> None:
        self.counts = counts

    @abstractmethod
    def move_to(self, x: PETSc.Vec) -> None:
        """Evaluate the gradient and the Jacobian at x, or raise `EvaluationError`."""

    @abstractmethod
    def set_multiplier(self, y: PETSc.Vec) -> None:
        """Evaluate H, the Hessian of f − yᵀc, or raise `EvaluationError`."""

    @abstractmethod
    def jacobian_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's rows of J as local rows, global columns and values."""

    def jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = J s."""
        self.counts.jacobian_products += 1
        with PRODUCT:
            self._jacobian(s, out)

    def adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Jᵀy."""
        self.counts.adjoint_products += 1
        with PRODUCT:
            self._adjoint(y, out)

    def hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = H s."""
        self.counts.hessian_products += 1
        with PRODUCT:
            self._hessian(s, out)

    def curvature(self, w: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = T(w) s = Σ wᵢ ∇²cᵢ s."""
        self.counts.hessian_products += 1
        with PRODUCT:
            self._curvature(w, s, out)

    def curvature_rows(self, a: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = S(a) s, whose entries are aᵀ ∇²cᵢ s."""
        self.counts.hessian_products += 1
        with PRODUCT:
            self._curvature_rows(a, s, out)

    @abstractmethod
    def _jacobian(self, s: PETSc.Vec, out: PETSc.Vec) -> None: ...

    @abstractmethod
    def _adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None: ...

    @abstractmethod
    def _hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None: ...

    @abstractmethod
    def _curvature(self, w: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None: ...

    @abstractmethod
    def _curvature_rows(self, a: PETSc.Vec, s: PETSc.Vec, out: PETSc.Vec) -> None: ...


class StateLinearization(Linearization):
    """The derivatives of a problem with a state and a control. The blocks of J exist stage by stage only.

    Attributes:
        diagonal: The derivative of each stage's equations in its own state.
        below: That in the state before, from stage 1 on.
        acting: That in its own controls.
        acting_later: That in the controls of the stage before, from stage 1 on.
        acting_first: A further term of `acting` in stage 0, where `Series.previous` is the stage's own entry.
        limit_gradients: After `move_to`, this rank's columns of ∇h, with a row for each limit.
        dense_energy: After `move_to`, |x|ᵀ|Q||x| for the part Q of ∇²f that has low rank and is in no sparse block.
    """

    diagonal: StageMatrices
    below: StageMatrices | None
    acting: StageMatrices | None
    acting_later: StageMatrices | None
    acting_first: StageMatrices | None
    limit_gradients: np.ndarray
    dense_energy = 0.0

    def weigh_limits(self, multipliers: np.ndarray) -> None:
        """Let f − λᵀh take the place of f in all second derivatives at this point. `gradient` stays that of f.

        It follows `move_to`, and precedes `set_multiplier`.
        """

    @abstractmethod
    def move_state_jacobian(self, x: PETSc.Vec) -> None:
        """Do the part of `move_to` that evaluates J_u."""

    @abstractmethod
    def regularizer(self) -> PETSc.Mat | None:
        """Return the sparse part of the control block of ∇²f, or None where it vanishes."""

    @abstractmethod
    def factored_weights(self) -> list[float]:
        """Return the factor on each of the structure's `factored` terms."""

    @abstractmethod
    def march(self, x: PETSc.Vec, must_stop: Callable[[], bool]) -> bool:
        """Solve the PDE for the states of x, one stage after another, and tell whether that was not interrupted.

        Raises:
            InputError: If a stage cannot be solved. The message names it.
        """

    @abstractmethod
    def state_row_sizes(self, units: np.ndarray | None = None) -> np.ndarray:
        """Return the row sums of the absolute values in `diagonal`."""

    @abstractmethod
    def control_squares(self, weights: np.ndarray) -> np.ndarray:
        """Return the diagonal of J_zᵀ diag(weights) J_z."""

    @abstractmethod
    def state_curvature(self) -> np.ndarray:
        """Return the row sums of the absolute values in the state block of ∇²f."""

    def control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = J_z p."""
        self.counts.jacobian_products += 1
        with PRODUCT:
            self._control_jacobian(p, out)

    def objective_hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = ∇²f s. Follows `set_multiplier`."""
        self.counts.hessian_products += 1
        with PRODUCT:
            self._objective_hessian(s, out)

    def control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = J_zᵀy."""
        self.counts.adjoint_products += 1
        with PRODUCT:
            self._control_adjoint(y, out)

    @abstractmethod
    def _objective_hessian(self, s: PETSc.Vec, out: PETSc.Vec) -> None: ...

    @abstractmethod
    def _control_jacobian(self, p: PETSc.Vec, out: PETSc.Vec) -> None: ...

    @abstractmethod
    def _control_adjoint(self, y: PETSc.Vec, out: PETSc.Vec) -> None: ...


class Chart(Protocol):
    """Unknowns that serve near the start only, which is their centre. Its methods are collective, and take a local x.

    Attributes:
        rows: The places in c of the equations that depend on the centre.
    """

    rows: np.ndarray

    def is_spent(self, x: np.ndarray, scale: float) -> bool:
        """Tell whether the problem must be read anew at x. A large change of x changes f by about `scale`."""

    def bias(self, x: np.ndarray) -> float:
        """Return the part of f at x that a new centre would remove."""

    def stabilise(self, before: np.ndarray, after: np.ndarray, scale: float) -> bool:
        """Take note of a step near a solution that its model did not bound. Tell whether f now resists such steps."""

    def guard(self, x: np.ndarray) -> float:
        """Return the term of f that is not the user's, and keeps x where the problem is defined."""

    def guarded_share(self, x: np.ndarray) -> float:
        """Return the part of the problem, from 0 to 1, on which that term acts."""

    def obstruction(self, x: np.ndarray, negligible: float) -> str:
        """Return a sentence on where x is held back from more than a negligible gain, or nothing."""


class Problem(Protocol):
    """The mathematics of a problem. Every method is collective.

    Attributes:
        constraint_name: What error messages call c.
        objective_name: What they call f.
    """

    comm: MPI.Intracomm
    constraint_name: str
    objective_name: str

    @property
    def chart(self) -> Chart | None:
        """That of the latest structure, if it has a centre."""

    def structure(self) -> Structure:
        """Describe the problem, with its current values as the start."""

    def objective_at(self, x: PETSc.Vec) -> float:
        """Return f(x), which need not be finite."""

    def limits_at(self, x: PETSc.Vec) -> np.ndarray:
        """Return h(x), which need not be finite. It is called only if the structure has limits."""

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = c(x), which need not be finite."""

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        """Return independent `Linearization`s, which may share what never changes."""

    def components(self) -> list[np.ndarray]:
        """Split the places in the local x into groups, each of which holds one physical quantity."""

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        """Evaluate the conditions for y and λ from the user's own forms, with no matrix and no short cut.

        It is called only if the structure has a state.
        """

    def avoid_short_cuts(self) -> None:
        """Take c and g from the forms for the rest of this solve, and not from matrices."""


def define_layouts(workspace: Workspace, structure: Structure) -> None:
    """Name the vector layouts of a problem. Collective."""
    workspace.define(VARIABLES, structure.start.size)
    workspace.define(CONSTRAINTS, structure.constraints)
    if structure.state:
        workspace.define(CONTROLS, structure.start.size - structure.constraints)
