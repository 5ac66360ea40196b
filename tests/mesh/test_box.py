import dolfinx.mesh
import numpy as np
import pytest
from dolfinx.mesh import exterior_facet_indices
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import box_mesh, describe_mesh

pytestmark = pytest.mark.ranks
WORLD = MPI.COMM_WORLD


def midpoints(mesh):
    return mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)


@pytest.mark.parametrize(
    ("side", "dim", "cell_type", "words", "boundary"),
    [
        (1, 1, None, "1 interval", 2),
        (2, 1, None, "2 intervals", 2),
        (1, 2, None, "2 triangles", 4),
        (5, 2, None, "50 triangles", 20),
        (4, 2, "quadrilateral", "16 quadrilaterals", 16),
        ([8, 7], 2, "quadrilateral", "56 quadrilaterals", 30),
        (3, 3, None, "162 tetrahedra", 108),
        (3, 3, "hexahedron", "27 hexahedra", 54),
    ],
)
def test_box_is_the_same_on_any_number_of_ranks(side, dim, cell_type, words, boundary):
    lower, upper = [-1, 0, 2][:dim], [1, 3, 7][:dim]
    mesh = box_mesh(side, lower, upper, cell_type=cell_type)
    alone = box_mesh(side, lower, upper, cell_type=cell_type, comm=MPI.COMM_SELF)
    assert describe_mesh(mesh) == words
    np.testing.assert_allclose(alone.geometry.x.min(axis=0)[:dim], lower)
    np.testing.assert_allclose(alone.geometry.x.max(axis=0)[:dim], upper)
    expected = midpoints(alone)[np.argsort(alone.topology.original_cell_index)]
    np.testing.assert_allclose(midpoints(mesh), expected[mesh.topology.original_cell_index], atol=1e-14)

    # With a full layer of ghosts, only boundary facets of owned cells lack a second cell.
    topology = mesh.topology
    topology.create_connectivity(dim - 1, dim)
    links = topology.connectivity(dim - 1, dim)
    lone = links.array[links.offsets[:-1][np.diff(links.offsets) == 1]]
    assert WORLD.allreduce(int((lone < topology.index_map(dim).size_local).sum())) == boundary
    assert WORLD.allreduce(len(dolfinx.mesh.exterior_facet_indices(topology))) == boundary


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": 0}, "at least 1, not 0"),
        ({"cells": 2.5}, "integer"),
        ({"cells": np.int32(10**9)}, r"6\.0e\+27 cells is too large: the limit is [\d,]+ cells"),
        ({"cells": 10**9, "lower": [0], "upper": [1]}, "1,000,000,000 cells is too large"),
        ({"lower": [0, 0]}, "1, 2 or 3 numbers"),
        ({"upper": [1, 0, 1]}, "lower < upper"),
        ({"upper": [1, np.inf, 1]}, "finite"),
        ({"cell_type": "quadrilateral"}, "'tetrahedron' or 'hexahedron' in 3D"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        box_mesh(**{"cells": 2, "lower": [0, 0, 0], "upper": [1, 1, 1]} | arguments)


@pytest.mark.ranks
@pytest.mark.many_ranks
def test_each_axis_may_have_its_own_number_of_cells():
    mesh = box_mesh([2, 9, 3], [0, 0, 0], [2, 9, 3], cell_type="hexahedron")
    owned = mesh.topology.index_map(3).size_local
    assert mesh.comm.allreduce(owned) == 54
    assert mesh.h(3, np.arange(owned, dtype=np.int32)) == pytest.approx(3**0.5)
    mesh.topology.create_connectivity(2, 3)
    assert mesh.comm.allreduce(exterior_facet_indices(mesh.topology).size) == 2 * (18 + 6 + 27)
    with pytest.raises(InputError, match="needs 2 such"):
        box_mesh([2, 9, 3], [0, 0], [1, 1])
