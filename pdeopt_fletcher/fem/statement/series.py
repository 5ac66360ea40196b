"""A value for each stage."""

import itertools
import numbers
import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, shared_errors
from pdeopt_fletcher.core.spelling import Editable, one
from pdeopt_fletcher.fem.memory import require_room

type Holder = fem.Function | fem.Constant

_ENTRY_BYTES = 1000  # beside its values
_ROOM = 10  # times its own size: a solve takes more, and a Series that fills the memory would be refused too late

living: "weakref.WeakSet[Series]" = weakref.WeakSet()


class Series(Editable):
    """The values that a Function or a Constant takes in each time step or experiment. Collective.

    `series[n]` is an object like `f` that holds the value in stage n, and starts at the value of `f`.
    The library loads it into `f` whenever it works on that stage.

    Args:
        f: A Function or a Constant in the forms, the Dirichlet conditions or the bounds.
        length: The number of stages.
    """

    _editable: ClassVar = {"f": one(fem.Function, fem.Constant), "previous": one(fem.Function, fem.Constant)}

    def __init__(self, f: Holder, length: int) -> None:
        if not isinstance(f, fem.Function | fem.Constant):
            raise InputError(f"a Series is made of a dolfinx.fem.Function or Constant, not {type(f).__name__}")
        if isinstance(f, fem.Function) and len(f.function_space.component()):
            raise InputError(f"'{f.name}' is a view of part of a Function: make the Series of the whole Function")
        if not isinstance(length, numbers.Integral) or length < 1:
            raise InputError(f"the length of a Series must be a whole number, 1 or more, not {length!r}")
        if isinstance(f, fem.Function):
            needed = _ROOM * int(length) * (f.x.array.nbytes + _ENTRY_BYTES)
            require_room(f.function_space.mesh.comm, needed, f"a problem with a Series of {length:,} Functions")
        self.f: Holder = f
        self._entries: list[Holder] = [copy_of(f) for _ in range(length)]
        living.add(self)

    @cached_property
    def previous(self) -> Holder:
        """Stands in a form for the entry before, and in stage 0 for entry 0."""
        return copy_of(self.f)

    @property
    def holders(self) -> list[Holder]:
        """`f`, and `previous` if it has been asked for. Not part of the public interface."""
        return [self.f, self.previous] if "previous" in vars(self) else [self.f]

    def __repr__(self) -> str:
        return f"Series({len(self)} × {short_text(self.f)})"

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Holder]:
        return iter(self._entries)

    def __getitem__(self, stage: int | slice) -> Any:
        return self._entries[stage]

    def __setitem__(self, stage: int | slice, value: Any) -> None:
        """Copy a number, an array, or the values of an object like `f`.

        A slice takes one of those for each of its stages, or one for all. With Functions it is collective.
        """
        if not isinstance(stage, slice):
            values_of(self._entries[stage])[...] = self._values(value)
            return
        entries, comm = self._entries[stage], self.f.function_space.mesh.comm if hasattr(self.f, "x") else MPI.COMM_SELF
        with shared_errors(comm):
            given = value if _has_holders(value) else as_floats(value, f"the values of {describe(self)}")
        single = isinstance(given, fem.Function | fem.Constant) or (isinstance(given, np.ndarray) and not given.ndim)
        length = None if single else len(given)
        by_stage = not anywhere(comm, length != len(entries))
        fits_one = isinstance(given, np.ndarray) and given.shape == values_of(self.f).shape and given.size > 1
        for_all = not anywhere(comm, not fits_one)
        with shared_errors(comm):
            if by_stage and for_all:
                raise InputError(
                    f"{len(entries)} values may be one for each stage of {describe(self)}, or those of one entry: "
                    "give an array with a row for each stage"
                )
            if length is not None and not (by_stage or for_all or length == 1):
                raise InputError(f"{len(entries)} entries of {describe(self)} need as many values, not {length}")
            # All are read before any is written, as they may be these very entries.
            rows = [self._values(each) for each in (given if by_stage or length == 1 else [given])]
        for entry, row in zip(entries, itertools.cycle(rows), strict=False):
            values_of(entry)[...] = row

    def _values(self, value: Any) -> np.ndarray:
        if isinstance(value, fem.Function) and value.function_space != getattr(self.f, "function_space", None):
            raise InputError(f"'{value.name}' is not in the space of {describe(self)}: use series[n].interpolate")
        values = values_of(value) if isinstance(value, fem.Function | fem.Constant) else value
        values, entry = as_floats(values, f"the values of {describe(self)}"), np.empty_like(values_of(self.f))
        try:
            entry[...] = values
        except ValueError:
            raise InputError(
                f"an entry of {describe(self)} takes a number or an array of shape {entry.shape}, not {values.shape}"
            ) from None
        return entry


def _has_holders(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_holders, value))
    return isinstance(value, Series | fem.Function | fem.Constant)


def without_series[T](value: T) -> T:
    """Put its `f` in the place of every Series in nested pairs and lists."""
    if isinstance(value, list | tuple):
        return type(value)(map(without_series, value))
    return value.f if isinstance(value, Series) else value


def copy_of(holder: Holder) -> Holder:
    """Return a copy. Unlike a new Function, it takes none of MPI's communicators."""
    if isinstance(holder, fem.Function):
        return holder.copy()
    return fem.Constant(holder.ufl_domain(), holder.value.copy())


def values_of(holder: Holder) -> np.ndarray:
    """Return the values themselves, ghosts included."""
    return holder.x.array if isinstance(holder, fem.Function) else holder.value


def short_text(holder: object) -> str:
    """Describe a Function or a Constant in a few words. Not collective."""
    if isinstance(holder, fem.Function):
        dofmap = holder.function_space.dofmap
        return f"'{holder.name}' with {dofmap.index_map.size_global * dofmap.index_map_bs:,} dofs"
    if isinstance(holder, fem.Constant):
        return f"Constant of shape {holder.ufl_shape}" if holder.ufl_shape else "Constant"
    return repr(holder) if isinstance(holder, Series) else type(holder).__name__


def describe(series: Series) -> str:
    """Name a Series for a message."""
    if isinstance(series.f, fem.Function):
        return f"the Series of '{series.f.name}'"
    return "the Series of a Constant"
