"""Refusing an attribute that was meant to be another, while users keep the freedom to add their own."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from pdeopt_fletcher.core.errors import InputError

type Suits = Callable[[Any], bool]


class Editable:
    """An object whose attributes can be set.

    Attributes:
        _editable: For each of those, what tells whether a value would suit it.
    """

    _editable: ClassVar[Mapping[str, Suits]] = {}

    def __setattr__(self, name: str, value: object) -> None:
        if name not in self._editable and name not in vars(self) and not hasattr(type(self), name):
            for real, suits in self._editable.items():
                if (
                    _is_slip(name, real)
                    and suits(value)
                    and hasattr(self, real)
                    and _differs(value, getattr(self, real))
                ):
                    raise InputError(
                        f"a {type(self).__name__} has no attribute '{name}', so setting it would change nothing; "
                        f"did you mean '{real}'? An attribute of your own needs a name that differs more"
                    )
        super().__setattr__(name, value)


def one(*kinds: type) -> Suits:
    """Return the test for an object of some kinds."""
    return lambda value: isinstance(value, kinds)


def some(*kinds: type) -> Suits:
    """Return the test for such an object, or a list of them. An empty list counts as None."""

    def suits(value: object) -> bool:
        entries = (value or [None]) if isinstance(value, list | tuple) else [value]
        return all(isinstance(each, kinds) for each in entries)

    return suits


def is_array(value: object) -> bool:
    """Tell whether something is an array, or a list that may become one."""
    return (hasattr(value, "__array__") or isinstance(value, list | tuple | range)) and not _is_nothing(value)


def _differs(value: Any, present: Any) -> bool:
    """Tell whether a value is more than another name for what an attribute holds."""
    if _is_nothing(value) or _is_nothing(present):
        return _is_nothing(value) != _is_nothing(present)
    if isinstance(present, np.ndarray):
        return not (is_array(value) and np.array_equal(np.array(value, dtype=object), present))
    own, other = ([*map(id, each)] if isinstance(each, list | tuple) else [id(each)] for each in (value, present))
    return own != other


def _is_nothing(value: object) -> bool:
    return value is None or (isinstance(value, list | tuple) and all(map(_is_nothing, value)))


def _is_slip(name: str, real: str) -> bool:
    """Tell whether one letter is added, dropped or changed, or two are swapped. Digits and a first _ are deliberate."""
    if len(real) == 1:
        return name == f"{real}0"  # as a start is called; any other short name is one letter from it too
    if name.startswith("_") or name[-1:].isdigit():
        return False
    k = next((k for k, (a, b) in enumerate(zip(name, real, strict=False)) if a != b), min(len(name), len(real)))
    a, b = name[k:], real[k:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a == b[1::-1] + b[2:]
