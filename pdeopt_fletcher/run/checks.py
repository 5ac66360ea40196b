"""Taylor and adjoint tests of a problem's derivatives."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.core.taylor import PASSING_ORDER, taylor_order
from pdeopt_fletcher.core.workspace import Workspace, noise
from pdeopt_fletcher.linalg.state.solver import StateSolvers
from pdeopt_fletcher.run.protocol import UserProblem

_ADJOINT_TOLERANCE = 1e-7  # loose enough for Hessians taken by differences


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
    with problem.preserved(), np.errstate(all="ignore"), Workspace(problem.comm) as workspace:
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
        self._solvers = structure.state and StateSolvers(workspace, structure.state, counts, "auto")
        self._x, self._shifted, self._s, self._other, self._out = workspace.vectors(VARIABLES, 5)
        self._y, self._c = workspace.vectors(CONSTRAINTS, 2)
        self._y.array[:] = 1 + noise(self._y, 1)
        self._sizes = np.empty_like(structure.start)
        for part in problem.fields().values():
            self._sizes[part] = maxima(self._comm, np.abs(structure.start[part]).max(initial=0))[0] or 1.0

    def run(self, offset: float, place: str) -> Iterator[Check]:
        structure, here = self._structure, cast(Linearization, self._here)
        x = structure.start + offset * self._sizes * (2 + noise(self._x, 2)) / 3
        self._x.array[:] = x if structure.lower is None else np.clip(x, structure.lower, structure.upper)
        try:
            self._require_finite()
            here.move_to(self._x)
            self._c.zeroEntries()
            here.set_multiplier(self._c)
            for field, part in self._problem.fields().items():
                self._s.zeroEntries()
                self._s.array[part] = (self._sizes * (1 + 2 * noise(self._s, 3)) / 3)[part]
                yield from self._taylor_tests(field, place)
            yield from self._adjoint_tests()
            if self._solvers and not offset:
                self._solvers.at(cast(StateLinearization, here))
                yield Check("state Jacobian", True, "can be solved with")
        except EvaluationError as error:
            yield Check(f"evaluation {place}", False, str(error))

    def _require_finite(self) -> None:
        self._problem.constraints_at(self._x, self._c)
        values = {
            "the objective": self._problem.objective_at(self._x),
            self._problem.constraint_name: self._c.norm(),
        }
        for name, value in values.items():
            if not math.isfinite(value):
                raise EvaluationError(f"{name} is not finite")

    def _along(self, function: Callable[[PETSc.Vec], np.ndarray]) -> Callable[[float], np.ndarray]:
        def value_at(h: float) -> np.ndarray:
            self._shifted.waxpy(h, self._s, self._x)
            try:
                return function(self._shifted).copy()
            except EvaluationError:
                return np.full(self._s.getLocalSize(), math.nan)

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

        rows = problem.constraint_name.removeprefix("the ")
        tests = [
            ("objective", 1, lambda x: np.array([problem.objective_at(x)]), np.array([here.gradient.dot(s)])),
            (rows, 1, constraints, product(here.jacobian, s, self._c)),
            ("objective", 2, gradient, product(here.hessian, s, self._out)),
            (rows, 2, adjoint, product(here.curvature, self._y, s, self._out)),
        ]
        for of, degree, function, slope in tests:
            order = taylor_order(self._comm, self._along(function), slope)
            names = ("gradient", "Hessian") if of == "objective" else ("Jacobian", "Hessian")
            name = f"{of} {names[degree - 1]} in {field}"
            if order >= PASSING_ORDER:
                yield Check(name, True, "exact" if order == math.inf else f"order {order:.2f}")
                continue
            finding = (
                f"undefined beside the point {place}" if math.isnan(order) else f"order {order:.2f}, not 2, {place}"
            )
            suspects = problem.faulty_terms(of == "objective", degree, self._x, s, self._y)
            yield Check(name, False, "; ".join([finding, *(f"not smooth: {term}" for term in suspects)]))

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

    @staticmethod
    def _compare(name: str, *pairs: tuple[PETSc.Vec, PETSc.Vec]) -> Check:
        first, second = (a.dot(b) for a, b in pairs)
        error = abs(first - second) / (max(a.norm() * b.norm() for a, b in pairs) or 1.0)
        return Check(name, error <= _ADJOINT_TOLERANCE, f"relative error {error:.0e}")
