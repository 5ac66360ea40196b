import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import compute_midpoints, locate_entities, meshtags
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh import box_mesh, describe_mesh, read_mesh

pytestmark = pytest.mark.ranks

# Two triangles and a side in one mixed topology, with their tags in one attribute.
MIXED = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem Dimensions="12">2 2 0 3 4 0 1 2 4 0 2 3</DataItem></Topology>
<Attribute Name="région" Center="Cell"><DataItem Dimensions="3">5 -1 0</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def write_box(path, dim, cell_type=None, encoding=XDMFFile.Encoding.HDF5):
    """Write a box whose half x < 1/2 has the tag 3, and whose side x = 0 has the tag 4."""
    mesh = box_mesh(2, [0] * dim, [1] * dim, cell_type=cell_type, comm=MPI.COMM_SELF)
    mesh.topology.create_connectivity(dim - 1, dim)
    with XDMFFile(mesh.comm, path, "w", encoding=encoding) as file:
        file.write_mesh(mesh)
        for entity_dim, tag, end in ((dim, 3, 0.6), (dim - 1, 4, 0.1)):
            entities = locate_entities(mesh, entity_dim, lambda x, end=end: x[0] < end)
            tags = meshtags(mesh, entity_dim, entities, tag)
            tags.name = f"tags{entity_dim}"
            file.write_meshtags(tags, mesh.geometry)


@pytest.mark.parametrize("encoding", [XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII], ids=["hdf5", "xml"])
@pytest.mark.parametrize(
    ("dim", "cell_type", "words", "cells", "facets"),
    [
        (1, None, "2 intervals", 1, 1),
        (2, "quadrilateral", "4 quadrilaterals", 2, 2),
        (3, None, "48 tetrahedra", 24, 8),
        (3, "hexahedron", "8 hexahedra", 4, 4),
    ],
)
def test_what_dolfinx_writes(shared_path, count, encoding, dim, cell_type, words, cells, facets):
    if MPI.COMM_WORLD.rank == 0:
        write_box(shared_path / "box.xdmf", dim, cell_type, encoding)
    tagged = read_mesh(shared_path / "box.xdmf")
    mesh = tagged.mesh
    assert (describe_mesh(mesh), mesh.geometry.dim) == (words, dim)
    assert (count(mesh, dim, tagged.cells(3)), count(mesh, dim - 1, tagged.facets(4))) == (cells, facets)
    assert (compute_midpoints(mesh, dim, tagged.cells(3))[:, 0] < 0.5).all()
    np.testing.assert_allclose(compute_midpoints(mesh, dim - 1, tagged.facets(4))[:, 0], 0, atol=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_mixed_topology(read_data, count, encoding):
    tagged = read_data(MIXED.encode(encoding))
    assert describe_mesh(tagged.mesh) == "2 triangles"
    assert count(tagged.mesh, 1, tagged.facets(5)) == 1
    assert [count(tagged.mesh, 2, tagged.cells(tag)) for tag in (-1, 0)] == [1, 1]
    np.testing.assert_array_equal(tagged.cell_tags.find(-1), tagged.cells(-1))


def test_two_sets_of_tags_are_told_apart(read_data, count):
    second = '<Attribute Name="part" Center="Cell"><DataItem Dimensions="3">0 0 0</DataItem></Attribute>'
    tagged = read_data(MIXED.replace("</Grid>", second + "</Grid>"))
    assert [count(tagged.mesh, 2, tagged.cells(tag)) for tag in ("part:0", "région:0")] == [2, 1]
    with pytest.raises(InputError, match=r"ambiguous: use 'part:0'.* or 'région:0'"):
        tagged.dx(0)


BAD = {
    "XML is truncated": MIXED[:200],
    "declares 2,000,000,000,000 numbers: the limit": MIXED.replace('"4 2"', '"1000000000000 2"'),
    "declares 10 numbers but holds 8": MIXED.replace('"4 2"', '"5 2"'),
    "not among the 4": MIXED.replace("0 2 3<", "0 2 4<"),
    "holds 0 meshes": "<Xdmf><Domain/></Xdmf>",
    "root <VTKFile>": "<VTKFile/>",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_xml(read_data, message):
    with pytest.raises(InputError, match=message):
        read_data(BAD[message])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "box.h5 is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-10]), "box.h5 is truncated"),
    ],
    ids=["missing", "truncated"],
)
def test_bad_hdf5_prints_nothing(shared_path, capfd, damage, message):
    if MPI.COMM_WORLD.rank == 0:
        write_box(shared_path / "box.xdmf", 2)
        damage(shared_path / "box.h5")
    with pytest.raises(InputError, match=message):
        read_mesh(shared_path / "box.xdmf")
    assert capfd.readouterr() == ("", "")
