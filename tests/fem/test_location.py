import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from mpi4py import MPI

from pdeopt_fletcher import box_mesh
from pdeopt_fletcher.fem.location import nearest_cells


@pytest.mark.parametrize(
    ("cell", "dim", "space"), [("tetrahedron", 3, 3), ("hexahedron", 3, 3), ("quadrilateral", 2, 2), ("triangle", 2, 3)]
)
@pytest.mark.parametrize(("degree", "size"), [(2, 1e-6), (3, 1e3)])
def test_points_near_the_facets_of_curved_cells_are_found_in_their_own(cell, dim, space, degree, size):
    box = box_mesh(2, [0] * dim, [1] * dim, cell_type=cell, comm=MPI.COMM_SELF)
    element = basix.ufl.element("P", cell, degree, lagrange_variant=basix.LagrangeVariant.equispaced)
    V = fem.functionspace(box, element)
    x = V.tabulate_dof_coordinates()[:, :space]
    domain = ufl.Mesh(basix.ufl.blocked_element(element, (space,)))
    nodes = size * (x + 0.1 * np.sin(4 * np.roll(x, 1, axis=1)))
    mesh = create_mesh(MPI.COMM_SELF, V.dofmap.list.astype(np.int64), domain, nodes)
    lattice = basix.create_lattice(mesh.basix_cell(), 4, basix.LatticeType.equispaced, True)
    reference = 0.999 * lattice + 0.001 * lattice.mean(axis=0)
    points = element.tabulate(0, reference)[0] @ mesh.geometry.x[mesh.geometry.dofmaps[0]]
    cells, misses = nearest_cells(mesh, np.vstack([*points, [-0.2 * size, 0, 0]]))
    np.testing.assert_array_equal(cells, [*np.arange(len(points)).repeat(len(reference)), -1])
    assert misses[:-1].max() < 1e-12
