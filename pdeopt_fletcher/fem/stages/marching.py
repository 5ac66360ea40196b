"""Solving the PDE one stage after another."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError, InputError
from pdeopt_fletcher.core.model import CONSTRAINTS, Counts, StateStructure
from pdeopt_fletcher.core.parallel import anywhere
from pdeopt_fletcher.core.stages import numbered
from pdeopt_fletcher.fem.newton import DampedNewton
from pdeopt_fletcher.fem.stages.layout import Group
from pdeopt_fletcher.fem.stages.matrices import BlockAssembler
from pdeopt_fletcher.linalg.state.solver import StateSolver


class March:
    """Newton's method on each stage in turn. Its methods are collective."""

    def __init__(self, assembler: BlockAssembler, structure: StateStructure, counts: Counts, prefix: str) -> None:
        self._assembler, self._stage, self._counts = assembler, assembler.stage, counts
        forms, workspace = self._stage.forms, assembler.workspace.part()
        workspace.define(CONSTRAINTS, self._stage.layout.numberings[Group.STATES].size)
        self._block, self._matrix = forms.jacobian[0], None
        self._groups = forms.groups(self._block)
        structure = replace(structure, constant_jacobian=self._groups <= {Group.SHARED})
        self._solver = StateSolver(workspace, structure, counts, "auto", prefix)
        self._u, self._newton = workspace.vector(CONSTRAINTS), DampedNewton(workspace, self._solver)

    def solve(self, x: np.ndarray, must_stop: Callable[[], bool]) -> bool:
        """Overwrite the states in the local part of x, and tell whether all stages were reached."""
        schedule, layout, counts = self._stage.schedule, self._stage.layout, self._counts
        self._tables, states = layout.with_ghosts(x), layout.tables(x)[Group.STATES]
        self._sum = [np.zeros((layout.count, layout.halos[Group.STATES].width))]
        self._labels = numbered(zip(np.zeros(layout.count), *schedule.labels(self._block.leaves), strict=True))
        self._factorized, solves, change = -1, counts.state_solves, np.zeros(states.shape[1])
        for self._n, state in enumerate(states):
            # A step starts from its own guess, moved as far as the step before had to be.
            guess = state.copy()
            self._u.array[:] = guess + change
            try:
                solved, cause = (
                    self._newton.solve(self._u, self._residual, self._set_up),
                    "Newton's method finds no solution",
                )
            except EvaluationError as error:
                solved, cause = False, str(error)
            if not solved:
                remedy = "shorter steps, or " * (schedule.times is not None) + "other values of the controls"
                raise InputError(f"cannot solve the PDE in {schedule.name(self._n)}: {cause}. Try {remedy}")
            self._load(self._u)
            state[:] = self._u.array_r
            change = (state - guess) * (schedule.times is not None)
            if anywhere(self._stage.comm, must_stop()):
                return False
        counts.state_solves = solves + math.ceil((counts.state_solves - solves) / layout.count)
        self._solver.release()
        return True

    def _load(self, u: PETSc.Vec) -> None:
        self._tables[Group.STATES][self._n] = self._stage.layout.halos[Group.STATES].with_ghosts(u.array_r[None])[0]
        self._stage.load(self._tables, self._n)

    def _residual(self, u: PETSc.Vec, out: PETSc.Vec) -> None:
        stage, row = self._stage, self._sum[0][self._n : self._n + 1]
        self._load(u)
        row[:], out.array[:] = 0, 0
        stage.add(stage.forms.residual, self._n, self._sum, stage.layout.equations)
        stage.layout.halos[Group.STATES].collect(row, out.array[None])

    def _set_up(self, u: PETSc.Vec) -> None:
        if self._groups <= {Group.SHARED} and self._factorized == self._labels[self._n]:
            return
        self._load(u)
        self._matrix = self._assembler.create(self._block) if self._matrix is None else self._matrix
        self._assembler.fill(self._matrix, self._block, self._n)
        self._solver.set_up(self._matrix, 0)
        self._factorized = self._labels[self._n]
