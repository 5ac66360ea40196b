"""Taylor and adjoint tests of a problem's derivatives."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from petsc4py import PETSc

from pdeopt_fletcher.core.errors import EvaluationError
from pdeopt_fletcher.core.model import (
    CONSTRAINTS,
    VARIABLES,
    Counts,
    Linearization,
    Needs,
    StateLinearization,
    define_layouts,
)
from pdeopt_fletcher.core.parallel import anywhere, maxima, sums
from pdeopt_fletcher.core.taylor import PASSING_ORDER, Function, taylor_order
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.feedback.loop import Loop, Loops
from pdeopt_fletcher.linalg.state.failures import SingularError
from pdeopt_fletcher.run.protocol import UserProblem

_ADJOINT_TOLERANCE = 1e-7  # loose enough for Hessians taken by differences
_NEGLIGIBLE = 1e-6
_DOMINANT = 2.0**150  # a multiplier beside which the objective's Hessian is lost


@dataclass(frozen=True)
class Check:
    """One test: what it covers, whether it passed, and what it found."""

    name: str
    passed: bool
    finding: str


@dataclass(frozen=True)
class CheckReport:
    """The outcome of `check_derivatives`. It prints as a table, and is true if all tests passed."""

    checks: list[Check]

    @property
    def failures(self) -> list[Check]:
        """The tests that failed."""
        return [check for check in self.checks if not check.passed]

    @property
    def passed(self) -> bool:
        """Whether all tests passed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        names = ", ".join(check.name for check in self.failures[:3]) + ", …" * (len(self.failures) > 3)
        failed = f"; failed: {names}" if names else ""
        return f"CheckReport({len(self.checks) - len(self.failures)} of {len(self.checks)} passed{failed})"

    def __str__(self) -> str:
        width = max(len(check.name) for check in self.checks)
        lines = [f"{'ok' if c.passed else 'FAILED':7}{c.name:{width}}  {c.finding}" for c in self.checks]
        failed = f"{len(self.failures)} of {len(self.checks)} checks failed."
        return "\n".join([*lines, "All checks passed." if self.passed else failed])


def check_derivatives(problem: UserProblem) -> CheckReport:
    """Test every derivative at the start and at a point near it. Collective.

    The start finds kinks that the solver would sit on. The other point finds faults that vanish at
    the start, as many do at zero. The problem's values are left unchanged.
    """
    with problem.working(), problem.preserved(), np.errstate(all="ignore"), Workspace(problem.comm) as workspace:
        tester = _Tester(workspace, problem)
        worst: dict[str, Check] = {}
        for place, offset in (("at the start", 0.0), ("near the start", 0.05)):
            for check in tester.run(offset, place):
                if check.name not in worst or worst[check.name].passed:
                    worst[check.name] = check
    return CheckReport(list(worst.values()))


class _Tester:
    def __init__(self, workspace: Workspace, problem: UserProblem) -> None:
        self._problem, self._comm = problem, problem.comm
        structure = self._structure = problem.structure()
        define_layouts(workspace, structure)
        counts = Counts()
        self._here, self._moved = problem.linearizations(workspace, counts, Needs(), 2)
        self._loops = structure.state and Loops(workspace, structure, counts, "auto")
        self._x, self._shifted, self._s, self._other, self._out = workspace.vectors(VARIABLES, 5)
        self._y, self._c = workspace.vectors(CONSTRAINTS, 2)
        self._y.array[:] = 1 + noise(self._y, 1)
        self._limits = structure.limits.names if structure.limits else []
        self._sizes = self._own_sizes()
        for part in problem.fields().values():
            self._enlarge_negligible(part)

    def _own_sizes(self) -> np.ndarray:
        """Return a scale for each unknown: its value, or the largest of its component if that reaches zero."""
        start = self._structure.start
        sizes = np.abs(start)
        for places in self._problem.components():
            values = start[places]
            high, minus_low = maxima(self._comm, values.max(initial=-np.inf), -values.min(initial=np.inf))
            if high >= 0 and minus_low >= 0:
                sizes[places] = max(high, minus_low)
        for part in self._problem.fields().values():
            largest = maxima(self._comm, sizes[part].max(initial=0))[0]
            sizes[part] = np.where(sizes[part] > 0, sizes[part], min(largest, 1.0) or 1.0)
        return sizes

    def _enlarge_negligible(self, part: slice | np.ndarray) -> None:
        """Give a field's scale to its tiny values if they are zeros in all but name, and not in other units."""
        sizes = self._sizes[part]
        largest = maxima(self._comm, sizes.max(initial=0))[0]
        tiny = sizes < _NEGLIGIBLE * largest
        if not anywhere(self._comm, tiny.any()):
            return

        def values(moving: np.ndarray | bool) -> tuple[float, np.ndarray]:
            self._place(1e-3)
            self._x.array[part] += 1e-3 * sizes * moving
            self._problem.constraints_at(self._x, self._c)
            return self._problem.objective_at(self._x), self._c.array_r.copy()

        with suppress(EvaluationError):  # the tests report it
            f, c = values(False)
            small, large = (
                np.array([abs(new_f - f), math.sqrt(sums(self._comm, (new_c - c) @ (new_c - c))[0])])
                for new_f, new_c in (values(tiny), values(~tiny))
            )
            if (small <= _NEGLIGIBLE * large).all():
                self._sizes[part] = np.where(tiny, largest, sizes)

    def _place(self, offset: float) -> None:
        structure = self._structure
        x = structure.start + offset * self._sizes * (2 + noise(self._x, 2)) / 3
        self._x.array[:] = x if structure.lower is None else np.clip(x, structure.lower, structure.upper)

    def _place_where_defined(self, offset: float) -> None:
        """Come closer to the start until all is finite, as a small part of a large value may be a long way."""
        while offset > 1e-12:
            self._place(offset)
            with suppress(EvaluationError):
                return self._require_finite()
            offset /= 100
        self._place(offset)
        return self._require_finite()

    def run(self, offset: float, place: str) -> Iterator[Check]:
        here = cast(Linearization, self._here)
        try:
            self._place_where_defined(offset)
            here.move_to(self._x)
            self._c.zeroEntries()
            here.set_multiplier(self._c)
            spread = 0.3 + 0.6 * noise(self._s, 3)
            for field, part in self._problem.fields().items():
                self._s.zeroEntries()
                self._s.array[part] = (self._sizes * np.copysign(0.1 + np.abs(spread), spread))[part]
                yield from self._taylor_tests(field, place)
            yield from self._adjoint_tests()
            if self._loops and not offset:
                yield self._state_jacobian_test(self._loops)
        except EvaluationError as error:
            yield Check(f"evaluation {place}", False, str(error))

    def _state_jacobian_test(self, loops: Loops) -> Check:
        name = "state Jacobian"
        try:
            Loop(loops, cast(StateLinearization, self._here)).solver  # noqa: B018  (sets it up)
        except SingularError:
            remark = "singular at the start, so the PDE alone does not fix the state: is a boundary condition missing?"
            return Check(name, True, remark)
        except EvaluationError as error:
            return Check(name, False, str(error))
        return Check(name, True, "can be solved with")

    def _require_finite(self) -> None:
        self._problem.constraints_at(self._x, self._c)
        objective = self._problem.objective_at(self._x)
        values = {self._problem.objective_name: objective, self._problem.constraint_name: self._c.norm()}
        if self._limits:
            values |= zip(self._limits, self._problem.limits_at(self._x).tolist(), strict=True)
        for name, value in values.items():
            if not math.isfinite(value):
                raise EvaluationError(f"{name} is not finite")

    def _on_arrays(self, function: Callable[[PETSc.Vec], np.ndarray], size: int) -> Function:
        def value_at(point: np.ndarray) -> np.ndarray:
            self._shifted.array[:] = point
            try:
                return function(self._shifted).copy()
            except EvaluationError:
                return np.full(size, math.nan)

        return value_at

    def _taylor_tests(self, field: str, place: str) -> Iterator[Check]:
        problem, here, moved, s = self._problem, self._here, self._moved, self._s

        def constraints(x: PETSc.Vec) -> np.ndarray:
            problem.constraints_at(x, self._c)
            return self._c.array_r

        def gradient(x: PETSc.Vec) -> np.ndarray:
            moved.move_to(x)
            return moved.gradient.array_r

        def adjoint(x: PETSc.Vec) -> np.ndarray:
            moved.move_to(x)
            moved.adjoint(self._y, self._out)
            return self._out.array_r

        def product(apply: Callable[..., None], *arguments: PETSc.Vec) -> np.ndarray:
            apply(*arguments)
            return arguments[-1].array_r.copy()

        def limit(k: int, x: PETSc.Vec) -> np.ndarray:
            return problem.limits_at(x)[k : k + 1]

        def limit_gradient(k: int, x: PETSc.Vec) -> np.ndarray:
            moved.move_to(x)
            return moved.limit_gradients[k]

        rows, curved = problem.constraint_name.removeprefix("the "), product(here.hessian, s, self._out)
        tests: list[tuple[str, int | None, int, Callable[[PETSc.Vec], np.ndarray], np.ndarray]] = [
            (
                "objective gradient",
                0,
                1,
                lambda x: np.array([problem.objective_at(x)]),
                np.array([here.gradient.dot(s)]),
            ),
            (f"{rows} Jacobian", None, 1, constraints, product(here.jacobian, s, self._c)),
            ("objective Hessian", 0, 2, gradient, curved),
            (f"{rows} Hessian", None, 2, adjoint, product(here.curvature, self._y, s, self._out)),
        ]
        for k, title in enumerate(name.removeprefix("the ") for name in self._limits):
            slope = np.array(sums(self._comm, here.limit_gradients[k] @ s.array_r))
            self._weigh(-_DOMINANT * np.eye(len(self._limits))[k])
            bent = (product(here.hessian, s, self._out) - curved) / _DOMINANT
            self._weigh(np.zeros(len(self._limits)))
            tests.append((f"{title} gradient", k + 1, 1, partial(limit, k), slope))
            tests.append((f"{title} Hessian", k + 1, 2, partial(limit_gradient, k), bent))
        for title, of, degree, function, slope in tests:
            order = taylor_order(self._comm, self._on_arrays(function, slope.size), self._x.array_r, s.array_r, slope)
            name = f"{title} in {field}"
            suspects = problem.faulty_terms(of, degree, self._x, s, self._y)
            if order >= PASSING_ORDER and not suspects:
                yield Check(name, True, "exact" if order == math.inf else f"order {order:.2f}")
                continue
            if math.isnan(order):
                finding = f"undefined beside the point {place}"
            elif order < PASSING_ORDER:
                finding = f"order {order:.2f}, not 2, {place}"
            else:
                finding = f"a small term fails {place}"
            yield Check(name, False, "; ".join([finding, *(f"not smooth: {term}" for term in suspects)]))

    def _weigh(self, multipliers: np.ndarray) -> None:
        self._here.weigh_limits(multipliers)
        self._c.zeroEntries()
        self._here.set_multiplier(self._c)

    def _adjoint_tests(self) -> Iterator[Check]:
        here, s, other, out = self._here, self._s, self._other, self._out
        s.array[:], other.array[:] = self._sizes * noise(s, 4), self._sizes * noise(s, 5)
        here.jacobian(s, self._c)
        here.adjoint(self._y, out)
        yield self._compare("adjoint of the Jacobian", (self._y, self._c), (s, out))
        here.set_multiplier(self._y)
        here.hessian(s, out)
        here.hessian(other, self._shifted)
        yield self._compare("symmetry of the Hessian", (other, out), (s, self._shifted))

    def _compare(self, name: str, *pairs: tuple[PETSc.Vec, PETSc.Vec]) -> Check:
        first, second = (a.dot(b) for a, b in pairs)
        # Unlike a product of norms, this does not depend on the units of the entries.
        size = max(sums(self._comm, *(np.abs(a.array_r) @ np.abs(b.array_r) for a, b in pairs)))
        error = abs(first - second) / (size or 1.0)
        return Check(name, error <= _ADJOINT_TOLERANCE, f"relative error {error:.0e}")
