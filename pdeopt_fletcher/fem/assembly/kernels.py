"""A sum of forms, and the kernels that assemble it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from pdeopt_fletcher.fem.assembly.batches import BatchedTerm, Cells
from pdeopt_fletcher.fem.assembly.compilation import compile_form, merged, rules_apart


@dataclass(frozen=True)
class Kernels:
    """Terms in batches and compiled forms, which are to be summed."""

    batched: list[BatchedTerm]
    compiled: list[fem.Form]

    def value(self) -> float:
        """Return this rank's share of a scalar."""
        return sum(term.value() for term in self.batched) + sum(map(fem.assemble_scalar, self.compiled))

    def add_to_vector(self, out: np.ndarray) -> None:
        """Add a linear form to an array over the local dofs, ghosts included."""
        for term in self.batched:
            term.add_to_vector(out)
        for form in self.compiled:
            fem.assemble_vector(out, form)


class Integrals:
    """A sum of forms with the same arguments. Its kernels are compiled on first use, which is collective.

    Attributes:
        forms: The terms, none of which is empty.
    """

    def __init__(self, cells: Cells, forms: Sequence[ufl.Form], name: str) -> None:
        self._cells, self.forms, self._name = cells, merged(forms), name

    @property
    def leaves(self) -> list[fem.Function | fem.Constant]:
        """The Functions and Constants in it."""
        return [leaf for form in self.forms for leaf in (*form.coefficients(), *form.constants())]

    def _compiled(self, forms: Sequence[ufl.Form]) -> list[fem.Form]:
        parts = (part for form in forms for part in rules_apart(form))
        return [compile_form(self._cells.mesh.comm, part, self._name) for part in parts]

    @cached_property
    def plain(self) -> Kernels:
        """Compiled forms alone."""
        return Kernels([], self._compiled(self.forms))

    @cached_property
    def _split(self) -> tuple[list[BatchedTerm], list[ufl.Form]]:
        terms, rests = [], []
        for form in self.forms:
            batched, rest = self._cells.split(form)
            faster = rest.empty() or any(term.costly for term in batched)
            terms += batched if faster else []
            rests.append(rest if faster else form)
        return terms, rests

    @cached_property
    def fastest(self) -> Kernels:
        """With batches where they spare a compiled form altogether, or most of its time."""
        batched, rests = self._split
        return Kernels(batched, self._compiled(rests)) if batched else self.plain

    @cached_property
    def patterns(self) -> dict[Hashable, fem.Form]:
        """Compiled bilinear forms whose entries cover its own, under keys that are equal where their patterns are."""
        (batched, rests), compiled = self._split, self.fastest.compiled
        parts = [part for form in rests for part in rules_apart(form)]
        if batched and not any(_measures(part) is None for part in parts):
            test, trial = self.forms[0].arguments()
            parts.append(trial * test * ufl.dx)
            compiled = compiled + self._compiled(parts[-1:])
        spaces = tuple(id(argument.ufl_function_space()) for argument in self.forms[0].arguments())
        return {(spaces, _measures(part)): form for part, form in zip(parts, compiled, strict=True)}


def _measures(form: ufl.Form) -> Hashable:
    """Return what decides the pattern of a bilinear form; None if that is the usual one, of all cells."""
    measures = {(term.integral_type(), term.subdomain_id(), id(term.subdomain_data())) for term in form.integrals()}
    everywhere = any(measure[:2] == ("cell", "everywhere") for measure in measures)
    return None if everywhere and not form.integrals_by_type("interior_facet") else frozenset(measures)
