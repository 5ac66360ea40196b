"""Fields of very different sizes in one state. Each problem has the optimum of its twin at unit scale."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem
from ufl import div, dx, inner

from pdeopt_fletcher import ControlProblem, box_mesh, solve

pytestmark = pytest.mark.filterwarnings("error")  # such as that of a singular Jacobian


def darcy(dim, length=1.0, permeability=1.0, pressure=1.0, *, family="RT", nonlinear=False):
    """A nonlinear one has a list of states, and the flux in its objective."""
    mesh = box_mesh({2: 4, 3: 2}[dim], [0] * dim, [length] * dim)
    elements = [basix.ufl.element(name, mesh.basix_cell(), degree) for name, degree in ((family, 1), ("DG", 0))]
    if nonlinear:
        spaces = [fem.functionspace(mesh, element) for element in elements]
        state = flux, p = list(map(fem.Function, spaces))
        t, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    else:
        state = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
        (flux, p), (t, q) = ufl.split(state), ufl.TestFunctions(state.function_space)
    z = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    L, k, P = (fem.Constant(mesh, float(value)) for value in (length, permeability, pressure))
    x, resistance = ufl.SpatialCoordinate(mesh) / L, (1 + 5 * (p / P) ** 2 if nonlinear else 1) / k
    F = (resistance * inner(flux, t) - p * div(t) + (div(flux) - k * P / L**2 * z) * q) * dx
    J = (p / P - x[0] * (1 - x[1])) ** 2 + 1e-4 * z**2
    if nonlinear:
        J += 1e-2 * (L / (k * P)) ** 2 * inner(flux, flux)
    return ControlProblem(objective=J / L**dim * dx, residual=F, state=state, control=z)


UNITS = [(1e-6, 1, 1), (1e-6, 1e-12, 1), (1e3, 1e-9, 1e7), (1, 1e-20, 1), (1e3, 1e12, 1e-9)]


@pytest.mark.many_ranks
@pytest.mark.parametrize(
    ("dim", "kind", "options"),
    [(3, {}, {}), (3, {}, {"feedback": "off"}), (2, {"family": "BDM", "nonlinear": True}, {})],
)
def test_darcy_flow_in_any_units(dim, kind, options):
    twin = solve(darcy(dim, **kind), **options)
    for units in UNITS:
        result = solve(darcy(dim, *units, **kind), **options, max_iterations=twin.iterations + 4)
        assert result.success, units
        assert result.objective == pytest.approx(twin.objective, rel=2e-8), units
