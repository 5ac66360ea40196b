import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assemble_problem, square

from pdeopt_fletcher import solve
from pdeopt_fletcher.fem.assembly.components import components
from pdeopt_fletcher.fem.discrete.weights import control_weights

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("side", [1.0, 1e-14])
def test_each_component_is_weighed_by_the_measure_it_acts_on(side):
    families = [("P", 2), ("P", 1), ("DG", 0), ("RT", 1)]
    p = square(4, control=basix.ufl.mixed_element([basix.ufl.element(name, "triangle", k) for name, k in families]))
    p.mesh.geometry.x[:] *= side
    source, flux, _, wind = ufl.split(p.z)
    residual = (source + wind[1]) * p.v * ufl.dx + flux * p.v * ufl.ds
    weights = [control_weights(p.z, residual, p.tracking)[part.dofs] for part in components(p.z.function_space)]
    assert [WORLD.allreduce(np.count_nonzero(each)) for each in weights] == [81, 16, 0, 56]
    assert [WORLD.allreduce(each.sum()) for each in weights[:2]] == pytest.approx([side**2, 4 * side], rel=1e-12, abs=0)


def test_components_in_different_units_are_found_alike():
    p = square(4)
    z, units = fem.Constant(p.mesh, [1e11, 0.2]), fem.Constant(p.mesh, [2e11, 0.3])
    x = ufl.SpatialCoordinate(p.mesh)[0]
    residual = (p.u - z[0] / units[0] - z[1] / units[1] * x) * p.v * ufl.dx
    problem = assemble_problem(p, objective=(p.u - 1 - x) ** 2 * ufl.dx, residual=residual, control=z, bcs=[])
    assert solve(problem).success
    assert z.value == pytest.approx([2e11, 0.3])

    # In the same units, a component that happens to start near zero is not taken to be small.
    z.value, units.value = [1, 1e-12], [2, 3]
    assert solve(problem).success
    assert z.value == pytest.approx([2, 3])


@pytest.mark.parametrize("kind", ["constant", "field", "symmetric"])
def test_a_tensor_as_the_control(kind):
    p = square(2, control=basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=kind == "symmetric" or None))
    z = fem.Constant(p.mesh, np.zeros((2, 2))) if kind == "constant" else p.z
    objective = ((p.u - 3) ** 2 + ufl.inner(z, z)) * ufl.dx
    result = solve(assemble_problem(p, objective=objective, residual=(p.u - z[1, 0]) * p.v * ufl.dx, control=z, bcs=[]))
    assert result.success
    assert result.objective == pytest.approx(6 if kind == "symmetric" else 4.5)
    if kind == "constant":
        np.testing.assert_allclose(z.value, [[0, 0], [1.5, 0]], atol=1e-7)
