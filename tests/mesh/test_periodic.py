"""Gluing boxes and files: the topology, the ghosts, the tags and the refusals."""

import math
from itertools import pairwise

import basix
import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType, compute_midpoints, create_submesh, create_unit_cube, exterior_facet_indices
from mpi4py import MPI

from pdeopt_fletcher import InputError, boundary_dofs, box_mesh, bundled_mesh, read_mesh
from pdeopt_fletcher.mesh.periodic import cut_open, glued_axes

pytestmark = pytest.mark.ranks
WORLD = MPI.COMM_WORLD
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
MESHIO = {"interval": "curve"}


def grid(cell, sides, degree=1):
    """The points and cells of a unit box, in an order that has no pattern. Those of a higher degree are curved."""
    dim, random = DIMENSIONS[cell], np.random.default_rng(0)
    box = box_mesh(sides, [0] * dim, [1] * dim, cell_type=cell, comm=MPI.COMM_SELF)
    corners = box.geometry.x[box.geometry.dofmaps[0]][:, :, :dim]
    if basix.geometry(box.basix_cell()).shape[0] == dim + 1:
        corners = np.array([random.permutation(each) for each in corners])
    places = basix.create_element(basix.ElementFamily.P, box.basix_cell(), degree, basix.LagrangeVariant.equispaced)
    x = basix.ufl.element("P", cell, 1).tabulate(0, places.points)[0] @ random.permutation(corners)
    points, cells = np.unique(x.reshape(-1, dim).round(14), axis=0, return_inverse=True)
    points += 0.02 * (degree > 1) * np.sin(2 * np.pi * points) * np.cos(2 * np.pi * points[:, ::-1])
    order = random.permutation(len(points))
    return points[order], np.argsort(order)[cells].reshape(len(x), -1)


@pytest.fixture
def read_grid(shared_path):
    def read(cell, points, cells, periodic):
        if WORLD.rank == 0:
            nodes = cells[:, np.argsort(cell_perm_vtk(CellType[cell], cells.shape[1]))]
            name = "hexahedron27" if cells.shape[1] == 27 else f"VTK_LAGRANGE_{MESHIO.get(cell, cell).upper()}"
            padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
            meshio.write(shared_path / "mesh.vtu", meshio.Mesh(padded, [(name, nodes)]))
        return read_mesh(shared_path / "mesh.vtu", periodic=periodic).mesh

    return read


def assert_is_glued(mesh, sides, flags):
    topology, dim = mesh.topology, mesh.topology.dim
    assert glued_axes(mesh) == np.flatnonzero(flags).tolist()
    assert glued_axes(cut_open(mesh)) == []
    nodes = fem.functionspace(mesh, ("P", 2)).dofmap.index_map.size_global
    assert nodes == math.prod(2 * side + (not flag) for side, flag in zip(sides, flags, strict=True))
    halves = 2 if topology.cell_name() == "tetrahedron" else 1
    boundary = sum(2 * halves * math.prod(sides) // side for side, flag in zip(sides, flags, strict=True) if not flag)
    # With a full layer of ghosts, only boundary facets of owned cells lack a second cell.
    topology.create_connectivity(dim - 1, dim)
    links = topology.connectivity(dim - 1, dim)
    lone = links.array[links.offsets[:-1][np.diff(links.offsets) == 1]]
    assert WORLD.allreduce(int((lone < topology.index_map(dim).size_local).sum())) == boundary
    assert WORLD.allreduce(len(exterior_facet_indices(topology))) == boundary


CASES = [
    ("interval", [3], [True]),
    ("triangle", [3, 3], [True, True]),
    ("triangle", [9, 7], [False, True]),
    ("quadrilateral", [3, 1], [True, False]),
    ("quadrilateral", [8, 7], [True, True]),
    ("tetrahedron", [3, 3, 3], [True, True, True]),
    ("tetrahedron", [4, 2, 3], [True, False, True]),
    ("hexahedron", [3, 5, 4], [True, True, True]),
]


@pytest.mark.many_ranks
@pytest.mark.parametrize(("cell", "sides", "flags"), CASES)
def test_a_box_is_glued_and_keeps_its_cells(cell, sides, flags):
    corners = [-1, 0, 2][: len(sides)], [1, 3, 7][: len(sides)]
    mesh = box_mesh(sides, *corners, cell_type=cell, periodic=all(flags) or flags)
    assert_is_glued(mesh, sides, flags)
    plain = box_mesh(sides, *corners, cell_type=cell, comm=MPI.COMM_SELF)
    expected = plain.geometry.x[plain.geometry.dofmaps[0]][np.argsort(plain.topology.original_cell_index)]
    np.testing.assert_allclose(mesh.geometry.x[mesh.geometry.dofmaps[0]], expected[mesh.topology.original_cell_index])


@pytest.mark.parametrize(("cell", "sides", "flags"), CASES)
@pytest.mark.parametrize(("degree", "size", "origin"), [(1, 1, 0), (2, 1e-6, 1e-3), (3, 10, 5e6)])
def test_a_file_is_glued_in_any_units(read_grid, cell, sides, flags, degree, size, origin):
    points, cells = grid(cell, sides, min(degree, 2) if cell == "hexahedron" else degree)
    points = origin + size * (points + np.random.default_rng(0).uniform(-1e-8, 1e-8, points.shape))
    mesh = read_grid(cell, points, cells, all(flags) or flags)
    assert_is_glued(mesh, sides, flags)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, : len(sides)]
    np.testing.assert_array_equal(nodes, points[cells[mesh.topology.original_cell_index]])


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [("triangle", "RT", 2), ("quadrilateral", "P", 3), ("tetrahedron", "N1curl", 2), ("hexahedron", "RT", 2)],
)
def test_both_sides_of_a_seam_agree_on_its_dofs(read_grid, cell, family, degree):
    mesh = read_grid(cell, *grid(cell, 3), True)
    function = fem.Function(fem.functionspace(mesh, (family, degree)))
    size, cells = function.function_space.value_size, np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)

    def wave(x):
        return np.sin(2 * np.pi * (x[0] + x[1] - x[2]) + np.arange(size)[:, None])

    function.interpolate(wave)
    function.x.scatter_forward()
    whole = function.x.array.copy()
    for colour in range(7):
        function.interpolate(wave, cells[colour::7])
        np.testing.assert_allclose(function.x.array, whole, atol=1e-10)
    assert WORLD.allreduce(np.abs(whole).sum()) > 1


@pytest.mark.many_ranks
def test_a_tag_on_either_face_selects_the_seam(shared_path, count):
    points, cells = grid("triangle", 4)
    rows = [f"2 2 9 9 {a} {b} {c}" for a, b, c in cells + 1]
    for number, (axis, end) in enumerate([(0, 0), (0, 1), (1, 0)], 1):
        line = np.flatnonzero(points[:, axis] == end)
        line = line[np.argsort(points[line, 1 - axis])] + 1
        rows += [f"1 2 {number} {number} {a} {b}" for a, b in pairwise(line)]
    text = (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n3\n1 1 "left"\n1 2 "right"\n1 3 "floor"\n'
        f"$EndPhysicalNames\n$Nodes\n{len(points)}\n"
        + "".join(f"{k} {x} {y} 0\n" for k, (x, y) in enumerate(points, 1))
        + f"$EndNodes\n$Elements\n{len(rows)}\n"
        + "".join(f"{k} {row}\n" for k, row in enumerate(rows, 1))
        + "$EndElements\n"
    )
    if WORLD.rank == 0:
        (shared_path / "mesh.msh").write_text(text)
    tagged = read_mesh(shared_path / "mesh.msh", periodic=[True, False])
    mesh, seam = tagged.mesh, tagged.facets("left")
    assert count(mesh, 2, tagged.cells(9)) == 32
    assert count(mesh, 1, seam) == count(mesh, 1, tagged.facets("floor")) == 4
    assert seam.tolist() == tagged.facets("right").tolist() == tagged.facet_tags.find(1).tolist()
    np.testing.assert_allclose(np.abs(compute_midpoints(mesh, 1, seam)[:, 0] - 0.5), 0.5)
    assert tagged.dS("right").subdomain_id() == tagged.dS("left", "right").subdomain_id()
    with pytest.raises(InputError, match="'right' has no facet on the boundary: use dS"):
        tagged.ds("right")
    space = fem.functionspace(mesh, ("P", 1))
    dofs = boundary_dofs(space)
    assert WORLD.allreduce(int((dofs < space.dofmap.index_map.size_local).sum())) == 8
    np.testing.assert_allclose(np.abs(space.tabulate_dof_coordinates()[dofs, 1] - 0.5), 0.5)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron", "prism"])
def test_other_meshes_are_not_cut(cell):
    mesh = create_unit_cube(WORLD, 1, 1, 1, CellType[cell])
    assert cut_open(mesh) is mesh
    for dim in (1, 2, 3) if cell != "prism" else ():
        mesh.topology.create_entities(dim)
        part = create_submesh(mesh, dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))[0]
        assert cut_open(part) is part


@pytest.mark.parametrize("periodic", ["x", 1, None, [0, 1], [True], [[True, False]]], ids=str)
def test_bad_flags_are_named(periodic):
    with pytest.raises(InputError, match="periodic must be True or False, or a list of 2 such"):
        box_mesh(3, [0, 0], [1, 1], periodic=periodic)
    with pytest.raises(InputError, match="periodic must be True or False, or a list of 2 such"):
        read_mesh(bundled_mesh("l_shape"), periodic=periodic)


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("across", [1, 2])
def test_too_few_cells_across_are_refused(read_grid, cell, across):
    dim = DIMENSIONS[cell]
    sides, message = [3] * (dim - 1) + [across], f"periodic in {'xyz'[dim - 1]}.* needs at least 3 cells across"
    with pytest.raises(InputError, match=message):
        box_mesh(sides, [0] * dim, [1] * dim, cell_type=cell, periodic=True)
    with pytest.raises(InputError, match=message):
        read_grid(cell, *grid(cell, sides), True)


def test_faces_that_do_not_match_are_refused(read_grid):
    with pytest.raises(InputError, match="the faces x = -1 and x = 1 do not match: the node near"):
        read_mesh(bundled_mesh("l_shape"), periodic=True)
    points, cells = grid("triangle", 4, degree=2)
    points[np.linalg.norm(points - [1, 0.125], axis=1).argmin(), 1] += 0.01  # a mid-side node
    with pytest.raises(InputError, match=r"has none opposite, the nearest being 0\.01 off"):
        read_grid("triangle", points, cells, True)
    points, cells = grid("triangle", 4)
    with pytest.raises(InputError, match="periodic in x: it has no flat face at its end, x = 0"):
        read_grid("triangle", points @ [[1, 0], [0.5, 1]], cells, True)
    with pytest.raises(InputError, match="periodic in x, in which it is flat"):
        read_grid("triangle", np.pad(points, [(0, 0), (1, 0)]), cells, True)
    points, cells = grid("tetrahedron", 3)
    dent = np.linalg.norm(points[cells].mean(axis=1) - [0.92, 0.5, 0.5], axis=1).argsort()
    dent = next(cell for cell in dent if (points[cells[cell], 0] == 1).sum() == 3)
    with pytest.raises(InputError, match="their nodes do, but the facet near"):
        read_grid("tetrahedron", points, np.delete(cells, dent, axis=0), True)
