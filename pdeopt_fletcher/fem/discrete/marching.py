"""Solving the PDE one stage after another."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.layout import Group
from pdeopt_fletcher.fem.discrete.matrices import Matrices
from pdeopt_fletcher.linalg.state.blocks import BlockSolver
from pdeopt_fletcher.linalg.state.newton import DampedNewton

_ENOUGH = 1e-10  # for the last correction, relative to the state
_SHORTEST = 1e-8  # damping factor; there is no other way to fall back on


class March:
    """Newton's method on each stage in turn, whose `Equations` it is. Its methods are collective."""

    def __init__(
        self, matrices: Matrices, affine: AffineTerms, structure: StateStructure, counts: Counts, prefix: str
    ) -> None:
        self._matrices, self._affine, self._stage, self._counts = matrices, affine, matrices.stage, counts
        self._layout, workspace = self._stage.layout, matrices.workspace.part()
        workspace.define(CONSTRAINTS, self._layout.numberings[Group.STATES].size)
        self._block, self._matrix = self._stage.forms.jacobian[0], None
        self._n, self._same_data = 0, False  # the stage, and whether its Jacobian has the data of the one before
        self._constant = self._block.groups <= {Group.SHARED}  # but for the data
        structure = replace(structure, constant_jacobian=self._constant)
        self._solver = BlockSolver(workspace, structure, counts, "auto", prefix)
        self._u, self._c, *work = workspace.vectors(CONSTRAINTS, 6)
        self._newton = DampedNewton(self, work, _ENOUGH, _SHORTEST)

    def solve(self, x: np.ndarray, must_stop: Callable[[], bool]) -> bool:
        """Overwrite the states in the local part of x, and tell whether all stages were reached."""
        self._x, self._tables, self._residuals = x, self._layout.with_ghosts(x), np.empty(self._layout.split)
        try:
            return self._solve_stages(must_stop)
        finally:
            del self._x, self._tables  # views of a Vec, which must not outlive its workspace

    def _solve_stages(self, must_stop: Callable[[], bool]) -> bool:
        schedule, layout, counts = self._stage.schedule, self._layout, self._counts
        states, labels = layout.tables(self._x)[Group.STATES], schedule.labels(self._block.leaves)
        solves, change = counts.state_solves, np.zeros(states.shape[1])
        for self._n, state in enumerate(states):
            # A step starts from its own guess, moved as far as the step before had to be.
            guess = state.copy()
            self._u.array[:] = guess + change
            self._same_data = self._n > 0 and labels[self._n] == labels[self._n - 1]
            self._solve_stage()
            self._place(self._u)
            change = (state - guess) * (schedule.times is not None)
            if must_stop():
                return False
        counts.state_solves = solves + math.ceil((counts.state_solves - solves) / layout.count)
        self._solver.release()
        return True

    def _solve_stage(self) -> None:
        schedule, cause = self._stage.schedule, "Newton's method finds no solution"
        try:
            self.residual(self._u, self._c)
            if not math.isfinite(self._c.norm()):
                raise EvaluationError("the residual is not finite")
            if self._c.norm() == 0 and not self._same_data:
                self.linearize(self._u)  # for the stages that follow, and so that a singular Jacobian shows
            if self._newton.solve(self._u, self._c, inherit=self._same_data):
                return
        except EvaluationError as error:
            cause = str(error)
        if schedule.plan.steady:
            raise InputError(f"cannot solve for the state from this start: {cause}")
        remedy = "shorter steps, or " * (schedule.times is not None) + "other values of the controls"
        raise InputError(f"cannot solve the PDE in {schedule.name(self._n)}: {cause}. Try {remedy}")

    def _place(self, u: PETSc.Vec) -> None:
        self._layout.states(self._x[: self._layout.split])[self._n] = u.array_r
        self._tables[Group.STATES][self._n] = self._layout.halos[Group.STATES].with_ghosts(u.array_r[None])[0]

    def _load(self, stage: int) -> None:
        self._stage.load(self._tables, stage)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._place(x)
        self._affine.residual(self._x, self._load, range(self._n, self._n + 1), self._residuals)
        out.array[:] = self._layout.states(self._residuals)[self._n]

    def linearize(self, x: PETSc.Vec) -> None:
        if self._constant and self._same_data:
            return
        block, assembler = self._block, self._matrices.assembler
        base = self._matrices.fixed(block.base).at(self._n) if block.base else None
        self._place(x)
        self._load(self._n)
        if self._matrix is None:
            self._matrix = assembler.create(replace(block), base)  # of a copy, whose pattern has no zeros left out
        assembler.fill(self._matrix, block, self._n, base)
        self._solver.set_up(self._matrix)

    def correction(self, c: PETSc.Vec, out: PETSc.Vec) -> float:
        self._solver.solve(c, out)
        return out.norm()

    def step(self, x: PETSc.Vec, correction: PETSc.Vec, fraction: float, out: PETSc.Vec) -> float:
        out.waxpy(-fraction, correction, x)
        return out.norm()
