import gc
import weakref

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.mesh import compute_midpoints, create_mesh, create_submesh, locate_entities, meshtags
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import box_mesh, bundled_mesh, read_mesh, write_mesh
from pdeopt_fletcher.mesh.formats import parse_file

pytestmark = pytest.mark.ranks

WORLD = MPI.COMM_WORLD


@pytest.fixture
def path(shared_path):
    return shared_path / "shape.msh"


def cell_points(mesh, reference=None):
    """The nodes of all cells, or the images of some reference points, in the order of the input."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]
    if reference is not None:
        x = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, reference)[0, :, :, 0] @ x
    index = np.concatenate(WORLD.allgather(np.array(mesh.topology.original_cell_index[:count])))
    return np.concatenate(WORLD.allgather(x))[np.argsort(index)]


def owned(mesh, dim, where):
    found = locate_entities(mesh, dim, where)
    return found[found < mesh.topology.index_map(dim).size_local]


def mesh_of(cells, points, element):
    keep = slice(None if WORLD.rank == 0 else 0)
    return create_mesh(WORLD, np.array(cells, dtype=np.int64)[keep], ufl.Mesh(element), np.array(points, float)[keep])


def unit_box(cell, degree, variant="equispaced"):
    """Two divisions a side, with nodes of some degree."""
    dim = len(basix.topology(basix.CellType[cell])) - 1
    straight = box_mesh(2, [0] * dim, [1] * dim, cell_type=cell, comm=MPI.COMM_SELF)
    element = basix.ufl.element("P", cell, degree, lagrange_variant=basix.LagrangeVariant[variant], shape=(dim,))
    space = dolfinx.fem.functionspace(straight, element)
    return mesh_of(space.dofmap.list, space.tabulate_dof_coordinates()[:, :dim], element)


def bend(mesh):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += 0.05 * np.sin(2 * x[:, ::-1] + 1)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [(cell, degree) for cell in ("interval", "triangle", "quadrilateral", "tetrahedron") for degree in (1, 2, 3)]
    + [("hexahedron", 1), ("hexahedron", 2)],
)
def test_a_moved_mesh_comes_back_bit_for_bit(path, count, cell, degree):
    mesh = unit_box(cell, degree)
    dim = mesh.topology.dim - 1
    cut = owned(mesh, dim, lambda x: np.isclose(x[0], 0.5))
    bend(mesh)
    write_mesh(path, mesh, facets={"cut": cut})
    back = read_mesh(path)
    np.testing.assert_array_equal(cell_points(back.mesh), cell_points(mesh))
    assert back.mesh.geometry.index_map().size_global == mesh.geometry.index_map().size_global
    assert count(back.mesh, dim, back.facets("cut")) == WORLD.allreduce(len(cut))


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 3), ("tetrahedron", 3), ("hexahedron", 2)])
def test_curved_facets_are_written_once_and_in_the_order_of_gmsh(path, cell, degree):
    mesh = unit_box(cell, degree)
    dim = mesh.topology.dim - 1
    write_mesh(path, mesh, facets={"all": owned(mesh, dim, lambda x: x[0] < 2)})
    source = parse_file(path)
    x = source.points[np.concatenate([block.nodes for block in source.blocks if block.shape.dim == dim])]
    assert len(x) == mesh.topology.index_map(dim).size_global
    reference = {
        "triangle": np.array([[0, 3, 1, 2]]) / 3,
        "tetrahedron": np.array([[0, 3, 0, 1, 2, 2, 1, 0, 0, 1], [0, 0, 3, 0, 0, 1, 2, 2, 1, 1]]) / 3,
        "hexahedron": np.array([[0, 2, 2, 0, 1, 2, 1, 0, 1], [0, 0, 2, 2, 0, 1, 2, 1, 1]]) / 2,
    }[cell]
    ends = (reference.T[:, None] == np.eye(dim)).all(axis=2).argmax(axis=0)
    np.testing.assert_allclose(x, x[:, :1] + reference.T @ (x[:, ends] - x[:, :1]), atol=1e-14)


def test_unevenly_spaced_nodes_give_the_same_cells(path):
    mesh, inside = unit_box("triangle", 3, "gll_warped"), np.array([[0.1, 0.2], [0.7, 0.0]])
    bend(mesh)
    write_mesh(path, mesh)
    np.testing.assert_allclose(cell_points(read_mesh(path).mesh, inside), cell_points(mesh, inside), atol=1e-14)


def test_a_bare_mesh_brings_the_groups_of_its_file(path, middles, count):
    channel = read_mesh(bundled_mesh("channel"))
    mesh, body, ends = channel.mesh, channel.facets("obstacle"), channel.facets("inlet", "outlet")
    cells = {name: middles(channel, name) for name in ("fluid", "wake")}
    sizes = {name: count(mesh, 1, channel.facets(name)) for name in ("inlet", "outlet", "walls", "obstacle")}
    del channel
    write_mesh(path, mesh, [meshtags(mesh, 1, body, 9)], {"walls": body, "ends": ends})
    back = read_mesh(path)
    for number, name in enumerate(cells, start=1):
        assert middles(back, name) == middles(back, number) == cells[name]
    for number, (name, size) in enumerate((sizes | {"ends": count(mesh, 1, ends)}).items(), start=1):
        assert count(back.mesh, 1, back.facets(name)) == count(back.mesh, 1, back.facets(number)) == size
    with pytest.raises(InputError, match="no facet tag 9"):
        back.facets(9)


def test_the_groups_do_not_keep_their_mesh_alive(path):
    write_mesh(path, box_mesh(2, [0, 0], [1, 1]))
    gc.disable()
    try:
        tagged = read_mesh(path)
        watched = [weakref.ref(tagged.mesh), weakref.ref(tagged.cell_tags)]
        del tagged
        assert [each() for each in watched] == [None, None]
    finally:
        gc.enable()


def test_the_first_tags_keep_their_numbers(path, middles):
    mesh = box_mesh(2, [0, 0], [4, 4], cell_type="quadrilateral")
    cells = owned(mesh, 2, lambda x: x[0] < 5)
    x, y, _ = compute_midpoints(mesh, 2, cells).T
    columns = meshtags(mesh, 2, cells, np.where(x < 2, 0, 3).astype(np.int32))
    rows = meshtags(mesh, 2, cells, np.select([y < 2, x < 2], [3, 1], -4).astype(np.int32))
    rows.name = "rows"
    write_mesh(path, mesh, [columns, rows, columns])
    back = read_mesh(path)
    assert {tag: middles(back, tag) for tag in (0, 3, 1, "rows:3", "rows:-4")} == {
        0: [[1, 1], [1, 3]],
        3: [[3, 1], [3, 3]],
        1: [[1, 3]],
        "rows:3": [[1, 1], [3, 1]],
        "rows:-4": [[3, 3]],
    }
    assert repr(back).endswith("cell tags [0, 1, 'rows:-4', 3, 'rows:3'], facet tags []>")


def test_one_cell_is_written_from_any_number_of_ranks(path, count):
    mesh = box_mesh(1, [0, 0], [1e-6, 1e-6], cell_type="quadrilateral")
    write_mesh(path, mesh, [meshtags(mesh, 1, owned(mesh, 1, lambda x: x[0] < 1e-9), 7)], {"none": []})
    back = read_mesh(path)
    np.testing.assert_array_equal(cell_points(back.mesh), cell_points(mesh))
    assert count(back.mesh, 1, back.facets(7)) == 1


def test_a_submesh_is_written(path, middles):
    mesh = box_mesh(2, [0, 0], [4, 4], cell_type="quadrilateral")
    write_mesh(path, create_submesh(mesh, 2, locate_entities(mesh, 2, lambda x: x[0] < 3))[0])
    assert middles(read_mesh(path)) == [[1, 1], [1, 3]]


def test_a_slit_stays_open(path):
    points, element = [[0, 0], [1, 0], [0, 1], [1, 0], [0, -1]], basix.ufl.element("P", "triangle", 1, shape=(2,))
    write_mesh(path, mesh_of([[0, 1, 2], [0, 3, 4]], points, element))
    assert len(parse_file(path).points) == 5


def test_a_torus_is_cut_open(path, count, boundary):
    n, element = 4, basix.ufl.element("P", "quadrilateral", 1, shape=(2,))
    grid, corners = np.indices((n, n)).reshape(2, -1).T, np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    glued = mesh_of((grid[:, None] + corners) % n @ [n, 1], grid, element)
    seam = owned(glued, 1, lambda x: x[0] == 0)
    x = (grid[glued.topology.original_cell_index, None] + corners).reshape(-1, 2)
    x = x + np.random.default_rng(WORLD.rank).uniform(-1e-14, 1e-14, x.shape)
    nodes, dofmap = dolfinx.common.IndexMap(WORLD, len(x)), np.arange(len(x), dtype=np.int32).reshape(-1, 4)
    geometry = dolfinx.mesh.create_geometry(nodes, dofmap, glued.geometry.cmaps[0], x, np.arange(*nodes.local_range))
    torus = dolfinx.cpp.mesh.Mesh_float64(WORLD, glued.topology._cpp_object, geometry._cpp_object)
    write_mesh(path, dolfinx.mesh.Mesh(torus, ufl.Mesh(element)), facets={"seam": seam})
    back = read_mesh(path)
    assert back.mesh.geometry.index_map().size_global == (n + 1) ** 2
    assert (boundary(back), count(back.mesh, 1, back.facets("seam"))) == (4 * n, 2 * n)


def test_all_ranks_hear_of_a_failure(shared_path):
    with pytest.raises(InputError, match=r"cannot write the mesh .*shape.msh: No such file"):
        write_mesh(shared_path / "missing" / "shape.msh", box_mesh(2, [0, 0], [1, 1]))
    with pytest.raises(InputError, match="triangles of degree 4 are not supported"):
        write_mesh(shared_path / "shape.msh", unit_box("triangle", 4))
