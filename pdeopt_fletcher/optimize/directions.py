"""The directions that CG has taken, kept to conjugate later ones and to precondition later runs."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

from pdeopt_fletcher.profiling import RECYCLING
from pdeopt_fletcher.workspace import Workspace


@dataclass
class _Run:
    """Conjugate directions p with their products B p, scaled to pᵀB p = 1."""

    directions: list[PETSc.Vec] = field(default_factory=list)
    products: list[PETSc.Vec] = field(default_factory=list)


class Directions:
    """Stores up to `length` directions of the present run and `recycled` of earlier ones. Collective.

    A product costs two PDE solves, so it pays to keep them: in floating point, plain CG finds the
    largest eigenvalues again and again, and every new run would find them once more.
    """

    def __init__(self, workspace: Workspace, layout: str, length: int, recycled: int) -> None:
        self._workspace, self._layout = workspace, layout
        self._length, self._recycled = length, recycled
        self._present = _Run()
        self._earlier: list[_Run] = []
        self._unused: list[PETSc.Vec] = []
        self._work = workspace.vector(layout)

    def begin_run(self) -> None:
        """Move the present run to the earlier ones, and drop the oldest of those to make room."""
        if self._present.directions:
            self._earlier.append(self._present)
            self._present = _Run()
        while sum(len(run.directions) for run in self._earlier) > self._recycled:
            self._release(self._earlier.pop(0))

    def forget(self) -> None:
        """Drop everything, after a change that makes the products misleading."""
        for run in [*self._earlier, self._present]:
            self._release(run)
        self._earlier, self._present = [], _Run()

    def _release(self, run: _Run) -> None:
        self._unused += run.directions + run.products

    def add(self, direction: PETSc.Vec, product: PETSc.Vec, curvature: float) -> None:
        """Store a direction. Once the store is full, each takes the place of the one before."""
        run = self._present
        for store, vector in ((run.directions, direction), (run.products, product)):
            if len(store) < self._length:
                store.append(self._unused.pop() if self._unused else self._workspace.vector(self._layout))
            store[-1].axpby(curvature**-0.5, 0, vector)

    def conjugate(self, direction: PETSc.Vec) -> None:
        """Make a direction conjugate to those of the present run."""
        if self._present.directions:
            with RECYCLING:
                direction.maxpy(-direction.mDot(self._present.products), self._present.directions)

    def precondition(self, base: Callable[[PETSc.Vec, PETSc.Vec], None], r: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply a preconditioner after one block BFGS update for each earlier run."""
        r.copy(self._work)
        coefficients = []
        with RECYCLING:
            for run in reversed(self._earlier):
                coefficients.append(self._work.mDot(run.directions))
                self._work.maxpy(-coefficients[-1], run.products)
        base(self._work, out)
        with RECYCLING:
            for run in self._earlier:
                out.maxpy(coefficients.pop() - out.mDot(run.products), run.directions)
