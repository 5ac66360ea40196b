"""A Gaussian prior on a field, as a term of the objective."""

import math
import numbers

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import require_agreement
from pdeopt_fletcher.fem.statement.integrals import Integral, let_forms_meet_integrals

type Mean = float | np.ndarray | fem.Constant | fem.Function

_ROBIN = 1.42  # the best constant of Roininen, Huttunen and Lasanen, which keeps the variance level up to the boundary


class MaternPrior(Integral):
    """½(m − mean)ᵀA M⁻¹A (m − mean), with A = γK + δM + (√(γδ)/1.42) M_boundary. Collective.

    It is a UFL scalar, and combines with forms and Constants as an `integral` does. Give either `std` and `length`,
    or `gamma` and `delta`. Those cannot be edited; the values of a mean that is a Function or a Constant can.

    Args:
        field: A control, in continuous Lagrange elements. The components of a vector are independent.
        std: The pointwise standard deviation, away from the boundary.
        length: The distance at which the correlation has fallen to about 0.1.
        mean: A number, an array of components, a Constant, or a Function in the field's space.
        gamma: The factor on the stiffness matrix K.
        delta: That on the mass matrix M.
        anisotropy: A symmetric, positive definite matrix Θ, so that K is that of −∇·Θ∇.

    Raises:
        InputError: On all ranks, for a bad argument.
    """

    def __init__(
        self,
        field: fem.Function,
        *,
        std: float | None = None,
        length: float | None = None,
        mean: Mean = 0.0,
        gamma: float | None = None,
        delta: float | None = None,
        anisotropy: ArrayLike | None = None,
    ) -> None:
        _check_field(field)
        mesh = field.function_space.mesh
        # The form only tells where the field counts.
        super().__init__(ufl.inner(field, field) * ufl.dx(mesh))
        let_forms_meet_integrals()
        self._field, self._mean, self._anisotropy = (
            field,
            _read_mean(mean, field),
            _read_anisotropy(anisotropy, mesh.geometry.dim),
        )
        given = {"std": std, "length": length, "gamma": gamma, "delta": delta}
        given = {name: value for name, value in given.items() if value is not None}
        if set(given) not in ({"std", "length"}, {"gamma", "delta"}):
            raise InputError(
                f"a MaternPrior takes std and length, or gamma and delta, not {' and '.join(given) or 'none'}"
            )
        for name, value in given.items():
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise InputError(f"the {name} of a MaternPrior must be a number above 0, not {value!r}")
        require_agreement(mesh.comm, {f"the {name} of a MaternPrior": value for name, value in given.items()})
        dim = mesh.topology.dim
        self._smoothness = nu = 2 - dim / 2
        self._constant = math.gamma(nu) / (4 * math.pi) ** (dim / 2) / math.sqrt(np.linalg.det(self._anisotropy))
        if std and length:
            kappa = math.sqrt(8 * nu) / length
            gamma = math.sqrt(self._constant) / (std * kappa**nu)
            delta = gamma * kappa**2
        assert gamma and delta
        self._gamma, self._delta = float(gamma), float(delta)

    def __str__(self) -> str:
        return f"MaternPrior({self._field.name}, std={self.std:.6g}, length={self.length:.6g})"

    @property
    def field(self) -> fem.Function:
        """The control that it is on."""
        return self._field

    @property
    def mean(self) -> Mean:
        """Its mean."""
        return self._mean

    @property
    def gamma(self) -> float:
        """γ."""
        return self._gamma

    @property
    def delta(self) -> float:
        """δ."""
        return self._delta

    @property
    def length(self) -> float:
        """√(8ν)/κ, for κ² = δ/γ and ν = 2 − d/2."""
        return math.sqrt(8 * self._smoothness * self._gamma / self._delta)

    @property
    def std(self) -> float:
        """The pointwise standard deviation in free space."""
        return math.sqrt(self._constant / (self._delta / self._gamma) ** self._smoothness) / self._gamma

    def bilinear_forms(self) -> tuple[ufl.Form, ufl.Form]:
        """Return the forms of A and M. Not part of the public interface."""
        space = self._field.function_space
        a, b, mesh = ufl.TrialFunction(space), ufl.TestFunction(space), space.mesh
        factors = self._gamma * self._anisotropy, self._delta, math.sqrt(self._gamma * self._delta) / _ROBIN
        diffusion, reaction, robin = (fem.Constant(mesh, each) for each in factors)
        inside = ufl.inner(ufl.dot(ufl.grad(a), diffusion), ufl.grad(b)) + reaction * ufl.inner(a, b)
        return inside * ufl.dx + robin * ufl.inner(a, b) * ufl.ds, ufl.inner(a, b) * ufl.dx


def _check_field(field: object) -> None:
    if not isinstance(field, fem.Function) or len(field.function_space.component()):
        raise InputError(f"a MaternPrior needs a whole Function, not {type(field).__name__}; a Constant needs no prior")
    element = field.ufl_element()
    if element.is_mixed or element.is_real or element.is_quadrature or element not in ufl.H1:
        raise InputError(f"a MaternPrior needs continuous Lagrange elements, which '{field.name}' does not have")


def _read_mean(mean: object, field: fem.Function) -> Mean:
    if isinstance(mean, fem.Function):
        if mean.function_space != field.function_space:
            raise InputError("the mean of a MaternPrior must be in the space of its field: interpolate it")
        return mean
    values = as_floats(mean.value if isinstance(mean, fem.Constant) else mean, "the mean of a MaternPrior")
    if values.shape not in ((), field.ufl_shape) or not np.isfinite(values).all():
        raise InputError(f"the mean of a MaternPrior must be finite, and a number or of the shape {field.ufl_shape}")
    return mean if isinstance(mean, fem.Constant) else values.copy()


def _read_anisotropy(given: ArrayLike | None, dim: int) -> np.ndarray:
    matrix = np.eye(dim) if given is None else as_floats(given, "the anisotropy of a MaternPrior")
    square = matrix.shape == (dim, dim) and np.isfinite(matrix).all()
    if not (
        square
        and np.allclose(matrix, matrix.T, rtol=1e-10, atol=1e-10 * np.abs(matrix).max())
        and np.linalg.eigvalsh(matrix)[0] > 0
    ):
        raise InputError(f"the anisotropy of a MaternPrior must be a symmetric, positive definite {dim} × {dim} matrix")
    return (matrix + matrix.T) / 2
