"""Meshes in several pieces, grids or zones."""

import base64
import lzma
import re
import zlib

import numpy as np
import pytest
from dolfinx.io import VTKFile
from support import WORLD

from pdeopt_fletcher import InputError, box_mesh, read_mesh
from pdeopt_fletcher.mesh import describe_mesh

pytestmark = pytest.mark.ranks

LEFT, MIDDLE, RIGHT = [0.5, 0.5], [1.5, 0.5], [2.5, 0.5]
PACKERS = {"": None, "vtkZLibDataCompressor": zlib.compress, "vtkLZMADataCompressor": lzma.compress}


def squares(start, count=1, y=0, **data):
    """Return a piece of unit squares in a row: its points, cells, cell types and cell data."""
    points = [(start + k, y + up, 0) for k in range(count + 1) for up in (0, 1)]
    return points, [[2 * k, 2 * k + 2, 2 * k + 3, 2 * k + 1] for k in range(count)], [9] * count, data


def vtu(*pieces, storage="ascii", compressor="", order="<"):
    appended = bytearray()

    def array(name, values, kind, width=1):
        head = f'<DataArray Name="{name}" type="{kind}" NumberOfComponents="{width}" format='
        if storage == "ascii":
            return f'{head}"ascii">{" ".join(map(str, np.ravel(values)))}</DataArray>'
        data = np.array(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        sizes = [len(data)]
        if compressor:
            blocks = [PACKERS[compressor](data[k : k + 32]) for k in range(0, len(data), 32)]
            sizes, data = [len(blocks), 32, len(data) % 32, *map(len, blocks)], b"".join(blocks)
        header = np.array(sizes, order + "u8").tobytes()
        data = header + data if storage == "raw" else base64.b64encode(header) + base64.b64encode(data)
        if storage == "binary":
            return f'{head}"binary">\n{data.decode()}\n</DataArray>'
        appended.extend(data)
        return f'{head}"appended" offset="{len(appended) - len(data)}  "/>'

    body = "".join(
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{array('x', points, 'Float64', 3)}</Points><Cells>"
        + array("connectivity", [node for cell in cells for node in cell], "Int64")
        + array("offsets", np.cumsum(list(map(len, cells))), "Int32")
        + array("types", types, "UInt8")
        + f"</Cells><CellData>{''.join(array(*each, 'Float32') for each in data.items())}</CellData></Piece>"
        for points, cells, types, data in pieces
    )
    head = (
        f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" header_type="UInt64" compressor="{compressor}" '
        f'byte_order="{"Little" if order == "<" else "Big"}Endian">\n<UnstructuredGrid>{body}</UnstructuredGrid>'
    )
    tail = b'<AppendedData encoding="%b">\n_%b\n</AppendedData>' % (storage.encode(), appended) if appended else b""
    return head.encode() + tail + b"</VTKFile>"


@pytest.mark.parametrize("storage", ["ascii", "binary", "base64", "raw"])
@pytest.mark.parametrize(("compressor", "order"), list(zip(PACKERS, "<><", strict=True)))
def test_pieces_are_joined_with_their_tags(read_data, middles, boundary, storage, compressor, order):
    pieces = squares(2, tag=[7], heat=[1]), ([], [], [], {}), squares(0, 2, tag=[5, 7], heat=[0.5, 1])
    tagged = read_data(vtu(*pieces, storage=storage, compressor=compressor, order=order))
    assert (middles(tagged, 5), middles(tagged, 7), boundary(tagged)) == ([LEFT], [MIDDLE, RIGHT], 8)
    assert repr(tagged) == "<TaggedMesh of 3 quadrilaterals, cell tags [5, 7], facet tags []>"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_may_be_saved_in_any_way(read_data, middles, encoding):
    text = vtu(squares(0), squares(1), storage="binary").decode().replace("\n", "\r\n")
    assert middles(read_data(text.encode(encoding))) == [LEFT, MIDDLE]


def test_ghost_cells_are_left_to_their_owners(read_data, middles, boundary):
    pieces = squares(0, 2, tag=[1, 0], vtkGhostType=[0, 1]), squares(0, 3, tag=[0, 2, 2], vtkGhostType=[1, 0, 0])
    tagged = read_data(vtu(*pieces))
    assert (middles(tagged, 1), middles(tagged, 2), boundary(tagged)) == ([LEFT], [MIDDLE, RIGHT], 8)
    assert "cell tags [1, 2]" in repr(tagged)


@pytest.mark.parametrize(("second", "facets"), [(squares(1, 2), 8), (squares(2 + 1e-7), 8), (squares(2.1), 10)])
def test_seams_allow_for_repeats_and_round_off_but_keep_gaps(read_data, boundary, second, facets):
    tagged = read_data(vtu(squares(0, 2), second))
    assert (describe_mesh(tagged.mesh), boundary(tagged)) == ("3 quadrilaterals", facets)


def test_second_order_pieces_share_their_seam(read_data, boundary):
    corners = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0)])
    points = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2])
    tagged = read_data(vtu(*((points * side, [range(6)], [22], {}) for side in ([1, 1, 1], [-1, 1, 1]))))
    assert (tagged.mesh.geometry.index_map().size_global, boundary(tagged)) == (9, 4)


def test_a_slit_in_one_piece_stays_open(read_data, boundary):
    points = [*squares(0, 2)[0], (1, 1, 0)]
    assert boundary(read_data(vtu((points, [[0, 2, 3, 1], [2, 4, 5, 6]], [9, 9], {})))) == 8


def test_strips_and_pixels(read_data, count, middles):
    points = squares(0, 2)[0]
    tagged = read_data(vtu((points, [range(6), [0, 2, 4]], [6, 4], {"tag": [1, 2]})))
    assert (describe_mesh(tagged.mesh), count(tagged.mesh, 1, tagged.facets(2))) == ("4 triangles", 2)
    assert middles(read_data(vtu((points, [[0, 2, 3, 1], [2, 4, 3, 5]], [9, 8], {})))) == [LEFT, MIDDLE]


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_what_dolfinx_writes_in_parallel(shared_path, boundary, cell_type):
    mesh = box_mesh(3, [0] * 3, [1] * 3, cell_type=cell_type)
    with VTKFile(WORLD, shared_path / "box.pvd", "w") as file:
        file.write_mesh(mesh)
    WORLD.barrier()
    tagged = read_mesh(shared_path / "box000000.pvtu")
    assert describe_mesh(tagged.mesh) == describe_mesh(mesh)
    assert boundary(tagged) == (54 if cell_type == "hexahedron" else 108)


def xdmf(*grids):
    return f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'


def grid(x, base=0):
    return (
        f'<Grid><Geometry><DataItem Dimensions="4 2">{x} 0 {x + 1} 0 {x + 1} 1 {x} 1</DataItem></Geometry>'
        f'<Topology TopologyType="Quadrilateral" BaseOffset="{base}">'
        f'<DataItem Dimensions="1 4">{base} {base + 1} {base + 2} {base + 3}</DataItem></Topology>'
        f'<Attribute Name="tag" Center="Cell"><DataItem Dimensions="1">{x}</DataItem></Attribute></Grid>'
    )


def collection(kind, *grids):
    return f'<Grid Name="more" GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def test_a_spatial_collection_of_xdmf(read_data, middles, boundary):
    tagged = read_data(xdmf(collection("Spatial", grid(0), grid(1, base=1))))
    assert (middles(tagged, 0), middles(tagged, 1), boundary(tagged)) == ([LEFT], [MIDDLE], 6)


def test_a_time_series_on_the_mesh_is_passed_over(read_data, middles):
    assert middles(read_data(xdmf(grid(0), collection("Temporal", grid(0), grid(0))))) == [LEFT]


def legacy(*cells):
    """Write VTK 5.1 with one triangle, and more cells of three nodes by their types."""
    count = len(cells) + 1
    return (
        "# vtk DataFile Version 5.1\ntitle\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n0 0 0 3 0 0 0 3 0 3 3 0\n"
        f"CELLS {count + 1} {3 * count}\nOFFSETS vtktypeint64\n{' '.join(str(3 * k) for k in range(count + 1))}\n"
        f"CONNECTIVITY vtktypeint64\n0 1 2{' 1 3 2' * len(cells)}\nCELL_TYPES {count}\n5 {' '.join(map(str, cells))}\n"
    )


ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0\n3 0\n0 3\n1 2 3\n"
TECPLOT = f'VARIABLES = "X", "Y"\n{ZONE}'
BULK = (
    "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID,2,,3.,0.,0.\nGRID,3,,0.,3.,0.\nGRID,4,,3.,3.,0.\nCTRIA3,1,1,1,2,3\n{}ENDDATA\n"
)
SU2 = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\n"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a.vtk": legacy(2)}, [[1, 1]]),
        ({"a.dat": TECPLOT + "ZONE N=2, E=1, F=FEPOINT, ET=LINESEG\n0 0\n3 0\n1 2\n"}, [[1, 1]]),
        ({"a.bdf": BULK.format("INCLUDE 'more.dat'\n"), "more.dat": "CTRIA3,2,1,2,4,3\r\n"}, [[1, 1], [2, 2]]),
    ],
    ids=["vtk", "tecplot", "nastran"],
)
def test_other_formats_that_lose_no_cell(read_files, middles, files, expected):
    assert middles(read_files(files)) == expected


def test_groups_of_flac3d_beside_faces(read_files, middles):
    points = "G 1 0 0 0\nG 2 1 0 0\nG 3 0 1 0\nG 4 0 0 1\nG 5 1 1 1\n"
    tagged = read_files({"a.f3grid": points + 'Z T4 1 1 2 3 4\nZ T4 2 2 3 4 5\nF T3 1 1 2 3\nZGROUP "a" SLOT 1\n1\n'})
    assert middles(tagged, "zone:a:1") == [[0.25] * 3]


PVTU = '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="b.vtu"/></PUnstructuredGrid></VTKFile>'
SPLIT = (squares(1)[0] + squares(1, y=1)[0], [[0, 2, 3, 1], [4, 6, 7, 5]], [9, 9], {})
BAD = {
    "their nodes do not match": ("vtu", vtu(squares(0), squares(1, y=0.5))),
    "touch or overlap": ("vtu", vtu(squares(0), squares(1.0001))),
    "unclear which to join": ("vtu", vtu(squares(0), SPLIT)),
    "not among the 4": ("vtu", vtu((squares(0)[0], [[0, 2, 4, 1]], [9], {}), squares(1))),
    "polygon cells": ("vtu", vtu(squares(0), (*squares(1)[:2], [7], {}))),
    "type 5 (triangle) has 4 nodes": ("vtu", vtu((*squares(0)[:2], [5], {}))),
    "does not end": ("vtu", vtu(squares(0), storage="raw")[:-40]),
    "types is truncated": (
        "vtu",
        vtu(squares(0), storage="raw", compressor="vtkZLibDataCompressor")[:-30] + b"</AppendedData></VTKFile>",
    ),
    "b.vtu: No such file": ("pvtu", PVTU),
    "type vtkMultiBlockDataSet": ("vtm", '<VTKFile type="vtkMultiBlockDataSet"/>'),
    "holds 2 meshes": ("xdmf", xdmf(grid(0), collection("Spatial", grid(1)))),
    "in the time series 'more'": ("xdmf", xdmf(grid(0), collection("Temporal", grid(1)))),
    "xi:include": ("xdmf", xdmf(grid(0), '<xi:include href="b.xdmf"/>')),
    "triangle strip cells": ("vtk", legacy(6)),
    "2 sections that start with POINTS": ("vtk", legacy() * 2),
    "2 of ZONE": ("dat", TECPLOT + ZONE),
    "2 sections that start with NPOIN": ("su2", f"NZONE= 2\nIZONE= 1\n{SU2}IZONE= 2\n{SU2}"),
    "CTRIA3* cells": ("bdf", BULK.format("CTRIA3*,2,1,2,4\n*,3\n")),
    "local coordinate system": ("bdf", BULK.format("CORD2C,5\nGRID,5,5,1.,90.,0.\n")),
    "not numbered 1, 2, 3": ("mdpa", "Begin Nodes\n2 0 0 0\n1 1 0 0\n3 0 1 0\nEnd Nodes\n"),
}


@pytest.mark.parametrize("message", BAD)
def test_what_would_be_lost_is_named(read_files, message):
    suffix, data = BAD[message]
    with pytest.raises(InputError, match=re.escape(message)):
        read_files({f"a.{suffix}": data})
