import re

import meshio
import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI

from pdeopt_fletcher import InputError, read_mesh
from pdeopt_fletcher.mesh import describe_mesh

pytestmark = pytest.mark.ranks

# Three unit squares in a row, whose numbers have gaps and no order.
NODES = "*Node\n80, 3, 1\n1, 0, 0\n2, 0, 1\n30, 1, 0\n*Node, nset=rest\n4, 1, 1,\n5, 2, , 0\n6, 2., 1.D0\n7, 3\n"
QUADS = ["30, 1, 30, 4, 2\n", "10, 30, 5, 6, 4\n", "20, 5, 7, 80, 6\n"]
ROW = NODES + "*Element, type=CPS4\n" + "".join(QUADS)
LEFT, MIDDLE, RIGHT = [0.5, 0.5], [1.5, 0.5], [2.5, 0.5]
SQUARE = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=CPS4R, elset=body\n1, 1, 2, 3, 4\n"


def part(name, body=SQUARE):
    return f"*Part, name={name}\n{body}*End Part\n"


def assembly(*moves, sets=""):
    instances = [f"*Instance, name=I-{k}, part=a\n{move}\n*End Instance\n" for k, move in enumerate(moves, start=1)]
    return part("A") + f"*Assembly, name=All\n{''.join(instances)}{sets}*End Assembly\n"


@pytest.fixture
def read(read_files):
    return lambda text: read_files({"mesh.inp": text})


@pytest.mark.parametrize(
    "save",
    [
        str,
        str.upper,
        str.lower,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace("\n", "\n** *Ngen\n\n"),
        lambda text: text.replace(", elset", ",\n elset").replace("30, 5,", "30, 5,\n"),
    ],
    ids=["plain", "upper", "lower", "crlf", "cr", "comments", "continued"],
)
def test_sets_stay_with_their_blocks(read, middles, save):
    names = ["", ", elset=heater", ", elset=sink"]
    tagged = read(save(NODES + "".join(map("*Element, type=CPS4{}\n{}".format, names, QUADS))))
    assert middles(tagged) == [LEFT, MIDDLE, RIGHT]
    assert [middles(tagged, tag) for tag in ("heater", "sink", 1, 2)] == [[MIDDLE], [RIGHT]] * 2


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ("*Elset, elset=s, generate\n10, 2000000000, 20\n", [LEFT, MIDDLE]),
        ("*Elset, elset=s, gen\n10, 12\n19, 20, 1\n", [MIDDLE, RIGHT]),
        ("*Elset, elset=s\n30,\n*Elset, elset=S\n20\n", [LEFT, RIGHT]),
        ('*Elset, elset=a\n10\n*Elset, elset="b, c"\n20\n*Elset, elset=s\nA, "b, c"\n', [MIDDLE, RIGHT]),
        ("*Elset, elset=a\n10\n*Elset, elset=s\n30, a\n*Elset, elset=a\n20\n", [LEFT, MIDDLE]),
        ("*Element, type=MASS, elset=m\n5, 1\n*Elset, elset=s\nm, 10, 5\n", [MIDDLE]),
    ],
)
def test_element_sets(read, middles, sets, expected):
    assert middles(read(ROW + sets), "s") == expected


def test_sets_of_elset_are_numbered_first(read):
    tagged = read(SQUARE + "*Element, type=T2D2, elset=side\n2, 1, 2\n*Elset, elset=Late\n1\n")
    assert repr(tagged) == "<TaggedMesh of 1 quadrilateral, cell tags ['Late', 'body'], facet tags ['side']>"
    assert (tagged.cell_tags.values == 1).all() and (tagged.facet_tags.values == 3).all()


def test_instances_are_moved_then_turned_and_joined(read, middles, boundary):
    sets = "*Elset, elset=end, instance=i-3\n1\n*Elset, elset=two\nI-1.body, I-2.1\n*Node\n1, 9, 9, 9\n"
    unused = part("B", SQUARE.replace(", 1, 0\n", ", 7, 0\n"))
    tagged = read(unused + assembly("", "1., 0., 0.", "2, 0, 0\n2, 0, 0, 2, 0, 5, -90", sets=sets))
    turned = [2.5, -0.5]
    assert middles(tagged) == middles(tagged, "body") == [LEFT, MIDDLE, turned]
    assert [middles(tagged, tag) for tag in ("end", "two", "I-2.body")] == [[turned], [LEFT, MIDDLE], [MIDDLE]]
    assert boundary(tagged) == 10


def test_a_set_of_the_assembly_hides_those_of_parts(read, middles):
    tagged = read(assembly("", "2, 0", sets="*Elset, elset=body, instance=I-2, generate\n1, 1, 1\n"))
    assert [middles(tagged, tag) for tag in ("body", "I-1.body")] == [[RIGHT], [LEFT]]


def test_a_lone_instance_with_a_mesh_of_its_own(read, middles):
    instance = f"*Instance, name=I, part=A\n1, 0, 0\n{SQUARE}*End Instance\n*Elset, elset=s\n1\n"
    tagged = read(part("A", "") + f"*Assembly\n{instance}*End Assembly\n")
    assert [middles(tagged, tag) for tag in ("body", "I.body", "s")] == [[MIDDLE]] * 3


def test_parts_with_no_assembly_are_all_read(read, middles):
    shifted = SQUARE.replace("1, 0, 0", "1, 2, 0").replace("4, 0, 1", "4, 2, 1")
    assert middles(read(part("A") + part("B", shifted))) == [LEFT, MIDDLE]


def test_included_files(read_files, middles):
    files = {
        "mesh.inp": "*INCLUDE, INPUT=sub/nodes.inp\n*Element, input=two.txt, type=CPS4\n*Include,input=sub\\last.inp",
        "sub/nodes.inp": NODES.replace("\n", "\r\n").encode("utf-8-sig"),
        "two.txt": QUADS[0] + QUADS[1],
        "sub/last.inp": QUADS[2] + '*include, input="my sets.inp"\n',
        "sub/my sets.inp": "*Elset, elset=s\n20",
    }
    tagged = read_files(files)
    assert (middles(tagged), middles(tagged, "s")) == ([LEFT, MIDDLE, RIGHT], [RIGHT])


@pytest.mark.parametrize(
    ("kind", "rows"),
    [
        *((kind, "1, 1, 2, 3\n2, 3, 4, 5") for kind in ("B22", "B32", "T2D3", "T3D3H", "DC1D3")),
        ("B32", "1, 1, 2, 3, 6\n2, 3, 4, 5, 6"),
        ("T3D3", "1, 1, 3, 2\n2, 3, 5, 4"),
    ],
)
def test_three_node_lines(read, kind, rows):
    nodes = "".join(f"{k + 1}, {k / 2}, 0, 0\n" for k in range(5))
    mesh = read(f"*Node\n{nodes}6, 0, 1, 0\n*Element, type={kind}\n{rows}\n").mesh
    cells = mesh.geometry.x[mesh.geometry.dofmaps[0], 0].tolist()
    assert describe_mesh(mesh) == "2 intervals"
    assert all(cell in ([0, 1, 0.5], [1, 2, 1.5]) for cell in cells)


def test_three_node_lines_of_meshio(shared_path, middles):
    points = [[0.0, 0], [2, 0], [1, 0]]
    path = shared_path / "line.inp"
    if MPI.COMM_WORLD.rank == 0:
        meshio.Mesh(points, [("line3", [[0, 1, 2]])]).write(path)
    tagged = read_mesh(path)
    assert (middles(tagged), tagged.mesh.geometry.cmaps[0].degree) == ([[1]], 2)


@pytest.mark.parametrize(
    ("kind", "corners", "between"),
    [
        ("CPS6", [(0, 0), (1, 0), (0, 1)], ["01", "12", "20"]),
        ("STRI65", [(0, 0), (1, 0), (0, 1)], ["01", "12", "20"]),
        ("S9R5", [(0, 0), (1, 0), (1, 1), (0, 1)], ["01", "12", "23", "30", "02"]),
        ("C3D10HS", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], ["01", "12", "20", "03", "13", "23"]),
    ],
)
def test_second_order_cells_and_their_facets(read, count, kind, corners, between):
    points = [*corners, *(np.mean([corners[int(k)] for k in pair], axis=0) for pair in between)]
    nodes = "".join(f"{k}, {', '.join(map(str, x))}\n" for k, x in enumerate(points, start=1))
    cell = f"*Element, type={kind}\n1, {', '.join(str(k + 1) for k in range(len(points)))}\n"
    dim = len(corners[0])
    side = f"T2D3\n2, 1, {len(corners) + 1}, 2" if dim == 2 else "STRI65\n2, 1, 2, 3, 5, 6, 7"
    tagged = read(f"*Node\n{nodes}{cell}*Element, elset=side, type={side}\n")
    mesh = tagged.mesh
    for nodes in mesh.geometry.dofmaps[0]:
        reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
        np.testing.assert_allclose(mesh.geometry.x[nodes, :dim], reference)
    assert count(mesh, dim - 1, tagged.facets("side")) == 1
    assert (compute_midpoints(mesh, dim - 1, tagged.facets("side"))[:, dim - 1] == 0).all()


def test_27_node_hexahedra(read):
    corners = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    # The edges, the centre and the faces, each by two opposite corners.
    between = "01 12 23 30 45 56 67 74 04 15 26 37 06 02 46 05 16 27 34"
    points = [*corners, *((corners[int(a)] + corners[int(b)]) / 2 for a, b in between.split())]
    nodes = "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(points, start=1))
    mesh = read(f"*Node\n{nodes}*Element, type=C3D27\n1, {str(list(range(1, 28)))[1:-1]}\n").mesh
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    assert describe_mesh(mesh) == "1 hexahedron"
    for x in mesh.geometry.x[mesh.geometry.dofmaps[0]]:
        np.testing.assert_allclose(x, reference)


BAD = {
    **{f"*{word} is not": f"{ROW}*{word.title()}\n1, 2\n" for word in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN")},
    "*SYSTEM is not": "*System\n1, 0, 0\n" + ROW,
    "SYSTEM=C is not": ROW.replace("*Node\n", "*Node, system=c\n"),
    "type U1 are not": ROW.replace("CPS4", "U1"),
    "8 nodes are not": NODES + "*Element, type=S8R\n1, 1, 30, 4, 2, 5, 6, 7, 80\n",
    "does not have 4 nodes": NODES + "*Element, type=CPS4\n" + "1, 1, 30, 4\n" * 5,
    "uses node 81": ROW.replace("7, 80", "7, 81"),
    "node 1 twice": ROW + "*Node\n1, 5, 5\n",
    "'<width>' where a number": ROW.replace("7, 3", "7, <width>"),
    "element 10, which is defined twice": ROW.replace("20, 5", "10, 5") + "*Elset, elset=s\n10\n",
    "names 'other'": ROW + "*Elset, elset=s\nother\n",
    "absent.inp: No such file": ROW + "*Include, input=absent.inp\n",
    "includes itself": ROW + "*Include, input=mesh.inp\n",
    "*PART has no *END PART": "*Part, name=A\n" + ROW,
    "of the part 'b'": assembly("").replace("part=a", "part=b"),
    "of the instance 'J'": assembly("", sets="*Elset, elset=s, instance=J\n1\n"),
    "needs INSTANCE=": assembly("", "1, 0", sets="*Elset, elset=s\n1\n"),
    "from another analysis": assembly("").replace("part=a", "instance=old, library=job"),
    "one of 7 to turn it": assembly("0, 0, 0, 0, 0, 1, 90"),
    "axis of length zero": assembly("0, 0, 0\n0, 0, 0, 0, 0, 0, 90"),
    "I-1 and the instance I-2 overlap": assembly("", ""),
    "their nodes do not match": assembly("", "1, 0.8"),
    "touch or overlap": assembly("", "0.5, 0.5"),
}


@pytest.mark.parametrize("message", BAD)
def test_what_cannot_be_read_is_named(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(BAD[message])
