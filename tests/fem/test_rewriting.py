import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import integrate

from pdeopt_fletcher import box_mesh
from pdeopt_fletcher.fem.assembly.compilation import derive
from pdeopt_fletcher.fem.statement.rewriting import rewrite

pytestmark = pytest.mark.ranks


def wavy(mesh, element):
    function = fem.Function(fem.functionspace(mesh, element))
    function.x.array[:] = np.random.default_rng(mesh.comm.rank).random(function.x.array.size)
    function.x.scatter_forward()
    return function


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexahedron"])
def test_the_quadrature_is_the_users_own_on_distorted_cells(cell_type):
    dimension = 2 if cell_type == "quadrilateral" else 3
    mesh = box_mesh(2, [0] * dimension, [1] * dimension, cell_type=cell_type)
    x = mesh.geometry.x[:, :dimension]
    x += 0.2 * np.sin(3 * x[:, ::-1]) * x
    u = wavy(mesh, ("P", 1))
    form = ufl.exp(3 * u) * ufl.dx + ufl.sin(5 * u) * ufl.ds
    assert integrate(rewrite(form, [u], {})) == pytest.approx(integrate(form), rel=1e-13)


def test_a_derivative_keeps_the_rule_of_a_quadrature_element_that_it_has_lost():
    mesh = box_mesh(2, [0, 0], [1, 1])
    u, data = wavy(mesh, ("P", 1)), wavy(mesh, basix.ufl.quadrature_element("triangle", degree=1))
    slope = derive(rewrite(u**4 * ufl.dx + data * ufl.dx, [u], {}), u, u)
    assert integrate(slope) == pytest.approx(integrate(4 * u**4 * ufl.dx(degree=1)), rel=1e-13)


def test_views_of_tensors_and_mapped_elements():
    parts = [
        basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True),
        basix.ufl.element("RT", "triangle", 1),
        basix.ufl.element("DG", "triangle", 0, shape=(2, 2)),
    ]
    w = wavy(box_mesh(2, [0, 0], [1, 1]), basix.ufl.mixed_element(parts))
    form = (
        w.sub(0)[1, 0] + 2 * w.sub(0).sub(2) + 3 * ufl.div(w.sub(1)) + 5 * w.sub(2).sub(2) + w.sub(2)[0, 1]
    ) * ufl.dx
    rewritten = rewrite(form, [w], {})
    assert rewritten.coefficients() == (w,)
    assert integrate(rewritten) == pytest.approx(integrate(form), rel=1e-13)
