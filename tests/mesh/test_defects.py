"""The checks that a mesh of any format goes through."""

import re

import numpy as np
import pytest

from pdeopt_fletcher import InputError
from pdeopt_fletcher.mesh import describe_mesh

pytestmark = pytest.mark.ranks

LINE, TRIANGLE, QUAD, TETRAHEDRON, HEXAHEDRON, LINE3, TRIANGLE6, TRIANGLE10 = 1, 2, 3, 4, 5, 8, 9, 21
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The mid-sides of its triangles 0 1 2 and 0 2 3.
CURVED = [*SQUARE, (0.5, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 0.5)]
TOWER = [(x, y, z) for z in range(3) for x, y in SQUARE]


def msh(points, code, *cells, tagged_lines=()):
    nodes = [" ".join(map(str, (k, *x, 0, 0)[:4])) for k, x in enumerate(points)]
    rows = [(code, 0, *cell) for cell in cells] + [(LINE, 1, 7, *line) for line in tagged_lines]
    elements = [" ".join(map(str, (1, *row))) for row in rows]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *elements, "$EndElements"]))


BAD = [
    ("has one node twice", msh(CURVED, TRIANGLE6, (0, 1, 2, 4, 5, 5))),
    ("is a vertex of one cell and a mid-side", msh([(k,) for k in range(5)], LINE3, (0, 1, 2), (2, 3, 4))),
    ("is degenerate", msh([(0.1, 0.7), (0.2, 0.8), (0.3, 0.9)], TRIANGLE, (0, 1, 2))),
    ("is degenerate", msh([(k, 2 * k) for k in range(4)], QUAD, (0, 1, 2, 3))),
    ("is degenerate", msh([(x + z / 4, y + z / 4, 1) for x, y, z in TOWER], HEXAHEDRON, range(8))),
    ("is tangled", msh(SQUARE, QUAD, (0, 1, 3, 2))),
    ("is tangled", msh([(0, 0), (1, 0), (0.2, 0.2), (0, 1)], QUAD, (0, 1, 2, 3))),
    ("is tangled", msh(CURVED, TRIANGLE6, (0, 1, 2, 5, 6, 4))),
    ("is tangled", msh([(0,), (1,), (2,)], LINE3, (0, 1, 2))),
    ("is tangled", msh(TOWER, HEXAHEDRON, (0, 1, 3, 2, 4, 5, 7, 6))),
    ("cells at the facet near (2) overlap", msh([(0,), (2,), (1,)], LINE, (0, 1), (1, 2))),
    ("cells at the facet near (0.5, 0) overlap", msh(SQUARE, TRIANGLE, (0, 1, 2), (1, 0, 3))),
    ("overlap", msh(TOWER, TETRAHEDRON, (0, 1, 2, 4), (0, 2, 1, 5))),
    ("overlap", msh(TOWER, HEXAHEDRON, range(8), (0, 1, 2, 3, 8, 9, 10, 11))),
    ("different mid-side nodes", msh([*CURVED, (0.45, 0.55)], TRIANGLE6, (0, 1, 2, 4, 5, 6), (0, 2, 3, 9, 7, 8))),
    (
        "overlap at the vertex near (0.5, 0.5)",
        msh(CURVED, TRIANGLE, *((k, (k + 1) % 4, 6) for k in range(4)), (4, 5, 6)),
    ),
    ("on two edges", msh(CURVED, TRIANGLE6, (0, 1, 2, 4, 5, 6), (0, 2, 3, 6, 7, 4))),
    ("hanging node near (0.5, 0.5)", msh(CURVED, TRIANGLE, (0, 1, 2), (0, 6, 3), (6, 2, 3))),
    (
        "tag 7 has an element near (0.5, 0.5)",
        msh(SQUARE, TRIANGLE, (0, 1, 2), (0, 2, 3), tagged_lines=[(0, 1), (1, 3)]),
    ),
]


@pytest.mark.parametrize(("message", "text"), BAD, ids=[message for message, _ in BAD])
def test_a_defect_is_named(read_data, message, text):
    with pytest.raises(InputError, match=re.escape(message)):
        read_data(text)


GOOD = {
    "either orientation": ("2 triangles", msh(SQUARE, TRIANGLE, (0, 1, 2), (0, 3, 2))),
    "mirrored": ("2 hexahedra", msh(TOWER, HEXAHEDRON, range(8), (9, 10, 11, 8, 5, 6, 7, 4))),
    "a shared corner": ("2 triangles", msh(CURVED, TRIANGLE, (0, 1, 6), (2, 3, 6))),
    "thin": ("1 triangle", msh([(0, 0), (1, 0), (0.5, 1e-10)], TRIANGLE, (0, 1, 2))),
    "far away": ("2 triangles", msh(np.add(SQUARE, 1e9), TRIANGLE, (0, 1, 2), (0, 2, 3))),
    "a straight angle": ("1 quadrilateral", msh(CURVED, QUAD, (0, 1, 6, 3))),
    "slightly concave": ("1 quadrilateral", msh([(0, 0), (1, 0), (0.45, 0.45), (0, 1)], QUAD, (0, 1, 2, 3))),
    "a quarter point": ("1 interval", msh([(0,), (1,), (0.25,)], LINE3, (0, 1, 2))),
    "a creased surface": ("2 triangles", msh([*SQUARE[:3], (1, 1, 0.1)], TRIANGLE, (0, 1, 2), (0, 1, 3))),
    "a tag that goes on outside": ("1 triangle", msh(SQUARE, TRIANGLE, (0, 1, 2), tagged_lines=[(0, 1), (2, 3)])),
}


@pytest.mark.parametrize("name", GOOD)
def test_odd_meshes_that_are_valid(read_data, name):
    words, text = GOOD[name]
    assert describe_mesh(read_data(text).mesh) == words


@pytest.mark.parametrize(("code", "steps"), [(TRIANGLE6, [1 / 2]), (TRIANGLE10, [1 / 3, 2 / 3])])
def test_mid_side_nodes_at_one_place_become_one(read_data, code, steps):
    points, cells = [*SQUARE], [[0, 1, 2], [0, 2, 3]]
    for cell in cells:
        x = np.array(SQUARE)[cell]
        own = [(1 - t) * x[k] + t * x[k - 2] for k in range(3) for t in steps] + [x.mean(axis=0)] * (len(steps) - 1)
        cell += range(len(points), len(points) + len(own))
        points += own
    mesh = read_data(msh(points, code, *cells)).mesh
    assert mesh.geometry.index_map().size_global == (len(steps) + 2) ** 2
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    for x in mesh.geometry.x[mesh.geometry.dofmaps[0]]:
        np.testing.assert_allclose(x, x[0] + reference @ (x[1:3] - x[0]), atol=1e-14)
