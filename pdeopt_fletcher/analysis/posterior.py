"""The Laplace approximation: a Gaussian at the optimum, whose precision is the objective's Hessian."""

import math
import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from pdeopt_fletcher.analysis.gaussian import Gaussian, LowRank
from pdeopt_fletcher.analysis.priors import Prior
from pdeopt_fletcher.analysis.quantities import Quantity, Unknown, as_seen, field_of, is_scalar, read_scalar
from pdeopt_fletcher.analysis.solved import require_controls, require_solution
from pdeopt_fletcher.analysis.space import ReducedSpace, opened
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Counts, Duals
from pdeopt_fletcher.core.parallel import anywhere, require_agreement, sum_array, sums, warn
from pdeopt_fletcher.core.workspace import Workspace
from pdeopt_fletcher.fem.assembly.dofs import owned_size
from pdeopt_fletcher.fem.base import ProblemBase
from pdeopt_fletcher.fem.output.control_keys import control_keys
from pdeopt_fletcher.run.session import quiet_kernels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAME = "posterior"
_HESSIANS = "gauss-newton", "full"
_ACTIVE = 100  # times tol: the part of f that a limit's multiplier must be worth, over the size of its quantity


class Posterior:
    """A Gaussian on the controls, with the objective as minus its log density. `posterior` makes it.

    Its methods are collective, and raise `InputError` once the problem has changed.

    Attributes:
        eigenvalues: The largest of the misfit's Hessian relative to the prior's, in descending order. Those above 1
            belong to the directions of which the data tell more than the prior does.
        counts: The products and solves so far.
    """

    def __init__(self, problem: ProblemBase, tol: float, hessian: str, rank: int) -> None:
        self._problem, self._solution, self._tol = problem, require_solution(problem, _NAME), tol
        self._gauss_newton, self.counts, self._comm = hessian != "full", Counts(), problem.comm
        self._keys = control_keys(problem.discretization)
        self._low_rank: LowRank | None = None
        with self._opened() as gaussian:
            self._low_rank = low_rank = gaussian.approximate(tol, rank)
            structure = gaussian.space.structure
            self._objective, self._x = gaussian.space.point.objective, structure.start
            _warn_of_inequalities(gaussian.space, self._solution.duals, getattr(self._solution.options, "tol", 0))
            weights = np.concatenate([np.empty(0), *(each.weights for each in problem.discretization.misfits)])
            (self._of_sensors,) = sums(self._comm, np.log(weights[weights > 0] / (2 * math.pi)).sum() / 2)
            self._white = [part.places for part in gaussian.prior.parts if part.is_white]
        self.eigenvalues = low_rank.spectrum.values.copy()
        if low_rank.spectrum.left:
            warn(
                self._comm,
                f"the data inform more than {rank} directions, and eigenvalues up to about "
                f"{low_rank.spectrum.left:.2g} are left out. So the pointwise variance, the spread of the samples and "
                "the evidence are too large; std and covariance are right. Raise rank= for more",
            )

    def plot(self) -> "Figure":
        """Return a Matplotlib Figure of the eigenvalues. Not collective."""
        from pdeopt_fletcher.analysis.picture import draw_spectrum  # matplotlib takes long to import

        return draw_spectrum(self.eigenvalues)

    def __repr__(self) -> str:
        return f"Posterior({self.eigenvalues.size} eigenvalues, {(self.eigenvalues > 1).sum()} above 1)"

    @contextmanager
    def _opened(self, workspace: Workspace | None = None) -> Iterator[Gaussian]:
        with opened(self._problem, _NAME, self._solution) as (session, solution):
            structure = session.stated
            space = ReducedSpace(session.workspace, self._problem, structure, session.options, "off", self.counts)
            if structure.limits and solution.duals:
                space.hold(solution.duals.limits * (structure.limits.lower == structure.limits.upper))
            space.point.linearize()
            space.differentiate()
            prior = Prior(workspace or session.workspace, space)
            yield Gaussian(space, prior, self._keys, self._low_rank, gauss_newton=self._gauss_newton)

    @property
    def log_evidence(self) -> float:
        """The log of the data's density. Only the sensors' noise is normalised, and a flat prior counts as 1."""
        assert self._low_rank
        if len(self._low_rank.conditions):
            raise InputError("the evidence is not found for a problem with equalities or with fixed controls")
        return -self._objective - self._low_rank.log_determinant / 2 + self._of_sensors

    @cached_property
    def _variance(self) -> np.ndarray:
        with self._opened() as gaussian:
            return gaussian.variance(self._tol)

    def variance(self, control: Unknown) -> Any:
        """Return that of each dof of a control: a Function, the numbers of a Constant, or those for each stage."""
        require_solution(self._problem, _NAME, self._solution)
        problem, field = self._problem.discretization, field_of(self._problem, control, states=False)
        function, layout = problem.layout.fields[field], problem.layout
        if isinstance(getattr(control, "f", control), fem.Constant):
            return self.std(control) ** 2
        places = layout.places_of(function) - layout.split
        if (
            anywhere(self._comm, any(np.isin(places, each).any() for each in self._white))
            and not function.ufl_element().is_real
        ):
            warn(
                self._comm,
                f"the prior on '{function.name}' is too rough to have a pointwise variance, which grows as the mesh is "
                "refined. Use a MaternPrior, or ask for the std of an integral",
            )
        rows = np.zeros((len(places), owned_size(function.function_space)))
        rows[:, layout.kept[field]] = self._variance[places]
        return as_seen(self._problem, field, rows, "variance")

    def covariance(self, quantities: Sequence[Quantity], *, stage: int | None = None) -> np.ndarray:
        """Return the matrix of some scalar forms and Constants among the controls, for one CG run each.

        Args:
            quantities: A Constant that is no scalar, or a Series of Constants, has a row for each of its numbers.
            stage: The one in which the forms count. By default they are summed over the stages.
        """
        if not isinstance(quantities, list | tuple):
            raise InputError("covariance takes a list of scalar forms and Constants; for one, std is simpler")
        with self._opened() as gaussian:
            rows = [row for each in quantities for row in self._gradients(gaussian.space, each, stage)]
            return gaussian.covariance(np.reshape(rows, (len(rows), self._keys.shape[1])))

    def std(self, quantity: Quantity, *, stage: int | None = None) -> Any:
        """Return the standard deviation of a scalar form, or of a Constant among the controls, in its own shape."""
        values = np.sqrt(np.maximum(self.covariance([quantity], stage=stage).diagonal(), 0))
        if is_scalar(quantity):
            return float(values[0])
        statement = self._problem.discretization.statement
        index = field_of(self._problem, quantity, states=False) - len(statement.states)
        shape = (-1,) * (index in statement.series) + statement.controls[index].ufl_shape
        return values.reshape(shape) if shape else float(values[0])

    def _gradients(self, space: ReducedSpace, quantity: Quantity, stage: int | None) -> list[np.ndarray]:
        problem = self._problem.discretization
        if is_scalar(quantity):
            return [space.reduce(problem.gradient_of(read_scalar(self._problem, quantity, stage), self._x))]
        field = field_of(self._problem, quantity, states=False)
        function, (controls, stages, dofs) = problem.layout.fields[field], self._keys
        if not function.ufl_element().is_real:
            raise InputError(f"'{function.name}' is a field: ask for its variance, or for the std of an integral of it")
        own = controls == field - len(problem.statement.states)
        shape = len(problem.layout.part(self._x, field)), math.prod(function.ufl_shape)
        return [1.0 * (own & (stages == n) & (dofs == k)) for n, k in np.ndindex(shape)]

    def samples(self, count: int, seed: int = 0) -> Iterator[int]:
        """Load one sample after another into the controls, and yield its number. The state is not solved for.

        A seed gives the same samples on any number of ranks. The optimum comes back when the loop ends, in any way.
        """
        for name, value in {"count": count, "seed": seed}.items():
            if not (isinstance(value, numbers.Integral) and 0 <= int(value) < 2**63):
                raise InputError(f"the {name} of the samples must be a whole number, 0 or more, not {value!r}")
        require_agreement(self._comm, {"the count of the samples": count, "their seed": seed})
        require_solution(self._problem, _NAME, self._solution)
        return self._samples(count, seed)

    def _samples(self, count: int, seed: int) -> Iterator[int]:
        problem = self._problem
        with Workspace(self._comm) as workspace:
            with self._opened(workspace) as gaussian:
                m = gaussian.space.split
            try:
                for number in range(count):
                    with quiet_kernels():
                        problem.hold(np.concatenate([self._x[:m], self._x[m:] + gaussian.sample(seed, number)]))
                    yield number
            except GeneratorExit:
                pass  # the loop was left on all ranks, which may then free the solvers together
            finally:
                problem.hold(self._x)


def _warn_of_inequalities(space: ReducedSpace, duals: Duals | None, tol: float) -> None:
    structure, x = space.structure, space.structure.start
    if duals is None:
        return
    sizes = np.maximum(np.abs(x), space.comm.allreduce(np.abs(x[space.split :]).max(initial=0), max))
    (worth,) = sums(space.comm, np.abs(duals.bounds * sizes)[structure.lower != structure.upper].sum())
    if limits := structure.limits:
        terms = sum_array(space.comm, np.abs(space.point.state_derivatives.limit_gradients) @ np.abs(x))
        worth += np.abs(duals.limits * terms)[limits.lower < limits.upper].sum()
    if worth > _ACTIVE * tol * abs(space.point.objective):
        warn(
            space.comm,
            "a bound or a limit is active. The posterior leaves inequalities out, so it is centred on that limit, "
            "and its samples pass it",
        )


def posterior(problem: ProblemBase, tol: float = 1e-2, *, hessian: str = "gauss-newton", rank: int = 500) -> Posterior:
    """Return the Laplace approximation at the optimum, with the objective as minus the log density. Collective.

    Args:
        problem: One that has been solved, and not edited since. It is left as it is.
        tol: The relative error of the pointwise variance, which also governs the eigenvalues and the samples.
        hessian: "gauss-newton" leaves out the curvature of the PDE, and "full" has it.
        rank: The most Hessian products for the eigenvalues. A warning says so if they are too few.

    Raises:
        InputError: If the problem is not solved, a field has no prior, or the Hessian is not positive definite.
    """
    require_controls(problem, _NAME)
    if not (isinstance(tol, numbers.Real) and 0 < tol < 1):
        raise InputError(f"tol must be a number above 0 and below 1, not {tol!r}")
    if hessian not in _HESSIANS:
        raise InputError(f"hessian must be {' or '.join(map(repr, _HESSIANS))}, not {hessian!r}")
    if not (isinstance(rank, numbers.Integral) and rank > 1):
        raise InputError(f"rank must be a whole number above 1, not {rank!r}")
    require_agreement(problem.comm, {"tol": tol, "hessian": hessian, "rank": rank})
    return Posterior(problem, tol, hessian, rank)
