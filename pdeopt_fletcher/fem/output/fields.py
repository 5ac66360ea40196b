"""The fields of a solution, with their names in files and pictures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.fem.statement.validation import UNNAMED


@dataclass(frozen=True)
class Field:
    """A Function to write. One of a mixed element is written in parts, with _0, _1, … after its stem and title.

    Attributes:
        stem: The name of its .pvd file, without a dot.
        title: Its name inside the file, and on its panel.
        function: Of any element.
        kept: The owned dofs that matter, if only some do. Where they are few, the panel shows them alone.
    """

    stem: str
    title: str
    function: fem.Function
    kept: np.ndarray | None = None


def title_of(function: fem.Function | fem.Constant, default: str) -> str:
    """Return the name that the user gave a Function, or else the default."""
    given = str(getattr(function, "name", ""))
    name = " ".join("".join(letter if letter.isprintable() else " " for letter in given).split())
    return default if name in ("", UNNAMED) else name


def named_fields(
    stem: str, functions: Sequence[fem.Function | None], kept: Sequence[np.ndarray] | None = None
) -> list[Field]:
    """Name the Functions of one role, with their places after the stem if there are several. None is left out."""
    stems = [stem] if len(functions) == 1 else [f"{stem}{k}" for k in range(len(functions))]
    return [
        Field(name, title_of(function, name), function, None if kept is None else kept[k])
        for k, (name, function) in enumerate(zip(stems, functions, strict=True))
        if function is not None
    ]


def parts_of(field: Field) -> Iterator[Field]:
    """Split a field of a mixed element. Collective."""
    if not field.function.ufl_element().is_mixed:
        yield field
        return
    for k in range(field.function.function_space.num_sub_spaces):
        yield from parts_of(Field(f"{field.stem}_{k}", f"{field.title}_{k}", field.function.sub(k).collapse()))
