"""Shape optimisation by L-BFGS in an elastic metric, on stock DOLFINx and PETSc and on one rank.

It follows cashocs (Blauth, doi:10.1137/20M1367738): all nodes move but those of fixed facets, along the exact
derivative of the discrete objective. Kept integrals are not penalised: steps are projected, and then restored.
"""

from mpi4py import MPI  # isort: skip  (first: the binary DOLFINx finds its MPI library through it)

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import exterior_facet_indices
from petsc4py import PETSc
from ufl import div, dx, grad, inner, sym

_ARMIJO, _BACKTRACKS = 1e-4, 30
_KEPT, _RESTORATIONS = 1e-10, 30  # the error in a kept integral, and the most corrections to reach it
_MOST_ITERATIONS = 300
_AMF = 2  # the quickest of MUMPS's orderings on both cases, or level with it


@dataclass(frozen=True)
class Settings:
    """The metric is ∫ w (2 ε(a):ε(b) + lame div a div b) + damping a·b, and w is the product of two stiffenings.

    Attributes:
        lame: Lamé's first parameter, over the second.
        damping: It must be positive if no facet is fixed.
        stiffening: A harmonic factor of w is so large on the moving facets, and 1 on the fixed ones.
        grading: The other factor is a cell's first volume, over the largest, to the power of minus this.
        reassemble: Whether the metric is that of the present mesh, or of the first.
        memory: The number of pairs.
        first_step: The largest movement in the first trial, over the extent of the moving facets.
        definite: Whether the state's matrix, if it is symmetric, needs no pivoting.
    """

    lame: float = 0.0
    damping: float = 0.2
    stiffening: float = 1.0
    grading: float = 0.0
    reassemble: bool = False
    memory: int = 10
    first_step: float = 0.05
    definite: bool = False


TUNED = {
    "poisson": Settings(lame=8, damping=16, memory=20, first_step=0.3, definite=True),
    "obstacle": Settings(damping=0, stiffening=30, first_step=0.3),
}
SETTINGS = (
    "Stock assembly, and Cholesky or LDLᵀ by MUMPS with one analysis; one factorisation serves state and adjoint. "
    "Armijo search; kept integrals by projection and restoration. Tuned for the fewest factorisations to the target, "
    "on a coarse grid and then near its best: λ/μ (0 to 16), damping (0.1 to 32, if nothing is fixed), stiffening "
    "towards the moving facets (1 to 500) or by cell volume (powers 0 to 1), memory (2 to 20), a fixed or a "
    "reassembled metric, and the first step (5 to 40% of the shape). The ordering is the quickest of six."
)


class _Factors:
    """A form's matrix and its factors by MUMPS, which analyses the pattern once."""

    def __init__(self, stack: ExitStack, form: fem.Form, bcs: Sequence[fem.DirichletBC], *, definite: bool) -> None:
        self._form, self._bcs, self.count = form, list(bcs), 1
        self._matrix = petsc.assemble_matrix(form, bcs=self._bcs)
        self._matrix.assemble()
        self._right, self._left = self._matrix.createVecs()
        self._pc = PETSc.PC().create(MPI.COMM_SELF)
        for each in (self._matrix, self._right, self._left, self._pc):
            stack.callback(each.destroy)
        self._symmetric = definite or self._matrix.isSymmetric(1e-12 * self._matrix.norm(PETSc.NormType.INFINITY))
        if definite:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky" if self._symmetric else "lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(7, _AMF)
        self._factorise()

    def _factorise(self) -> None:
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise RuntimeError(f"MUMPS failed with error {self._pc.getFactorMatrix().getMumpsInfog(1)}")

    def update(self) -> None:
        """Assemble and factorise on the present mesh."""
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._form, bcs=self._bcs).assemble()
        self._factorise()
        self.count += 1

    def solve(self, right: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """Return the solution that is zero where a condition holds."""
        self._right.array[:] = right
        for bc in self._bcs:
            bc.set(self._right.array, alpha=0.0)
        (self._pc.applyTranspose if transpose and not self._symmetric else self._pc.apply)(self._right, self._left)
        return self._left.array_r.copy()


def _vector(form: fem.Form) -> np.ndarray:
    return fem.assemble_vector(form).array


class Shape:
    """The compiled forms of a problem with a linear state equation, on straight simplices. x is all coordinates."""

    def __init__(
        self,
        objective: ufl.Form,
        residual: ufl.Form,
        state: fem.Function,
        bcs: Sequence[fem.DirichletBC],
        moving: np.ndarray,
        keep: Sequence[ufl.Form],
    ) -> None:
        self.mesh = mesh = state.function_space.mesh
        self.state, self.adjoint, self.bcs, dim = state, fem.Function(state.function_space), bcs, mesh.geometry.dim
        jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(residual, state))
        if mesh.comm.size > 1 or mesh.geometry.dofmaps[0].shape[1] != dim + 1 or state in jacobian.coefficients():
            raise ValueError("this peer needs one rank, straight simplices and a linear state equation")
        vectors, scalars = fem.functionspace(mesh, ("P", 1, (dim,))), fem.functionspace(mesh, ("P", 1))
        a, b, x = ufl.TrialFunction(vectors), ufl.TestFunction(vectors), ufl.SpatialCoordinate(mesh)
        self.objective, self.residual, self.jacobian = fem.form([objective, residual, jacobian])
        self.by_state = fem.form(ufl.derivative(objective, state))
        self.by_shape = fem.form(ufl.derivative(objective + ufl.action(residual, self.adjoint), x, b))
        self.kept = [fem.form(form) for form in keep]
        self.kept_by_shape = [fem.form(ufl.derivative(form, x, b)) for form in keep]

        self.weight = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        self.lame, self.damping = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        elastic = 2 * inner(sym(grad(a)), sym(grad(b))) + self.lame * div(a) * div(b)
        self.metric = fem.form(self.weight * elastic * dx + self.damping * inner(a, b) * dx)
        self.harmonic, f, g = fem.Function(scalars), ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
        self.laplacian, self.flux = fem.form([inner(grad(each), grad(g)) * dx for each in (f, self.harmonic)])

        mesh.topology.create_connectivity(dim - 1, dim)
        fixed = np.setdiff1d(exterior_facet_indices(mesh.topology), moving)
        self.clamps = [fem.dirichletbc(np.zeros(dim), fem.locate_dofs_topological(vectors, dim - 1, fixed), vectors)]
        self.ends = [
            fem.dirichletbc(value, fem.locate_dofs_topological(scalars, dim - 1, facets), scalars)
            for value, facets in ((0.0, fixed), (1.0, moving))
        ]
        self._nodes = np.empty(len(mesh.geometry.x), dtype=int)
        self._nodes[vectors.dofmap.list] = mesh.geometry.dofmaps[0]
        self.start = mesh.geometry.x[self._nodes, :dim].ravel()
        on_moving = fem.locate_dofs_topological(vectors, dim - 1, moving)
        self.extent = np.ptp(self.start.reshape(-1, dim)[on_moving], axis=0).max()

    def move_to(self, x: np.ndarray) -> None:
        """Place the nodes."""
        self.mesh.geometry.x[self._nodes, : self.mesh.geometry.dim] = x.reshape(len(self._nodes), -1)

    def volumes(self) -> np.ndarray:
        """Return the signed volumes of the cells, up to a factor."""
        cells, x = self.mesh.geometry.dofmaps[0], self.mesh.geometry.x
        a, b, *more = (x.take(corner, axis=0) - x.take(cells[:, 0], axis=0) for corner in cells.T[1:])
        return (np.cross(a, b) * more[0]).sum(axis=1) if more else a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

    def integrals(self) -> np.ndarray:
        """Return the kept integrals."""
        return np.array([fem.assemble_scalar(form) for form in self.kept])


class _Run:
    """One optimisation from the first shape. The stack owns its PETSc objects."""

    def __init__(self, stack: ExitStack, shape: Shape, settings: Settings) -> None:
        self._shape, self._settings, self.x = shape, settings, shape.start
        shape.move_to(self.x)
        self._volumes, self._wanted = shape.volumes(), shape.integrals()
        self._set_metric(stack)
        self.metric = _Factors(stack, shape.metric, shape.clamps, definite=True)
        self.state = _Factors(stack, shape.jacobian, shape.bcs, definite=settings.definite)
        for bc in shape.bcs:
            bc.set(shape.state.x.array)
        self.objective = self._solve_state()
        # Each has a step, the change of the derivative, and the change of the gradient.
        self._pairs = deque[tuple[np.ndarray, np.ndarray, np.ndarray]](maxlen=settings.memory)
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._rows = self._normals = np.empty((0, len(self.x)))

    def _set_metric(self, stack: ExitStack) -> None:
        shape, settings = self._shape, self._settings
        shape.lame.value, shape.damping.value = settings.lame, settings.damping
        weights = np.abs(self._volumes / np.abs(self._volumes).max()) ** -settings.grading
        if settings.stiffening != 1:
            harmonic = shape.harmonic.x.array
            for bc in shape.ends:
                bc.set(harmonic)
            laplacian = _Factors(stack, shape.laplacian, shape.ends, definite=True)
            harmonic -= laplacian.solve(_vector(shape.flux))
            weights *= 1 + (settings.stiffening - 1) * harmonic[shape.harmonic.function_space.dofmap.list].mean(axis=1)
        shape.weight.x.array[shape.weight.function_space.dofmap.list[:, 0]] = weights

    def _solve_state(self) -> float:
        self._shape.state.x.array[:] -= self.state.solve(_vector(self._shape.residual))
        return fem.assemble_scalar(self._shape.objective)

    def _normal_step(self, change: np.ndarray) -> np.ndarray:
        """Return the shortest step that changes the kept integrals by so much, to first order."""
        return np.linalg.solve(self._rows @ self._normals.T, change) @ self._normals

    def _derivative(self) -> np.ndarray:
        """Return that of the Lagrangian, whose gradient changes no kept integral."""
        shape = self._shape
        shape.adjoint.x.array[:] = -self.state.solve(_vector(shape.by_state), transpose=True)
        derivative = _vector(shape.by_shape)
        if shape.kept:
            self._rows = np.array([_vector(form) for form in shape.kept_by_shape])
            self._normals = np.array([self.metric.solve(row) for row in self._rows])
        return derivative - np.linalg.solve(self._normals @ self._rows.T, self._normals @ derivative) @ self._rows

    def _direction(self, derivative: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Run the two loops of Nocedal and Wright's Algorithm 7.4, with a multiple of the metric between them."""
        if not self._pairs:
            return -gradient * self._settings.first_step * self._shape.extent / np.abs(gradient).max()
        weights = []
        for step, change, raised in reversed(self._pairs):
            weights.append(step @ derivative / (step @ change))
            derivative, gradient = derivative - weights[-1] * change, gradient - weights[-1] * raised
        step, change, raised = self._pairs[-1]
        if self._settings.reassemble:  # The stored gradients belong to earlier metrics.
            gradient, raised = self.metric.solve(derivative), self.metric.solve(change)
        direction = gradient * (step @ change) / (change @ raised)
        for (step, change, _), weight in zip(self._pairs, reversed(weights), strict=True):
            direction += (weight - change @ direction / (step @ change)) * step
        return self._normal_step(self._rows @ direction) - direction

    def _restored(self, x: np.ndarray) -> np.ndarray | None:
        """Move to a shape near x that keeps the integrals, and return it unless a cell is inverted."""
        for _ in range(_RESTORATIONS):
            self._shape.move_to(x)
            errors = self._shape.integrals() - self._wanted
            if (np.abs(errors) <= _KEPT).all():
                return x if (self._shape.volumes() * self._volumes > 0).all() else None
            x = x - self._normal_step(errors)
        return None

    def _search(self, direction: np.ndarray, slope: float) -> bool:
        """Backtrack until Armijo's condition holds. A refused mesh costs no solve."""
        length = 1.0
        for _ in range(_BACKTRACKS if slope < 0 else 0):
            if (x := self._restored(self.x + length * direction)) is None:
                length /= 2
                continue
            self.state.update()
            objective = self._solve_state()
            if objective <= self.objective + _ARMIJO * length * slope:
                self.x, self.objective = x, objective
                return True
            length *= np.clip(-slope * length / (2 * (objective - self.objective - slope * length)), 0.1, 0.5)
        return False

    def step(self) -> bool:
        """Take one step, and tell whether there was one."""
        if self._settings.reassemble and self._last:
            self.metric.update()
        derivative = self._derivative()
        now = self.x, derivative, (gradient := self.metric.solve(derivative))
        if self._last:
            step, change, raised = (new - old for new, old in zip(now, self._last, strict=True))
            if step @ change > 0:
                self._pairs.append((step, change, raised))
        self._last = now
        while True:
            direction = self._direction(derivative, gradient)
            if self._search(direction, derivative @ direction):
                return True
            if not self._pairs:
                self._shape.move_to(self.x)
                self.state.update()
                self._solve_state()
                return False
            self._pairs.clear()


def optimise(shape: Shape, settings: Settings, target: float, most: int = _MOST_ITERATIONS) -> dict[str, Any]:
    """Start from the first shape, and leave the last with its state. The clock counts all but the compilation."""
    began, status = time.perf_counter(), "reached"
    with ExitStack() as stack:
        run = _Run(stack, shape, settings)
        history = [(time.perf_counter() - began, run.objective)]
        while run.objective > target:
            if len(history) > most or not run.step():
                status = "iteration limit" if len(history) > most else "line search failed"
                break
            history.append((time.perf_counter() - began, run.objective))
    return {
        "iterations": len(history) - 1,
        "factorisations": run.state.count,
        "metric_factorisations": run.metric.count,
        "objective": run.objective,
        "status": status,
        "history": history,
    }


def prepare(
    *,
    objective: ufl.Form,
    residual: ufl.Form,
    state: fem.Function,
    bcs: Sequence[fem.DirichletBC],
    moving: np.ndarray,
    keep: Sequence[ufl.Form] = (),
    name: str = "",
) -> Callable[[float], dict[str, Any]]:
    """Compile the forms, and return what optimises until the objective is at most a target."""
    shape = Shape(objective, residual, state, bcs, moving, keep)
    return lambda target: optimise(shape, TUNED.get(name, Settings()), target)
