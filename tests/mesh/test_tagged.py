import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import bundled_mesh, describe_mesh, read_mesh

pytestmark = pytest.mark.ranks

# The obstacle is a regular polygon of 24 sides.
FLUID = 2.2 * 0.41 - 12 * 0.05**2 * np.sin(np.pi / 12)
OBSTACLE = 48 * 0.05 * np.sin(np.pi / 24)
WAKE = 0.6 * 0.2


@pytest.fixture(scope="module")
def channel():
    return read_mesh(bundled_mesh("channel"))


def integrate(tagged, form):
    return tagged.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def test_measures_combine_and_count_overlaps_once(channel):
    one = fem.Constant(channel.mesh, 1.0)
    terms = [
        (ufl.dx, FLUID),
        (channel.dx(), FLUID),
        (channel.dx("wake"), WAKE),
        (channel.dx("fluid"), FLUID),
        (channel.dx("wake", "fluid", 2), FLUID),
        (ufl.ds, 5.22 + OBSTACLE),
        (channel.ds(), 5.22 + OBSTACLE),
        (channel.ds("inlet", "walls", 1), 4.81),
        (channel.ds("obstacle"), OBSTACLE),
    ]
    form = sum((index + 1) * one * measure for index, (measure, _) in enumerate(terms))
    expected = sum((index + 1) * size for index, (_, size) in enumerate(terms))
    assert integrate(channel, form) == pytest.approx(expected, rel=1e-9)


def test_a_tagged_interface_is_integrated_with_dS(read_data):
    # Two rectangles. Their common side is in groups 7 and 8, and a side on the boundary in 8.
    tagged = read_data(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 3 0\n5 1 3 0\n6 2 3 0\n$EndNodes\n"
        "$Elements\n5\n1 1 1 7 2 5\n2 1 1 8 2 5\n3 1 1 8 1 2\n4 3 0 1 2 5 4\n5 3 0 2 3 6 5\n$EndElements\n"
    )
    form = 1 * tagged.dS(7, 8) + 10 * tagged.dS() + 100 * tagged.ds(8)
    assert integrate(tagged, form) == pytest.approx(133)
    with pytest.raises(InputError, match="7 has no facet on the boundary: use dS"):
        tagged.ds(8, 7)


def test_entities_locate_degrees_of_freedom(channel):
    space = fem.functionspace(channel.mesh, ("Lagrange", 1))
    x, y, _ = space.tabulate_dof_coordinates().T
    inlet = fem.locate_dofs_topological(space, 1, channel.facets("inlet"))
    np.testing.assert_array_equal(np.sort(inlet), np.flatnonzero(abs(x) < 1e-9))
    wake = fem.locate_dofs_topological(space, 2, channel.cells("wake"))
    inside = (abs(x - 0.7) < 0.3001) & (abs(y - 0.2) < 0.1001)
    np.testing.assert_array_equal(np.sort(wake), np.flatnonzero(inside))


def test_no_tag_selects_all_cells_or_the_boundary(channel, count):
    np.testing.assert_array_equal(channel.cells(), channel.cells("fluid"))
    assert count(channel.mesh, 1, channel.facets()) == count(channel.mesh, 1, channel.facets(1, 2, 3, 4))


def test_mesh_tags_carry_the_numbers_of_the_file(channel):
    np.testing.assert_array_equal(channel.facet_tags.find(2), channel.facets("outlet"))
    np.testing.assert_array_equal(channel.cell_tags.find(1), channel.cells())


@pytest.mark.parametrize(
    ("method", "tag", "message"),
    [
        ("ds", "inlett", r"no facet tag 'inlett'.*'inlet' \(1\), 'outlet' \(2\), 'walls' \(3\)"),
        ("facets", "", "no facet tag ''.*'inlet'"),
        ("cells", 3, r"no cell tag 3: the cell tags are 'fluid' \(1\), 'wake' \(2\)"),
        ("dx", "inlet", "'inlet' tags facets, not cells.*'fluid'"),
        ("dS", "inlet", "use ds"),
        ("dx", 1.0, "a name or an integer"),
    ],
)
def test_a_wrong_tag_lists_the_right_ones(channel, method, tag, message):
    with pytest.raises(InputError, match=message):
        getattr(channel, method)(tag)


@pytest.mark.parametrize(
    ("name", "tag", "distance", "others"),
    [
        ("l_shape", "reentrant", lambda x: np.hypot(x[0] * x[1], np.maximum(-x[0], x[1])), ["outer"]),
        ("bracket.msh", "base", lambda x: x[2], ["hole", "surface"]),
    ],
)
def test_bundled_boundaries(count, name, tag, distance, others):
    tagged = read_mesh(bundled_mesh(name))
    mesh, dim = tagged.mesh, tagged.mesh.topology.dim - 1
    assert describe_mesh(mesh) == {1: "566 triangles", 2: "2342 tetrahedra"}[dim]
    np.testing.assert_allclose(distance(compute_midpoints(mesh, dim, tagged.facets(tag)).T), 0, atol=1e-12)
    parts = [count(mesh, dim, tagged.facets(part)) for part in (tag, *others)]
    assert sum(parts) == count(mesh, dim, tagged.facets())


def test_the_bundled_obstacle_is_a_fine_polygon_in_a_channel(count):
    tagged = read_mesh(bundled_mesh("obstacle"))
    ends = {"inlet": (0, 3), "outlet": (0, 6), "walls": (1, 2)}
    for tag, (axis, distance) in ends.items():
        np.testing.assert_allclose(abs(compute_midpoints(tagged.mesh, 1, tagged.facets(tag))[:, axis]), distance)
    assert count(tagged.mesh, 1, tagged.facets(*ends, "obstacle")) == count(tagged.mesh, 1, tagged.facets())
    assert count(tagged.mesh, 1, tagged.facets("obstacle")) == 288
    assert integrate(tagged, 1 * tagged.dx("fluid")) == pytest.approx(36 - 36 * np.sin(np.pi / 144), rel=1e-12)


def test_an_unknown_bundled_mesh_lists_the_others():
    with pytest.raises(InputError, match="bracket, channel, l_shape, obstacle"):
        bundled_mesh("square")


def test_one_rank_alone_can_show_the_mesh(channel):
    if channel.mesh.comm.rank == 0:
        assert repr(channel) == (
            "<TaggedMesh of 1502 triangles, cell tags ['fluid', 'wake'], "
            "facet tags ['inlet', 'outlet', 'walls', 'obstacle']>"
        )
