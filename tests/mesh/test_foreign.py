"""Compressed files, the formats of meshio, and tags in a second file."""

import bz2
import gzip
import lzma

import meshio
import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from support import ROOT, WORLD

from pdeopt_fletcher import InputError, read_mesh
from pdeopt_fletcher.mesh import describe_mesh, formats

POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
TETRAHEDRA, FACE = [("tetra", np.array([[0, 1, 2, 3], [1, 2, 3, 4]]))], [("triangle", np.array([[0, 1, 2]]))]


def save(path, cells=TETRAHEDRA, points=POINTS, tags=None, **more):
    if WORLD.rank == 0:
        data = {} if tags is None else {"tags": [np.array(block) for block in tags]}
        meshio.Mesh(points, cells, cell_data=data, **more).write(path)
    return path


def middles(tagged, dim, entities):
    return np.unique(np.concatenate(WORLD.allgather(compute_midpoints(tagged.mesh, dim, entities))).round(6), axis=0)


@pytest.mark.parametrize("suffix", ["vtk", "e", "xml", "bdf"])
def test_formats_of_meshio(tmp_path, capfd, suffix):
    path = save(tmp_path / f"solid.v2.{suffix}")
    capfd.readouterr()
    tagged = read_mesh(path)
    np.testing.assert_allclose(middles(tagged, 3, tagged.cells()), [[0.25] * 3, [0.5] * 3])
    assert capfd.readouterr() == ("", "")


@pytest.mark.ranks
@pytest.mark.parametrize("suffix", ["vtu", "mesh"])
def test_numbers_become_tags(shared_path, suffix):
    tagged = read_mesh(save(shared_path / f"solid.{suffix}", FACE + TETRAHEDRA, tags=[[7], [1, 2]]))
    np.testing.assert_allclose(middles(tagged, 3, tagged.cells(2)), [[0.5] * 3])
    np.testing.assert_allclose(middles(tagged, 2, tagged.facets(7)), [[0.333333, 0.333333, 0]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_named_sets_become_tags(tmp_path, encoding):
    path = save(tmp_path / "solid.inp", cell_sets={"steel": [np.array([1])]})
    path.write_text(path.read_text().replace("steel", "béton"), encoding=encoding)
    tagged = read_mesh(path)
    np.testing.assert_allclose(middles(tagged, 3, tagged.cells("béton")), [[0.5] * 3])


def test_dolfin_xml_compressed_and_with_its_regions_beside_it(tmp_path):
    packed = tmp_path / "solid.xml.gz"
    packed.write_bytes(gzip.compress(save(tmp_path / "other.xml").read_text().encode("utf-16")))
    for name, dim, count in (("physical", 3, 2), ("facet", 2, 7)):
        entities = "".join(f'<entity index="{k}" value="{k + 5}"/>' for k in range(count))
        text = f'<dolfin><mesh_function type="uint" dim="{dim}" size="{count}">{entities}</mesh_function></dolfin>'
        (tmp_path / f"solid_{name}_region.xml").write_text(text)
    tagged = read_mesh(packed)
    np.testing.assert_allclose(middles(tagged, 3, tagged.cells(6)), [[0.5] * 3])
    with pytest.raises(InputError, match="DOLFIN XML without a mesh"):
        read_mesh(tmp_path / "solid_facet_region.xml")


def test_a_truncated_file_is_refused(tmp_path):
    path = save(tmp_path / "solid.xml")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cannot be read as dolfin-xml: it is truncated"):
        read_mesh(path)


def test_su2_that_ends_between_two_elements_is_refused(tmp_path):
    (tmp_path / "plate.su2").write_text("NDIME= 2\nNPOIN= 4\n0 0\n1 0\n1 1\n0 1\nNELEM= 2\n5 0 1 2\n")
    with pytest.raises(InputError, match="truncated"):
        read_mesh(tmp_path / "plate.su2")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files(read_data, monkeypatch, pack):
    data = pack((ROOT / "meshes/l_shape.msh").read_bytes())
    assert describe_mesh(read_data(data).mesh) == "566 triangles"
    with pytest.raises(InputError, match="compressed, and truncated"):
        read_data(data[:-100])
    monkeypatch.setattr(formats, "free_memory", lambda: 12 * len(data))
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_data(data)


def test_a_version_with_trailing_zeros(read_data):
    nodes = "$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"
    assert describe_mesh(read_data("$MeshFormat\n2.200000 0 8\n$EndMeshFormat\n" + nodes).mesh) == "1 triangle"


@pytest.mark.ranks
@pytest.mark.parametrize("size", [1e-7, 1e4])
@pytest.mark.parametrize("points", ["the same", "renumbered", "none"])
def test_tags_in_other_files(shared_path, points, size):
    solid = save(shared_path / "solid.xdmf", points=size * POINTS, tags=[[1, 1]])
    regions = save(shared_path / "regions.xdmf", [("tetra", TETRAHEDRA[0][1][::-1])], size * POINTS, tags=[[2, 1]])
    own = (size * POINTS[2::-1]).astype(np.float32) if points == "renumbered" else size * POINTS
    faces = save(shared_path / "faces.xdmf", FACE, own, tags=[[7]])
    if points == "none" and WORLD.rank == 0:
        text = faces.read_text()
        faces.write_text(text[: text.index("<Geometry")] + text[text.index("<Topology") :])
    tagged = read_mesh(solid, tags=[regions, str(faces)])
    tagged.mesh.geometry.x[:] /= size
    np.testing.assert_allclose(middles(tagged, 3, tagged.cells(1)), [[0.25] * 3])
    np.testing.assert_allclose(middles(tagged, 2, tagged.facets(7)), [[0.333333, 0.333333, 0]])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cells", "points", "tags", "words"),
    [
        (FACE, POINTS + 0.1, [[7]], "another mesh, as it tags points"),
        ([("triangle", [[0, 1, 2]])], POINTS[[0, 1, 4]], [[7]], "another mesh: it tags triangles"),
        ([("tetra", [[0, 1, 2, 4]])], POINTS, [[7]], "another mesh: it tags tetrahedra"),
        (FACE, POINTS, None, "tags no cells and no facets"),
    ],
)
def test_tags_of_another_mesh_are_refused(shared_path, cells, points, tags, words):
    with pytest.raises(InputError, match=rf"tags\.xdmf.*{words}"):
        read_mesh(save(shared_path / "solid.xdmf"), tags=save(shared_path / "tags.xdmf", cells, points, tags))


def test_swapped_files_are_named(tmp_path):
    with pytest.raises(InputError, match="swapped"):
        read_mesh(save(tmp_path / "tags.xdmf", FACE, tags=[[7]]), tags=save(tmp_path / "solid.xdmf"))
