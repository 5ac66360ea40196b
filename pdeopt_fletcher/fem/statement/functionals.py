"""The objective and the limits, as functions of sums of forms over stages."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from pdeopt_fletcher.fem.statement.integrals import Integral, Outer
from pdeopt_fletcher.fem.statement.kinds import Kind
from pdeopt_fletcher.fem.statement.prior import MaternPrior


@dataclass(frozen=True, eq=False)
class Term:
    """A scalar form that is summed over some stages, with its index if it is one of the integrals.

    With a prior, the form only tells which field that is on.
    """

    form: ufl.Form
    stages: range
    kind: Kind
    integral: int | None = None
    prior: MaternPrior | None = None


@dataclass(eq=False)
class Functional:
    """A function of the integrals with the indices `used`, and what messages call it."""

    name: str
    outer: Outer
    used: list[int]

    def value(self, integrals: np.ndarray) -> float:
        """Evaluate it, given the values of all integrals."""
        return self.outer.value(integrals[self.used])


class Functionals:
    """Functions of the same integrals. The first is a term of the objective, and the others are limits.

    Args:
        read: Checks and rewrites a form, given its name, and returns it with its kind.
    """

    def __init__(self, read: Callable[[ufl.Form, str], tuple[ufl.Form, Kind]]) -> None:
        self.all: list[Functional] = []
        self.integrals: list[Term] = []
        self._read = read
        self._forms: dict[Integral, tuple[ufl.Form, Kind]] = {}
        self._indices: dict[tuple[Integral, range], int] = {}

    def append(self, name: str, outer: Outer, stages: range) -> Functional:
        """Add a function whose integrals are summed over some stages. Collective."""
        for leaf in outer.integrals:
            if leaf not in self._forms:
                self._forms[leaf] = self._read(leaf.form, name)
            if self._indices.setdefault((leaf, stages), len(self.integrals)) == len(self.integrals):
                form, kind = self._forms[leaf]
                prior = leaf if isinstance(leaf, MaternPrior) else None
                self.integrals.append(
                    Term(form, stages[-1:] if prior is not None else stages, kind, len(self.integrals), prior)
                )
        self.all.append(Functional(name, outer, [self._indices[leaf, stages] for leaf in outer.integrals]))
        return self.all[-1]

    @property
    def objective(self) -> Functional:
        """The function in the objective."""
        return self.all[0]

    @property
    def limits(self) -> list[Functional]:
        """The others."""
        return self.all[1:]

    def terms_of(self, *functionals: Functional) -> list[Term]:
        """Return the integrals in some of the functions."""
        return [self.integrals[k] for k in sorted({k for each in functionals for k in each.used})]

    @property
    def nonlinear(self) -> list[Term]:
        """The integrals that enter some function nonlinearly."""
        return [self.integrals[k] for k in sorted({each.used[j] for each in self.all for j in each.outer.nonlinear})]

    @property
    def varying(self) -> set[int | None]:
        """The indices of the integrals whose weight in f − λᵀh can change during a solve."""
        return {term.integral for term in (*self.nonlinear, *self.terms_of(*self.limits))}

    @property
    def has_affine_limits(self) -> bool:
        """Whether all limits are affine."""
        linear = not any(each.outer.nonlinear for each in self.limits)
        return linear and all(term.kind <= Kind.AFFINE for term in self.terms_of(*self.limits))

    @property
    def is_quadratic(self) -> bool:
        """Whether all functions are."""
        low = all(term.kind <= Kind.QUADRATIC for term in self.integrals)
        low &= all(term.kind <= Kind.AFFINE for term in self.nonlinear)
        return low and all(each.outer.quadratic for each in self.all)
