"""Ownership of the PETSc objects of one solve, and small operations on distributed vectors."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.core.parallel import reaches_all_ranks, sum_array, sums

_viewed: list[PETSc.Vec] = []


class _Loan:
    """A class, because a generator would take a tenth of a small problem's time."""

    __slots__ = "_idle", "_spaces", "_vectors"

    def __init__(self, idle: dict[str, list[PETSc.Vec]], spaces: tuple[str, ...], vectors: list[PETSc.Vec]) -> None:
        self._idle, self._spaces, self._vectors = idle, spaces, vectors

    def __enter__(self) -> list[PETSc.Vec]:
        return self._vectors

    def __exit__(self, *_: object) -> None:
        for k, space in enumerate(self._spaces):
            self._idle[space].append(self._vectors[k])


class Workspace:
    """Creates PETSc objects and destroys them together, in the same order on all ranks.

    Left to the garbage collector, parallel PETSc objects would pile up along with their communicators.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self._objects: list[PETSc.Object] = []
        self._idle: dict[str, list[PETSc.Vec]] = {}
        self._at_exit: list[Callable[[], None]] = []
        self._sizes: dict[str, tuple[int, int]] = {}

    def own[T: PETSc.Object](self, created: T) -> T:
        """Take over an object that the caller has just created."""
        self._objects.append(created)
        return created

    def part(self) -> "Workspace":
        """Return a workspace with layouts of its own, whose objects this one destroys."""
        part = Workspace(self.comm)
        part._objects, part._at_exit = self._objects, self._at_exit
        return part

    def at_exit(self, callback: Callable[[], None]) -> None:
        """Have a function called before the objects are destroyed."""
        self._at_exit.append(callback)

    def define(self, space: str, local_size: int) -> None:
        """Name a vector layout. Collective."""
        self._sizes[space], self._idle[space] = (local_size, self.comm.allreduce(local_size)), []

    def sizes(self, space: str) -> tuple[int, int]:
        """Return the local and the global size of a layout."""
        return self._sizes[space]

    def vector(self, space: str) -> PETSc.Vec:
        """Return a new zero vector of a named layout. Collective."""
        # NumPy's zeros take no memory until they are written, and many work vectors never are.
        sizes = self.sizes(space)
        return self.own(PETSc.Vec().createWithArray(np.zeros(sizes[0]), size=sizes, comm=self.comm))

    def vectors(self, space: str, count: int) -> list[PETSc.Vec]:
        """Return several new zero vectors. Collective."""
        return [self.vector(space) for _ in range(count)]

    def borrow(self, *spaces: str) -> _Loan:
        """Lend a vector of each layout, with any values, for the length of a `with` block. Collective.

        A solve then holds only as many work vectors as it uses at once.
        """
        idle = self._idle
        return _Loan(idle, spaces, [idle[space].pop() if idle[space] else self.vector(space) for space in spaces])

    def shell(self, rows: str, columns: str, context: object) -> PETSc.Mat:
        """Wrap an object with a `mult` method as a matrix between two layouts. Collective."""
        sizes = (self.sizes(rows), self.sizes(columns))
        matrix = self.own(PETSc.Mat().createPython(sizes, context, comm=self.comm))
        matrix.setUp()
        return matrix

    def ksp(self, prefix: str) -> PETSc.KSP:
        """Return a new Krylov solver that reads the options with this prefix. Collective."""
        ksp = self.own(PETSc.KSP().create(self.comm))
        ksp.setOptionsPrefix(prefix)
        return ksp

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        while self._at_exit:
            self._at_exit.pop()()
        if error is not None and any(isinstance(each, PETSc.Error) for each in (error, error.__cause__)):
            for solver in (each for each in self._objects if isinstance(each, PETSc.KSP)):
                abandon(solver)
        if not reaches_all_ranks(self.comm, error):
            return
        vectors = []
        while self._objects:
            if isinstance(last := self._objects.pop(), PETSc.Vec) and last.handle and last.comm.size > 1:
                vectors.append(last)
            else:
                last.destroy()
        _release(self.comm, vectors)
        PETSc.garbage_cleanup(self.comm)


def _release(comm: MPI.Intracomm, vectors: list[PETSc.Vec]) -> None:
    """Destroy parallel vectors, unless some rank still has a NumPy view of one, as a traceback may. Collective.

    The last view would free PETSc's copy of the communicator on its own rank, at a time of the garbage collector's
    choosing. The ranks would then disagree on whether to make another, and hang. A Vec that outlives its views goes to
    PETSc's garbage instead, which the ranks free together.
    """
    for vector, views in zip(vectors, sum_array(comm, np.array([each.refcount - 1 for each in vectors])), strict=True):
        if views:
            _viewed.append(vector)
        else:
            vector.destroy()
    _viewed[:] = [each for each in _viewed if each.refcount > 1]


def abandon(solver: PETSc.KSP) -> None:
    """Keep a solver from ever being freed. That can crash once an error has cut it short inside PETSc."""
    if solver.handle:
        solver.incRef()


def dots(comm: MPI.Intracomm, *pairs: tuple[PETSc.Vec, PETSc.Vec]) -> list[float]:
    """Return several inner products for the price of one reduction. Collective."""
    if comm.size == 1:
        return [a.dot(b) for a, b in pairs]
    return sums(comm, *(a.array_r @ b.array_r for a, b in pairs))


def noise(vector: PETSc.Vec, seed: int = 0) -> np.ndarray:
    """Return reproducible values in (-1, 1) for the local part of a vector."""
    first, last = vector.getOwnershipRange()
    return np.random.default_rng([seed, first]).uniform(-1, 1, last - first)


@contextmanager
def petsc_options(values: Mapping[str, object], *, prefix: str = "", override: bool = False) -> Iterator[None]:
    """Put options in PETSc's database for the length of a block; by default the user's own win."""
    database = PETSc.Options(prefix or None)
    present = {name for name in values if database.hasName(name)}
    replaced = {name: database.getString(name) for name in present if override}
    written = [name for name in values if override or name not in present]
    for name in written:
        database[name] = values[name]
    try:
        yield
    finally:
        for name in written:
            database.delValue(name)
        for name, value in replaced.items():
            database[name] = value or None
