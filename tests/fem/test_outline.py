import io

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_mesh, locate_entities, locate_entities_boundary
from mpi4py import MPI

from pdeopt_fletcher import box_mesh
from pdeopt_fletcher.core.panel import Panel
from pdeopt_fletcher.fem.output import outline
from pdeopt_fletcher.fem.output.outline import shape_panel
from pdeopt_fletcher.run.storage.picture import draw

pytestmark = pytest.mark.ranks

ROOT_RANK = MPI.COMM_WORLD.rank == 0


def stretched(mesh):
    """The panel of a mesh whose whole boundary moves, as it doubles along x."""
    boundary = locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: np.isfinite(x[0]))
    panel = shape_panel(mesh, mesh.geometry.x, mesh.geometry.x * [2, 1, 1], boundary)
    assert (panel is not None) == ROOT_RANK
    return panel


def length(line):
    return np.linalg.norm(np.diff(line, axis=0), axis=1).sum()


def area(triangles):
    return np.linalg.norm(np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1)), axis=1).sum() / 2


def test_a_boundary_in_microns_is_one_closed_line():
    if panel := stretched(box_mesh(3, [0, 0], [1e-6, 1e-6])):
        assert [length(line) for line in panel.first + panel.last] == pytest.approx([4e-6, 6e-6], rel=1e-12)
        assert len(panel.edges) == 33
        np.testing.assert_allclose(panel.frame, [(-0.3e-6, 2.3e-6), (-0.3e-6, 1.3e-6)])


def test_an_interface_is_drawn_once_with_the_mesh_near_it():
    mesh = box_mesh(8, [0, 0], [8, 8], cell_type="quadrilateral")
    interface = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 4) & (abs(x[1] - 4) < 1.1))
    panel = shape_panel(mesh, mesh.geometry.x, mesh.geometry.x, interface)
    if ROOT_RANK:
        assert [sorted(line.tolist()) for line in panel.last] == [[[4, 3], [4, 4], [4, 5]]]
        assert len(panel.edges) == 10


def test_a_curved_edge_passes_through_its_nodes():
    points, keep = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]]), slice(None if ROOT_RANK else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    if panel := stretched(create_mesh(MPI.COMM_WORLD, np.arange(6)[None][keep], domain, points[keep])):
        assert np.linalg.norm(panel.last[0] - [1.4, 0.7], axis=1).min() < 1e-14


def test_a_dense_mesh_is_left_out(monkeypatch):
    monkeypatch.setattr(outline, "_MOST_EDGES", 32)
    if panel := stretched(box_mesh(3, [0, 0], [1, 1])):
        assert (len(panel.edges), len(panel.last)) == (0, 1)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_solid_shows_all_of_its_surface(cell):
    if panel := stretched(box_mesh(2, [0] * 3, [1] * 3, cell_type=cell)):
        assert area(panel.last) == pytest.approx(10)
        assert np.ptp(panel.first, axis=(0, 1)) == pytest.approx([1, 1, 1])


def test_a_fine_surface_is_coarsened(monkeypatch):
    monkeypatch.setattr(outline, "_MOST_TRIANGLES", 800)
    monkeypatch.setattr(outline, "_MOST_WIRED", 200)
    if panel := stretched(box_mesh(12, [0] * 3, [1] * 3, cell_type="hexahedron")):
        assert len(panel.last) <= 800 and 0 < len(panel.first) <= 200
        assert area(panel.last) == pytest.approx(10, rel=0.2)


def test_there_is_no_panel_if_nothing_moves():
    mesh = box_mesh(2, [0, 0], [1, 1])
    assert shape_panel(mesh, mesh.geometry.x, mesh.geometry.x, np.empty(0, dtype=np.int32)) is None


def test_shapes_are_drawn_among_fields():
    shapes = [stretched(box_mesh(2, [0] * dim, [1e-6] * dim)) for dim in (2, 3)]
    if ROOT_RANK:
        figure = draw([*shapes, Panel("u", [np.arange(2)], np.arange(2))], [], "")
        figure.savefig(io.BytesIO(), dpi=20)
        assert [axes.get_title() for axes in figure.axes] == ["shape", "shape", "u", "convergence"]
        for axes in figure.axes[:2]:
            assert [text.get_text() for text in axes.get_legend().get_texts()] == ["first", "last"]
            assert 2e-6 < np.ptp(axes.get_xlim()) < 3e-6
