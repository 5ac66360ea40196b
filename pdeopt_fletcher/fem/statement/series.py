"""A value for each stage."""

import numbers
import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.fem.memory import require_room

type Holder = fem.Function | fem.Constant

_ENTRY_BYTES = 1000  # beside its values
_ROOM = 10  # times its own size: a solve takes more, and a Series that fills the memory would be refused too late

living: "weakref.WeakSet[Series]" = weakref.WeakSet()


class Series:
    """The values that a Function or a Constant takes in each time step or experiment. Collective.

    `series[n]` is an object like `f` that holds the value in stage n, and starts at the value of `f`.
    The library loads it into `f` whenever it works on that stage.

    Args:
        f: A Function or a Constant in the forms, the Dirichlet conditions or the bounds.
        length: The number of stages.
    """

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

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Holder]:
        return iter(self._entries)

    def __getitem__(self, stage: int | slice) -> Any:
        return self._entries[stage]

    def __setitem__(self, stage: int, value: Any) -> None:
        """Copy a number, an array, or the values of an object like `f`."""
        if isinstance(value, fem.Function) and value.function_space != getattr(self.f, "function_space", None):
            raise InputError(f"'{value.name}' is not in the space of {describe(self)}: use series[n].interpolate")
        values_of(self._entries[stage])[...] = (
            values_of(value) if isinstance(value, fem.Function | fem.Constant) else value
        )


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


def describe(series: Series) -> str:
    """Name a Series for a message."""
    if isinstance(series.f, fem.Function):
        return f"the Series of '{series.f.name}'"
    return "the Series of a Constant"
