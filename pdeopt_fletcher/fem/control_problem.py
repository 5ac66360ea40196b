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
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Counts, Needs, Structure
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.bounds import Bounds, Pair, nodal_bounds, pair_up, warn_if_not_binding
from pdeopt_fletcher.fem.discrete import DiscreteProblem
from pdeopt_fletcher.fem.linearization import Discretization
from pdeopt_fletcher.fem.observations import PointObservations
from pdeopt_fletcher.fem.output import write_fields
from pdeopt_fletcher.fem.portable import export_fields, restore_fields
from pdeopt_fletcher.fem.statement import Control, Given, Residual, Statement, listed
from pdeopt_fletcher.fem.terms import faulty_terms

_built = itertools.count()


def _collect_earlier_problems() -> None:
    """Free what earlier problems left in UFL's reference cycles.

    Each holds its mesh and some thirty of MPI's two thousand communicators, and Python's own
    collector may not get to them for hundreds of problems.
    """
    if next(_built):
        gc.collect()


class ControlProblem:
    """Minimise an objective over a state and a control that satisfy a PDE. Collective.

    Every derivative is derived from the two forms. Each solve takes the problem as it then stands:
    every argument is an attribute that can be edited, and Constants, other Functions, sensors and
    the mesh's coordinates are read anew. So one problem serves a parameter study.

    Args:
        objective: A scalar form. It may be None if there are observations.
        residual: The weak form of the PDE, linear in a test function from the state's space.
            `F == 0` does too, as do `a == L` and `a - L` with a trial function for the state.
        state: Holds the start and receives the solution.
        control: A Function, a Constant or a list of them, which hold the start and receive the solution.
        bcs: Dirichlet conditions on the state. Where they overlap, the last one holds.
        bounds: `(lower, upper)` for all controls, or a list with one pair for each.
            A bound is a number, a Constant, a Function or None.
        observations: Point misfits that are added to the objective.
        linear_constraints: Pairs `(form, value)` of a scalar form that is affine in the controls
            and the value it keeps at every iterate.

    Attributes:
        controls: The controls, as a list.
        multiplier: After a solve, the y of the Lagrangian f − yᵀc, as a Function like the state.

    Raises:
        InputError: On all ranks, if the problem is not well formed.
    """

    constraint_name = "the residual"

    def __init__(
        self,
        *,
        objective: ufl.Form | None,
        residual: Residual,
        state: fem.Function,
        control: Control | Sequence[Control],
        bcs: fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        bounds: Bounds = None,
        observations: PointObservations | Sequence[PointObservations] | None = None,
        linear_constraints: Sequence[tuple[ufl.Form, float]] = (),
    ) -> None:
        self.objective, self.residual, self.state = objective, residual, state
        self.controls, self.bcs, self.observations = listed(control), listed(bcs), listed(observations)
        self.linear_constraints = listed(linear_constraints)
        self._discrete: DiscreteProblem | None = None
        self._discretize()
        self.bounds = bounds

    @property
    def control(self) -> Control | list[Control]:
        """The control, or the list of them if there are several."""
        controls = listed(self.controls)
        return controls[0] if len(controls) == 1 else self.controls

    @control.setter
    def control(self, control: Control | Sequence[Control]) -> None:
        self.controls = listed(control)

    @property
    def mesh(self) -> Mesh:
        """The state's mesh."""
        state = self.state if isinstance(self.state, fem.Function) else self.multiplier
        return state.function_space.mesh

    @property
    def comm(self) -> MPI.Intracomm:
        """The ranks that share the mesh."""
        return self.mesh.comm

    @comm.setter
    def comm(self, _: MPI.Intracomm) -> None:
        raise InputError("a problem lives on the ranks of its mesh: create the mesh on that communicator")

    @property
    def bounds(self) -> Bounds:
        """One `(lower, upper)` pair for each control. Setting it is collective."""
        return self._bounds

    @bounds.setter
    def bounds(self, bounds: Bounds) -> None:
        given, statement = self._given(), self._problem.statement
        pairs = pair_up(bounds, len(given.controls))
        if statement.stands_for(given):  # otherwise the next solve checks them
            nodal_bounds(pairs, statement, self.discretization.controls)
        for control, pair in zip(given.controls, pairs, strict=True):
            if isinstance(control, fem.Function) and any(side is not None for side in pair):
                warn_if_not_binding(control)
        self._bounds: list[Any] = pairs

    @property
    def discretization(self) -> Discretization:
        """The compiled forms of the latest solve. Not part of the public interface."""
        return self._problem.discretization

    def close(self) -> None:
        """Release the compiled forms and their communicators. The Functions keep their values."""
        self._discrete = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _problem(self) -> DiscreteProblem:
        if self._discrete is None:
            raise InputError("the problem has been closed")
        return self._discrete

    def _given(self) -> Given:
        lists = map(listed, (self.controls, self.bcs, self.observations, self.linear_constraints))
        return Given(self.objective, self.residual, self.state, *lists)

    def _discretize(self) -> None:
        _collect_earlier_problems()
        earlier, self._discrete = self._discrete, DiscreteProblem(Statement(self._given()))
        space = self.state.function_space
        if earlier is None or earlier.statement.state.function_space is not space:
            self.multiplier = fem.Function(space, name="multiplier")

    def _follow_edits(self) -> None:
        if not self._problem.statement.stands_for(self._given()):
            self._discretize()

    def _pairs(self) -> list[Pair]:
        unbounded = all(pair is None or all(side is None for side in listed(pair)) for pair in self._bounds)
        return pair_up(None if unbounded else self._bounds, len(self._problem.statement.controls))

    # The mathematics, as in pdeopt_fletcher.core.model. Every use of it begins with `structure`.

    def structure(self) -> Structure:
        self._follow_edits()
        return self._problem.structure(self._pairs())

    def objective_at(self, x: PETSc.Vec) -> float:
        return self._problem.objective_at(x)

    def limits_at(self, x: PETSc.Vec) -> np.ndarray:
        return np.empty(0)

    def constraints_at(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._problem.constraints_at(x, out)

    def linearizations(self, workspace: Workspace, counts: Counts, needs: Needs, copies: int) -> list[Any]:
        return self._problem.linearizations(workspace, counts, needs, copies)

    # What a run needs beside it, as in pdeopt_fletcher.run.protocol.

    def prepare(self, needs: Needs) -> None:
        self.discretization.forms.compile(needs)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        self._follow_edits()
        copies = [(field, field.x.array.copy()) for field in self.discretization.forms.fields]
        try:
            yield
        finally:
            for field, values in copies:
                field.x.array[:] = values

    def fields(self) -> dict[str, slice]:
        controls = self._problem.statement.controls
        names = ["the control"] if len(controls) == 1 else [f"control {k} ({z.name})" for k, z in enumerate(controls)]
        return dict(zip(["the state", *names], self._problem.slices, strict=True))

    def components(self) -> list[np.ndarray]:
        return [places for field in self._problem.components for places in field]

    def faulty_terms(self, of_objective: bool, degree: int, x: PETSc.Vec, s: PETSc.Vec, y: PETSc.Vec) -> list[str]:
        problem, forms = self.discretization, self.discretization.forms
        problem.states.load(y.array_r, [forms.multiplier])
        form = forms.objective_ufl if of_objective else forms.weighted_residual
        return faulty_terms(problem, form, degree, x.array_r, s.array_r)

    def store(self, x: np.ndarray, y: np.ndarray | None = None) -> tuple[None, fem.Function]:
        problem = self.discretization
        problem.load(x, problem.forms.fields)
        self._problem.statement.write_constants()
        if y is not None:
            problem.states.load(y, [self.multiplier])
        return None, self.multiplier

    def export(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.store(x)
        return export_fields(self.discretization.forms.fields)

    def restore(self, records: Callable[[], Any]) -> np.ndarray:
        copies = [fem.Function(field.function_space) for field in self.discretization.forms.fields]
        restore_fields(copies, records)
        return self._problem.read(copies)

    def write_fields(self, folder: Path) -> list[Any]:
        forms = self.discretization.forms
        return write_fields(folder, forms.state, forms.controls, self.discretization.controls.kept, self.multiplier)
