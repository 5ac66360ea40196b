"""The values and first derivatives of a problem, from its compiled forms."""

import itertools
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.model import Conditions
from pdeopt_fletcher.core.parallel import anywhere, sum_array, sums
from pdeopt_fletcher.fem.assembly.compilation import add
from pdeopt_fletcher.fem.assembly.ties import tied_dofs
from pdeopt_fletcher.fem.discrete.affine import AffineTerms
from pdeopt_fletcher.fem.discrete.expansion import Expansion
from pdeopt_fletcher.fem.discrete.forms import Forms
from pdeopt_fletcher.fem.discrete.layout import Layout
from pdeopt_fletcher.fem.discrete.prior import PriorTerm
from pdeopt_fletcher.fem.discrete.sensors import Misfit
from pdeopt_fletcher.fem.discrete.stage import Load, Stage
from pdeopt_fletcher.fem.discrete.weights import control_weights, mass_diagonal
from pdeopt_fletcher.fem.memory import allowance
from pdeopt_fletcher.fem.statement.functionals import Functionals, Term
from pdeopt_fletcher.fem.statement.statement import Statement

_serials = itertools.count()


class Discretization:
    """The forms of one stage, and the numbered unknowns of all. Its methods are collective, and take the local x.

    Attributes:
        serial: Tells it from all others, even after they have gone.
        masses: For each field, the measure of each owned dof.
        priors: The terms that have no form, by their places among the integrals.
        affine: The short cuts of the present solve.
        affine_rows: With `affine_offsets`, the limits that follow those of the functionals.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.comm, self.functionals = statement, statement.comm, statement.functionals
        self.serial, weights = next(_serials), _control_weights(statement)
        series = {k: statement.lagged.get(k) for k in statement.series}
        kept = [np.flatnonzero(each) for each in weights]
        layout = self.layout = Layout(statement.schedule, statement.controls, kept, statement.ties, series)
        if layout.numberings[0].global_size == 0:
            raise InputError("the Dirichlet conditions fix every dof of the state: refine the mesh")
        allowance(self.comm, layout.split, layout.size - layout.split, layout.count, len(self.functionals.limits))
        self.masses = [*(mass_diagonal(state.function_space) for state in statement.states), *weights]
        self.forms = Forms(layout, statement.residual, [term for term in statement.terms if term.prior is None])
        self.priors = {
            term.integral: PriorTerm(term.prior, layout.places_of(term.prior.field)[0])
            for term in statement.terms
            if term.prior is not None and term.integral is not None
        }
        self.stage = Stage(statement.schedule, layout, self.forms)
        self.misfits = [Misfit(entry, statement.given.state, self.stage) for entry in statement.observations]
        self.affine: AffineTerms | None = None
        self.affine_rows, self.affine_offsets = np.empty((0, layout.size)), np.empty(0)
        name = "a linear constraint"
        self._linear = [
            (self.forms.integrals([term.form], name), self.forms.gradient_of([term.form], name))
            for term, _ in statement.linear_constraints
        ]

    def read_data(self) -> None:
        """Take the known values as they stand now."""
        self.affine = None
        self.statement.schedule.read(self.layout.fixed_dofs())
        for misfit in self.misfits:
            misfit.read()

    def _shares(self, terms: Sequence[Term], x: np.ndarray, load: Load) -> np.ndarray:
        """Return this rank's shares by stage: of some integrals, with zero for the others, and of the plain terms."""
        shares = np.zeros((len(self.functionals.integrals) + 1, self.layout.count))
        for term in terms:
            if term.integral in self.priors:
                shares[term.integral, -1] = self.priors[term.integral].value(x)
                continue
            values = self.stage.values(self.forms.value(term).fastest, term.stages, load)
            shares[-1 if term.integral is None else term.integral, term.stages.start : term.stages.stop] += values
        return shares

    def _first_undefined(self, finite: np.ndarray) -> str:
        """Return words for the first of several stages in which something is not finite, if there is one."""
        if (count := self.layout.count) == 1:
            return ""
        first = self.comm.allreduce(int(np.flatnonzero(~finite).min(initial=count)), MPI.MIN)
        return f" of {self.statement.schedule.name(first)}" if first < count else ""

    def objective(self, x: np.ndarray) -> tuple[float, str]:
        """Return f(x), and where it is not finite."""
        with np.errstate(all="ignore"):
            shares, outer = (
                self._shares(self.statement.objective_terms, x, self.stage.loader(x)),
                self.functionals.objective,
            )
            where = self._first_undefined(np.isfinite(shares).all(axis=0))
            if self.misfits:
                tables = self.layout.with_ghosts(x)
                shares[-1, 0] += sum(misfit.value(tables) for misfit in self.misfits)
            totals = sum_array(self.comm, shares.sum(axis=1))
            return float(totals[-1]) + (outer.value(totals) if outer.used else 0.0), where

    def limits(self, x: np.ndarray) -> np.ndarray:
        """Return h(x)."""
        limits, count = self.functionals.limits, len(self.functionals.integrals)
        with np.errstate(all="ignore"):
            shares = self._shares(self.functionals.terms_of(*limits), x, self.stage.loader(x))[:count].sum(axis=1)
            totals = sum_array(self.comm, np.append(shares, self.affine_rows @ x))
            return np.append([each.value(totals) for each in limits], totals[count:] + self.affine_offsets)

    def value_of(self, quantity: Functionals, x: np.ndarray) -> float:
        """Return a scalar that `Statement.read_quantity` has read."""
        return quantity.objective.value(self._totals(quantity, self.stage.loader(x)))

    def gradient_of(self, quantity: Functionals, x: np.ndarray) -> np.ndarray:
        """Return its gradient."""
        load, out, functional = self.stage.loader(x), np.zeros(x.size), quantity.objective
        slopes = functional.outer.gradient(self._totals(quantity, load)[functional.used])
        for term, slope in zip((quantity.integrals[k] for k in functional.used), slopes, strict=True):
            self.stage.add(self.forms.gradient(term), term.stages, load, out, slope)
        return out

    def _totals(self, quantity: Functionals, load: Load) -> np.ndarray:
        values = (self.stage.values(self.forms.value(term).fastest, term.stages, load) for term in quantity.integrals)
        return sum_array(self.comm, np.array([each.sum() for each in values]))

    def residual(self, x: np.ndarray, out: np.ndarray) -> str:
        """Set out = c(x), and return where it is not finite."""
        stage = self.stage
        if self.affine:
            self.affine.residual(x, stage.loader(x), stage.every, out)
        else:
            stage.equations(self.forms.residual, stage.every, stage.loader(x), out)
        return self._first_undefined(np.isfinite(self.layout.states(out)).all(axis=1))

    def linear_system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write the forms of the linear constraints as rows @ x + offsets, from any point."""
        stage, rows, offsets = self.stage, np.zeros((len(self._linear), x.size)), []
        for row, (value, gradient) in zip(rows, self._linear, strict=True):
            stage.add(gradient, stage.every, load := stage.loader(x), row)
            offsets += sums(self.comm, stage.values(value.fastest, stage.every, load).sum() - row @ x)
        return rows, np.array(offsets)

    def _add_misfit_gradients(self, x: np.ndarray, out: np.ndarray) -> None:
        if self.misfits:
            tables, gradients = self.layout.with_ghosts(x), self.layout.blank()
            for misfit in self.misfits:
                misfit.add_gradient(tables, gradients)
            self.layout.collect(gradients, out)

    def differentiate(self, x: np.ndarray, affine: AffineTerms, gradient: np.ndarray) -> Expansion | None:
        """Write ∇f at x, and return the derivatives through the integrals, if there are any."""
        rows, load = np.zeros((len(self.functionals.integrals), x.size)), self.stage.loader(x)
        gradient[:] = 0
        for term in self.forms.terms:
            affine.add_gradient(term, x, load, gradient if term.integral is None else rows[term.integral])
        for integral, prior in self.priors.items():
            prior.add_gradient(x, rows[integral])
        self._add_misfit_gradients(x, gradient)
        if not len(rows):
            return None
        values = self._shares(self.functionals.nonlinear, x, load)[:-1].sum(axis=1)
        expansion = Expansion(self.comm, self.functionals, x, values, rows)
        gradient += expansion.gradients[0]
        return expansion

    def plain_conditions(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray) -> Conditions:
        """Evaluate the optimality conditions from whole forms."""
        if self.affine:  # DOLFINx packs the values of all cells at once, on top of the peak of a solve
            self.affine.matrices.assembler.make_room()
        stage, forms, functionals, load = self.stage, self.forms, self.functionals, self.stage.loader(x, y=y)
        factors, of_rows = np.split(np.append(1.0, -multipliers), [len(functionals.all)])
        totals = sum_array(self.comm, self._shares(functionals.nonlinear, x, load).sum(axis=1))
        weights = np.zeros(len(functionals.integrals))
        for each, factor in zip(functionals.all, factors, strict=True):
            slopes = each.outer.gradient(totals[each.used])
            weights[each.used] += factor * np.where(np.isfinite(slopes), slopes, 0)
        residual, gradient = np.empty(self.layout.split), of_rows @ self.affine_rows
        stage.equations(forms.residual, stage.every, load, residual, plain=True)
        stage.add(forms.adjoint_action, stage.every, load, gradient, -1.0, plain=True)
        for term in forms.terms:
            factor = 1.0 if term.integral is None else weights[term.integral]
            stage.add(forms.gradient(term), term.stages, load, gradient, factor, plain=True)
        for integral, prior in self.priors.items():
            prior.add_gradient(x, gradient, weights[integral])
        self._add_misfit_gradients(x, gradient)
        return Conditions(residual, self.limits(x), gradient)


def _control_weights(statement: Statement) -> list[np.ndarray]:
    """Return for each control the measure of each owned dof, which is zero where it acts in no form. Collective."""
    residual = statement.in_controls(add(*statement.residual))
    scalars = statement.in_controls(add(*{id(term.form): term.form for term in statement.terms}.values()))
    weights = []
    for index, control in enumerate(statement.controls[: len(statement.given.controls)]):
        tied = tied_dofs(statement.ties, index, control)
        weights.append(control_weights(control, residual, scalars, tied, whole=statement.given.first_rules))
        if not anywhere(statement.comm, weights[-1].any()):
            raise InputError(
                f"{statement.control_name(index)} acts nowhere: the integrals that contain it are over "
                "nothing, as ds is on a closed surface, or later Dirichlet conditions override it"
            )
    if addition := statement.given.addition:
        weights.append(mass_diagonal(addition.control.function_space) * addition.acting)
    return weights
