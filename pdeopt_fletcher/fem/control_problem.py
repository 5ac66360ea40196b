"""A PDE-constrained problem stated in UFL."""

import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Counts, Needs, Structure
from pdeopt_fletcher.core.parallel import sums
from pdeopt_fletcher.core.profiling import ASSEMBLY
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem import validation
from pdeopt_fletcher.fem.bounds import Bounds, nodal_bounds, pair_up, warn_if_not_binding
from pdeopt_fletcher.fem.compilation import compile_form, derive, normalize
from pdeopt_fletcher.fem.dofs import Numbering, free_dofs
from pdeopt_fletcher.fem.forms import Forms
from pdeopt_fletcher.fem.linearization import ActionLinearization, AssembledLinearization, Discretization
from pdeopt_fletcher.fem.matrices import Assembler
from pdeopt_fletcher.fem.modes import state_structure
from pdeopt_fletcher.fem.observations import PointMisfit, PointObservations
from pdeopt_fletcher.fem.output import write_fields
from pdeopt_fletcher.fem.portable import export_fields, restore_fields
from pdeopt_fletcher.fem.terms import faulty_terms
from pdeopt_fletcher.fem.weights import control_weights, mass_diagonal

_built = itertools.count()


def _listed(value: object) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) else [value]


def _collect_earlier_problems() -> None:
    """Free what earlier problems left in UFL's reference cycles.

    Each holds its mesh and some thirty of MPI's two thousand communicators, and Python's own
    collector may not get to them for hundreds of problems.
    """
    if next(_built):
        gc.collect()


class ControlProblem:
    """Minimise an objective over a state and a control that satisfy a PDE. Collective.

    Every derivative is derived from the two forms. Constants and other Functions in them are read
    anew by each solve, so one problem serves a parameter study.

    Args:
        objective: A scalar form. It may be None if there are observations.
        residual: The weak form of the PDE, linear in a test function from the state's space.
        state: Holds the start and receives the solution.
        control: A Function or a list of them, which hold the start and receive the solution.
        bcs: Dirichlet conditions on the state. Where they overlap, the last one holds.
        bounds: `(lower, upper)` for all controls, or a list with one pair for each.
            A bound is a number, a Constant, a Function or None.
        observations: Point misfits that are added to the objective.
        linear_constraints: Pairs `(form, value)` of a scalar form that is affine in the controls
            and the value it keeps at every iterate.

    Attributes:
        multiplier: After a solve, the y of the Lagrangian f − yᵀc, as a Function like the state.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    constraint_name = "the residual"

    def __init__(
        self,
        *,
        objective: ufl.Form | None,
        residual: ufl.Form,
        state: fem.Function,
        control: fem.Function | Sequence[fem.Function],
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Bounds = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
        linear_constraints: Sequence[tuple[ufl.Form, float]] = (),
    ) -> None:
        self.state, self.controls, self.bcs = state, _listed(control), _listed(bcs)
        _collect_earlier_problems()
        validation.require_real_scalars()
        validation.check_fields(state, self.controls)
        space = state.function_space
        self.mesh, self.comm = space.mesh, space.mesh.comm
        sensors = _listed(observations)
        if not all(isinstance(entry, PointObservations) for entry in sensors):
            raise InputError("observations must be PointObservations(points, values), or a list of them")
        if objective is None and sensors:
            objective = ufl.Form([])
        else:
            validation.check_functional(objective, "the objective")
        self.objective, self.residual = objective, residual
        validation.check_residual(residual, state, self.controls)
        validation.check_conditions(self.bcs, state, self.controls)
        validation.check_tags(self.comm, objective, "the objective")
        validation.check_tags(self.comm, residual, "the residual")

        forms = Forms(objective, residual, state, self.controls)
        if not sensors and set(forms.objective_ufl.coefficients()).isdisjoint(forms.fields):
            raise InputError("the objective depends on neither the state nor the control")
        weights = [control_weights(z, forms.residual_ufl, forms.objective_ufl) for z in self.controls]
        states = Numbering(self.comm, [space], [free_dofs(space, self.bcs)])
        if states.global_size == 0:
            raise InputError("the Dirichlet conditions fix every dof of the state: refine the mesh")
        controls = Numbering(self.comm, [z.function_space for z in self.controls], list(map(np.flatnonzero, weights)))
        self._weights = [mass_diagonal(space)[states.kept[0]], *(w[w > 0] for w in weights)]
        misfits = [PointMisfit(entry, state) for entry in sensors]
        self._discretization: Discretization | None = Discretization(forms, states, controls, misfits)
        self._linear_constraints = [self._compile_linear(entry) for entry in linear_constraints]
        self.multiplier = fem.Function(space, name="multiplier")
        self.bounds = bounds

    @property
    def discretization(self) -> Discretization:
        """The compiled forms. Not part of the public interface."""
        if self._discretization is None:
            raise InputError("the problem has been closed")
        return self._discretization

    @property
    def bounds(self) -> Bounds:
        """One `(lower, upper)` pair for each control. Setting it is collective."""
        return list(self._bounds)

    @bounds.setter
    def bounds(self, bounds: Bounds) -> None:
        pairs = pair_up(bounds, len(self.controls))
        nodal_bounds(pairs, self.controls, self.discretization.controls)
        for control, pair in zip(self.controls, pairs, strict=True):
            if any(side is not None for side in pair):
                warn_if_not_binding(control)
        self._bounds = pairs

    def close(self) -> None:
        """Release the compiled forms and their communicators. The Functions keep their values."""
        self._discretization, self._linear_constraints = None, []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _compile_linear(self, entry: tuple[ufl.Form, float]) -> tuple[fem.Form, list[fem.Form | None], float]:
        name = "a linear constraint"
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not np.isscalar(entry[1]):
            raise InputError("linear_constraints must be a list of (form, value) pairs")
        validation.check_functional(entry[0], name)
        validation.check_tags(self.comm, entry[0], name)
        form = normalize(entry[0])
        rows = [derive(form, control) for control in self.controls]
        if self.state in form.coefficients() or any(set(row.coefficients()) & set(self.controls) for row in rows):
            raise InputError(f"{name} must be affine in the controls, and cannot contain the state")
        compiled_rows = [compile_form(self.comm, row, name) for row in rows]
        return compile_form(self.comm, form, name), [None, *compiled_rows], float(entry[1])

    # The rest implements the protocol of pdeopt_fletcher.core.model.

    def structure(self) -> Structure:
        problem, forms = self.discretization, self.discretization.forms
        for bc in self.bcs:
            bc.set(self.state.x.array)
        start = self._read()
        problem.load(start, forms.fields)
        split = problem.states.size
        lower = upper = rows = values = None
        if box := nodal_bounds(self._bounds, self.controls, problem.controls):
            lower = np.concatenate([np.full(split, -np.inf), box[0]])
            upper = np.concatenate([np.full(split, np.inf), box[1]])
        if self._linear_constraints:
            rows, values = self._linear_system(start)
        state = state_structure(forms, problem.states)
        weights = self._comparable_weights(start[split:])
        return Structure(start, split, weights, lower, upper, rows, values, forms.linear, forms.quadratic, state)

    def _read(self) -> np.ndarray:
        problem = self.discretization
        return np.concatenate([problem.states.read([self.state]), problem.controls.read(self.controls)])

    def _comparable_weights(self, controls: np.ndarray) -> np.ndarray:
        """Measure each of several controls relative to its start, as their units may differ widely."""
        weights = list(self._weights)
        if len(self.controls) > 1:
            for k, part in enumerate(self.discretization.controls.slices, start=1):
                square, volume = sums(self.comm, weights[k] @ controls[part] ** 2, weights[k].sum())
                if 0 < square < np.inf:
                    weights[k] = weights[k] * (volume / square)
        return np.concatenate(weights)

    def _linear_system(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, values = np.empty((len(self._linear_constraints), start.size)), []
        for row, (form, derivative, value) in zip(rows, self._linear_constraints, strict=True):
            self.discretization.assemble(derivative, row)
            values.append(value - sums(self.comm, fem.assemble_scalar(form) - row @ start)[0])
        return rows, np.array(values)

    def prepare(self, needs: Needs) -> None:
        self.discretization.forms.compile(needs)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        copies = [(field, field.x.array.copy()) for field in self.discretization.forms.fields]
        try:
            yield
        finally:
            for field, values in copies:
                field.x.array[:] = values

    def fields(self) -> dict[str, slice]:
        split = self.discretization.states.size
        parts = {"the state": slice(0, split)}
        for k, part in enumerate(self.discretization.controls.slices):
            name = "the control" if len(self.controls) == 1 else f"control {k} ({self.controls[k].name})"
            parts[name] = slice(split + part.start, split + part.stop)
        return parts

    def faulty_terms(self, of_objective: bool, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        problem, forms = self.discretization, self.discretization.forms
        problem.states.load(y.array_r, [forms.multiplier])
        form = forms.objective_ufl if of_objective else forms.weighted_residual
        return faulty_terms(problem, form, degree, x.array_r, s.array_r)

    def objective_at(self, x: PETSc.Vec) -> float:
        problem, forms = self.discretization, self.discretization.forms
        with ASSEMBLY, np.errstate(all="ignore"):
            problem.load(x.array_r, forms.fields)
            local = sum(misfit.value() for misfit in problem.misfits)
            if forms.objective:
                local += fem.assemble_scalar(forms.objective)
        return sums(self.comm, local)[0]

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        problem = self.discretization
        with ASSEMBLY:
            problem.load(x.array_r, problem.forms.fields)
            problem.states.assemble([problem.forms.residual], out.array)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        problem = self.discretization
        assembler = Assembler(workspace, problem.states, problem.controls)
        kind = AssembledLinearization if needs.assembled else ActionLinearization
        return [kind(problem, workspace, assembler, counts, needs) for _ in range(copies)]

    def store(self, x: np.ndarray, y: np.ndarray | None = None) -> tuple[None, fem.Function]:
        problem = self.discretization
        problem.load(x, problem.forms.fields)
        if y is not None:
            problem.states.load(y, [self.multiplier])
        return None, self.multiplier

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.store(x)
        return export_fields(self.discretization.forms.fields)

    def restore(self, records: Callable[[], Any]) -> np.ndarray:
        problem = self.discretization
        copies = [fem.Function(field.function_space) for field in problem.forms.fields]
        restore_fields(copies, records)
        return np.concatenate([problem.states.read(copies[:1]), problem.controls.read(copies[1:])])

    def write_fields(self, folder: Path) -> list[Any]:
        return write_fields(folder, self.state, self.controls, self.discretization.controls.kept, self.multiplier)
