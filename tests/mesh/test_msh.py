import struct
import unicodedata

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import describe_mesh, read_mesh
from pdeopt_fletcher.mesh.msh import parse_msh

# The unit square as two triangles. Its side x = 0 is in two groups, and node 99 is in no cell.
NAMES = '$PhysicalNames\n4\n1 1 "entrée"\n1 2 "left side"\n1 7 "unused"\n2 1 "all"\n$EndPhysicalNames\n'
NODES = {10: (0, 0, 0), 20: (1, 0, 0), 40: (0, 1, 0), 30: (1, 1, 0), 99: (5, 5, 5)}
LAYOUTS = [("2.2", ""), ("2.2", "<"), ("4.1", ""), ("4.1", "<"), ("4.1", ">")]


def square(version="2.2", order=""):
    """Write the square as text, or in binary with the given byte order."""

    def row(layout, *values):
        return struct.pack(order + layout, *values) if order else " ".join(map(str, values)).encode() + b"\n"

    def section(name, *rows):
        return b"$%b\n%b%b$End%b\n" % (name, b"".join(rows), b"\n" if order else b"", name)

    def element(number, code, group, *nodes):
        head = (code, 1, 2, number) if order else (number, code, 2)
        return row(f"{len(head) + 2 + len(nodes)}i", *head, group, 1, *nodes)

    header = f"{version} {int(bool(order))} 8\n".encode() + (row("i", 1) if order else b"")
    start = section(b"MeshFormat", header) + NAMES.encode()
    if version == "2.2":
        nodes = section(b"Nodes", b"5\n", *(row("i3d", number, *x) for number, x in NODES.items()))
        lines = element(1, 1, 1, 10, 40), element(2, 1, 2, 10, 40)
        triangles = element(3, 2, 1, 10, 20, 30), element(4, 2, 1, 10, 30, 40)
        return start + nodes + section(b"Elements", b"4\n", *lines, *triangles)
    curve = row("i6dq2iq", 1, 0, 0, 0, 0, 1, 0, 2, 1, -2, 0)
    surface = row("i6dqiq", 1, 0, 0, 0, 1, 1, 0, 1, 1, 0)
    points = row("3iq", 2, 1, 0, 5), row("5q", *NODES), *(row("3d", *x) for x in NODES.values())
    lines = row("3iq", 1, 1, 1, 1), row("3q", 1, 10, 40)
    triangles = row("3iq", 2, 1, 2, 2), row("4q", 2, 10, 20, 30), row("4q", 3, 10, 30, 40)
    return (
        start
        + section(b"Entities", row("4q", 0, 1, 1, 0), curve, surface)
        + section(b"Nodes", row("4q", 1, 5, 10, 99), *points)
        + section(b"Elements", row("4q", 2, 3, 1, 3), *lines, *triangles)
    )


def text_mesh(points, *elements):
    """Write MSH 2.2 from points, and elements given as a type, a group and nodes from 1."""
    nodes = [f"{number} {x} {y} {z}" for number, (x, y, z) in enumerate(points, start=1)]
    rows = [f"1 {code} 1 {' '.join(map(str, rest))}" for code, *rest in elements]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements"]))


def check_square(tagged, count):
    mesh = tagged.mesh
    assert (describe_mesh(mesh), mesh.geometry.dim) == ("2 triangles", 2)
    assert count(mesh, 2, tagged.cells("all")) == 2
    for tag in ("entrée", unicodedata.normalize("NFD", "entrée"), "left side", 1, 2, "2"):
        assert count(mesh, 1, tagged.facets(tag)) == 1
        assert (compute_midpoints(mesh, 1, tagged.facets(tag)) == [0, 0.5, 0]).all()
    assert (tagged.facet_tags.values == 1).all()


@pytest.mark.ranks
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_square(read_data, count, layout):
    check_square(read_data(square(*layout)), count)


@pytest.mark.ranks
@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", " \r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n$Comments\n$Nodes\n$EndComments\n" + text.rstrip(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: unicodedata.normalize("NFD", text),
    ],
    ids=["crlf", "cr", "comments", "bom", "utf16", "cp1252", "nfd"],
)
def test_text_may_be_saved_in_any_way(read_data, count, version, save):
    check_square(read_data(save(square(version).decode())), count)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_truncation_is_noticed(layout):
    data = square(*layout).rstrip()
    for length in range(len(data)):
        with pytest.raises(InputError, match="truncated"):
            parse_msh(data[:length])


@pytest.mark.ranks
def test_intervals_have_points_as_facets(read_data, count):
    tagged = read_data(text_mesh([(0, 0, 0), (1, 0, 0), (3, 0, 0)], (15, 4, 3), (1, 0, 1, 2), (1, 0, 2, 3)))
    assert (describe_mesh(tagged.mesh), tagged.mesh.geometry.dim) == ("2 intervals", 1)
    assert count(tagged.mesh, 0, tagged.facets(4)) == 1
    assert (compute_midpoints(tagged.mesh, 0, tagged.facets(4))[:, 0] == 3).all()


@pytest.mark.ranks
def test_a_repeated_cell_is_one_cell_in_both_groups(read_data, count):
    tagged = read_data(text_mesh(np.eye(3), (2, 5, 1, 2, 3), (2, 6, 1, 2, 3)))
    assert (describe_mesh(tagged.mesh), tagged.mesh.geometry.dim) == ("1 triangle", 3)
    assert [count(tagged.mesh, 2, tagged.cells(*tags)) for tags in ([5], [6], [5, 6])] == [1, 1, 1]


@pytest.mark.ranks
def test_second_order_nodes_land_on_their_edges(read_data):
    corners = np.vstack([np.zeros(3), np.diag([1.0, 2, 3])])
    gmsh_edges = [(0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3)]
    points = np.vstack([corners, corners[gmsh_edges].mean(axis=1)])
    mesh = read_data(text_mesh(points, (11, 0, *range(1, 11)))).mesh
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    assert element.degree == 2
    for nodes in mesh.geometry.dofmaps[0]:
        np.testing.assert_allclose(mesh.geometry.x[nodes], element.points * [1, 2, 3])


FAN = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (2, 0, 0), (0, -1, 0), (3, 1, 0), (3, 2, 0)]
BAD = {
    "the file is empty": b"",
    "not a Gmsh or XDMF mesh": b"Point(1) = {0, 0, 0};",
    "compressed": b"\x1f\x8b\x08",
    r"truncated: \$Elements has no": square()[:-20],
    "version 4 is not supported": square().replace(b"2.2", b"4"),
    "declares 1,000,000,000 nodes but": square().replace(b"$Nodes\n5", b"$Nodes\n1000000000"),
    "declares 1,000,000,000,000 elements": square("4.1").replace(b"2 1 2 2", b"2 1 2 1000000000000"),
    "declares 2,000,000,000 elements": square("2.2", "<").replace(b"$Elements\n4", b"$Elements\n2000000000"),
    "more than it declares": square().replace(b"$Elements\n4", b"$Elements\n3"),
    "less than it declares": square().replace(b"$Elements\n4", b"$Elements\n5"),
    "'1,5' where a number": square().replace(b"20 1 0 0", b"20 1,5 0 0"),
    "not finite": square().replace(b"20 1 0 0", b"20 nan 0 0"),
    "node 10 twice": square().replace(b"99 5", b"10 5"),
    "uses node 21": square().replace(b"10 20 30", b"10 21 30"),
    "no cells": text_mesh(FAN, (15, 0, 1)),
    "mixed cells.*1 triangle and 1 quadrilateral": text_mesh(FAN, (2, 0, 2, 5, 3), (3, 0, 1, 2, 3, 4)),
    "prisms are not supported": text_mesh(FAN, (6, 0, *range(1, 7))),
    "8 nodes are not supported": text_mesh(FAN, (16, 0, *range(1, 9))),
    r"near \(1, 0\) is degenerate": text_mesh(FAN, (2, 0, 1, 2, 5)),
    "3 cells share the facet": text_mesh(FAN, (2, 0, 1, 2, 3), (2, 0, 1, 2, 4), (2, 0, 1, 2, 6)),
}


@pytest.mark.ranks
@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_gets_a_message_and_prints_nothing(read_data, capfd, message):
    with pytest.raises(InputError, match=f"cannot read the mesh .*mesh.dat: .*{message}"):
        read_data(BAD[message])
    assert capfd.readouterr() == ("", "")


@pytest.mark.ranks
def test_bad_paths(shared_path, monkeypatch):
    with pytest.raises(InputError, match="No such file"):
        read_mesh(shared_path / "absent.msh")
    with pytest.raises(InputError, match="it is a folder"):
        read_mesh(shared_path)
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "large.msh").write_bytes(square())
    monkeypatch.setattr("pdeopt_fletcher.mesh.formats.free_memory", lambda: 1200)
    with pytest.raises(InputError, match="the limit for the available memory is 100"):
        read_mesh(shared_path / "large.msh")


@pytest.mark.ranks
def test_a_named_group_without_entities_is_empty(read_data):
    with pytest.raises(InputError, match=r"'unused' is empty.*are 'entrée' \(1\), 'left side' \(2\)$"):
        read_data(square()).ds("unused")
