"""What a solve has read of a problem, and the PETSc objects that depend on it."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from pdeopt_fletcher.core.workspace import Workspace, petsc_options
from pdeopt_fletcher.run.far_bounds import FarBounds
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.parts import needs_of
from pdeopt_fletcher.run.protocol import UserProblem


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def quiet_kernels() -> Iterator[None]:
    """Return a block with one thread, in which NumPy does not warn."""
    # BLAS threads only get in each other's way on vectors of this size, and in that of other ranks.
    # Overflow at a trial point is an ordinary event.
    with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
        yield


class Session:
    """A block in which a problem can be worked on. Its methods are collective.

    Attributes:
        options: With the defaults filled in.
        stated: The structure of the problem.
        structure: The same without its far bounds.
    """

    def __init__(self, problem: UserProblem, options: Options) -> None:
        self.problem, self.options, self._stack = problem, options, ExitStack()
        self.far_bounds = FarBounds(problem)

    def read(self) -> None:
        """Take the problem as it now stands, and free all that was made from it before."""
        self._stack.close()
        with ExitStack() as stack:
            stack.enter_context(quiet_kernels())
            stack.enter_context(petsc_options(self.options.petsc_options or {}, override=True))
            self.workspace = stack.enter_context(Workspace(self.problem.comm))
            self.stated = self.problem.structure()
            self.structure = self.far_bounds.without(self.stated)
            self.options = self.options.completed(
                has_state=self.structure.state is not None, has_metric=self.structure.metric is not None
            )
            self.problem.prepare(needs_of(self.options))
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        self.read()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)
