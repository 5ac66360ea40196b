"""The inverse of the reduced Hessian: the prior, less what the data tell, with a few dense parts.

Controls without a prior are eliminated first, so the eigenvalues are those of a Schur complement. Equalities come
last, as conditions on the Gaussian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdeopt_fletcher.analysis.priors import MOST_DENSE, Prior
from pdeopt_fletcher.analysis.space import NOT_DEFINITE, ReducedSpace
from pdeopt_fletcher.analysis.spectrum import Lanczos, Spectrum
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import sum_array, warn
from pdeopt_fletcher.fem.output.control_keys import white_noise

_REDUCTION = 1e-8
_SINGULAR = 1e-12  # the least eigenvalue of a dense block with a unit diagonal, which round-off could explain
_MOST_SAMPLES = 2000
_START, _SAMPLE, _VARIANCE = range(3)  # streams of noise


@dataclass(frozen=True)
class LowRank:
    """What lasts of a posterior. Its arrays have rows over the local controls.

    Attributes:
        flat: Rows F on the controls without a prior, with F H Fᵀ = I.
        images: F H.
        log_determinant: That of H over the prior's precision, and over 2π for each of those controls.
        conditions: The rows B of the equalities, with B H⁻¹Bᵀ = I.
        responses: B H⁻¹.
    """

    flat: np.ndarray
    images: np.ndarray
    spectrum: Spectrum
    log_determinant: float
    conditions: np.ndarray
    responses: np.ndarray


class Gaussian:
    """Its methods are collective, and take values on the local controls. `sample` needs only the prior's solvers."""

    def __init__(
        self, space: ReducedSpace, prior: Prior, keys: np.ndarray, known: LowRank | None, *, gauss_newton: bool
    ) -> None:
        self.space, self.prior, self._comm, self._keys, self._gauss_newton = (
            space,
            prior,
            space.comm,
            keys,
            gauss_newton,
        )
        if known:
            self._parts = known

    def _hessian(self, p: np.ndarray) -> np.ndarray:
        return self.space.hessian(p, gauss_newton=self._gauss_newton)

    def _dots(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return sum_array(self._comm, rows @ values.T)

    def _units(self, chosen: np.ndarray) -> np.ndarray:
        """Return a unit row for each of some controls of all ranks, in the order of their keys."""
        keys = np.hstack(self._comm.allgather(self._keys[:, chosen]))
        return np.reshape(
            [1.0 * (key == self._keys.T).all(axis=1) for key in keys.T[np.lexsort(keys[::-1])]],
            (keys.shape[1], chosen.size),
        )

    def approximate(self, tol: float, rank: int) -> LowRank:
        """Find the parts that last."""
        prior, units = self.prior, self._units(self.prior.flat)
        images = np.reshape([self._hessian(row) for row in units], units.shape)
        root, log_determinant = _inverse_root(self._dots(units, images), NOT_DEFINITE)
        flat, images = root @ units, root @ images

        def misfit(p: np.ndarray) -> np.ndarray:
            return self._hessian(p) - self._dots(images, p) @ images - prior.multiply(p)

        def start(number: int) -> np.ndarray:
            return prior.multiply(prior.colour(white_noise(self._keys, _START, number)))

        spectrum = Lanczos(self._comm, misfit, prior, start).run(tol, rank)
        if (spectrum.values <= -1).any():
            raise InputError(NOT_DEFINITE)
        log_determinant += np.log1p(spectrum.values).sum() - len(flat) * math.log(2 * math.pi)
        self._parts = LowRank(flat, images, spectrum, float(log_determinant), flat[:0], flat[:0])
        rows = self._equalities()
        responses = self._solve(rows)
        root, _ = _inverse_root(self._dots(rows, responses), "the problem's equalities depend on each other: drop one")
        self._parts = replace(self._parts, conditions=root @ rows, responses=root @ responses)
        return self._parts

    def _equalities(self) -> np.ndarray:
        space, structure, m = self.space, self.space.structure, self.space.split
        rows = [] if structure.linear_rows is None else list(structure.linear_rows)
        if limits := structure.limits:
            rows = list(space.point.state_derivatives.limit_gradients[limits.lower == limits.upper])
        fixed = (
            np.zeros(self.prior.flat.size, dtype=bool)
            if structure.lower is None
            else (structure.lower == structure.upper)[m:]
        )
        if (count := self._comm.allreduce(fixed.sum()) + len(rows)) > MOST_DENSE:
            raise InputError(
                f"the problem has {count:,} equalities and fixed unknowns, and a posterior takes {MOST_DENSE}: "
                "let the control act only where it is unknown"
            )
        return np.vstack([*map(space.reduce, rows), self._units(fixed)])

    def _follow(self, values: np.ndarray) -> np.ndarray:
        """Add the change of the controls without a prior that goes with one of the others."""
        return values - self._dots(self._parts.images, values) @ self._parts.flat

    def _inverse(self, right: np.ndarray) -> np.ndarray:
        """Apply H⁻¹, as far as the eigenvalues go."""
        parts, spectrum = self._parts, self._parts.spectrum
        own = self._dots(parts.flat, right)
        right = (right - own @ parts.images) * ~self.prior.flat
        # The informed directions apart, or their small variance would be lost beside the prior's.
        informed = self._dots(spectrum.vectors, right)
        rest = self.prior.solve(right - informed @ spectrum.duals)
        return self._follow(rest + informed / (1 + spectrum.values) @ spectrum.vectors) + own @ parts.flat

    def _solve(self, rows: np.ndarray) -> np.ndarray:
        if not self.prior.size:
            return np.reshape([self._inverse(row) for row in rows], rows.shape)
        return np.reshape([self.space.solve(self._hessian, row, self._inverse, _REDUCTION) for row in rows], rows.shape)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """Return that of some linear functions."""
        whole, held = self._dots(rows, self._solve(rows)), self._dots(rows, self._parts.responses)
        return (whole + whole.T) / 2 - held @ held.T

    def _uninformed(self, *seeds: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split a sample of the prior into its coefficients in the eigenvectors and the rest. Return its noise too."""
        sample = self.prior.colour(noise := white_noise(self._keys, *seeds))
        informed = self._dots(self._parts.spectrum.duals, sample)
        return informed, sample - informed @ self._parts.spectrum.vectors, noise

    def sample(self, seed: int, number: int) -> np.ndarray:
        """Return a sample, less the mean."""
        parts, spectrum = self._parts, self._parts.spectrum
        informed, rest, noise = self._uninformed(_SAMPLE, seed, number)
        sample = self._follow(rest + informed / np.sqrt(1 + spectrum.values) @ spectrum.vectors)
        sample += self._dots(self._units(self.prior.flat), noise) @ parts.flat
        return sample - self._dots(parts.conditions, sample) @ parts.responses

    def variance(self, tol: float) -> np.ndarray:
        """Return the pointwise variance."""
        parts, spectrum = self._parts, self._parts.spectrum
        prior = self.prior.variance()
        rest = self._sampled(tol) if prior is None else np.maximum(prior - (spectrum.vectors**2).sum(axis=0), 0)
        variance = rest + 1 / (1 + spectrum.values) @ spectrum.vectors**2
        for unit in self._units(self.prior.flat):
            variance += unit * self._inverse(unit)
        return np.maximum(variance - (parts.responses**2).sum(axis=0), 0)

    def _sampled(self, tol: float) -> np.ndarray:
        """Estimate the variance that the eigenvectors leave."""
        count = min(math.ceil(2 / tol**2), _MOST_SAMPLES)
        if (error := math.sqrt(2 / count)) > tol:
            warn(self._comm, f"the prior cannot be inverted here, so its variance is sampled, to about {error:.0%}")
        return np.asarray(sum(self._uninformed(_VARIANCE, number)[1] ** 2 for number in range(count))) / count


def _inverse_root(matrix: np.ndarray, failure: str) -> tuple[np.ndarray, float]:
    """Return an L with L S Lᵀ = I, and the log determinant of S, whatever the units of its rows."""
    if not (matrix.diagonal() > 0).all():
        raise InputError(failure)
    sizes = np.sqrt(matrix.diagonal())
    scaled = (matrix + matrix.T) / (2 * np.outer(sizes, sizes))
    if not (np.linalg.eigvalsh(scaled) > _SINGULAR).all():
        raise InputError(failure)
    factor = np.linalg.cholesky(scaled)
    return np.linalg.inv(factor) / sizes, 2 * float(np.log(factor.diagonal() * sizes).sum())
