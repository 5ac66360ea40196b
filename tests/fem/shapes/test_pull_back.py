"""A form that has been pulled back has the value that stock DOLFINx finds on the moved mesh."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import integrate
from ufl import dS, ds, dx, grad, inner

from pdeopt_fletcher import InputError, box_mesh
from pdeopt_fletcher.fem.shapes.pull_back import PullBack
from pdeopt_fletcher.fem.statement.statement import read_form

pytestmark = pytest.mark.ranks


def mesh_of(cell, degree):
    dim = 3 if cell == "tetrahedron" else 2
    mesh = box_mesh(2, [0] * dim, [1] * dim, cell_type=cell)
    return fem.interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, degree))


def filled(mesh, element):
    function = fem.Function(fem.functionspace(mesh, element))
    function.x.array[:] = np.random.default_rng(1).uniform(-1, 1, function.x.array.size)
    function.x.scatter_forward()
    return function


def pulled(mesh, form):
    d = filled(mesh, mesh.ufl_domain().ufl_coordinate_element())
    d.x.array[:] *= 0.02
    return d, PullBack(mesh.ufl_domain(), d)(read_form(form, "a form", [d], {}))


def general(mesh):
    cell, x, n = mesh.basix_cell(), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    parts = [basix.ufl.element(family, cell, 1) for family in ("RT", "N1curl")] + [basix.ufl.element("P", cell, 2)]
    flux, field, u = ufl.split(filled(mesh, basix.ufl.mixed_element(parts)))
    inside = (inner(flux, field) + ufl.div(flux) * x[0] + inner(grad(u), grad(u))) * dx(degree=2)
    return inside + inner(flux + grad(u), n) * u * ds(degree=2) + ufl.jump(grad(u), n) ** 2 * dS(degree=2)


def sizes(mesh):
    of_cells = ufl.CellDiameter(mesh) + ufl.Circumradius(mesh) + ufl.CellVolume(mesh)
    return of_cells * dx(degree=2) + ufl.FacetArea(mesh) * ds(degree=2) + ufl.avg(of_cells) * dS(degree=2)


@pytest.mark.parametrize(
    ("cell", "degree", "form_of"),
    [("triangle", 2, general), ("quadrilateral", 1, general), ("tetrahedron", 1, general), ("triangle", 1, sizes)],
)
def test_the_value_is_that_on_the_moved_mesh(cell, degree, form_of):
    mesh = mesh_of(cell, degree)
    d, at_rest = pulled(mesh, form := form_of(mesh))
    before, value, dim = integrate(form), integrate(at_rest), mesh.geometry.dim
    mesh.geometry.x[mesh.geometry.dofmaps[0], :dim] += d.x.array.reshape(-1, dim)[d.function_space.dofmap.list]
    assert value == pytest.approx(integrate(form), rel=1e-11)
    assert value != pytest.approx(before, rel=1e-5)


def test_what_cannot_move_is_named():
    mesh = mesh_of("quadrilateral", 1)
    with pytest.raises(InputError, match="cannot move CellDiameter on these cells"):
        pulled(mesh, ufl.CellDiameter(mesh) * dx)
    mesh = mesh_of("triangle", 2)
    with pytest.raises(InputError, match="gradient of a geometric quantity"):
        pulled(mesh, ufl.div(ufl.FacetNormal(mesh)) * ds)
    with pytest.raises(InputError, match="DoubleCovariantPiola"):
        pulled(mesh, ufl.tr(filled(mesh, ("Regge", 0))) * dx)
