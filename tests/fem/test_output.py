"""Fields for ParaView and panels for the picture, of any element and on any mesh."""

from types import SimpleNamespace
from xml.etree import ElementTree

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, mixed_element, quadrature_element, real_element
from dolfinx import fem, mesh
from support import WORLD

from pdeopt_fletcher import InputError, box_mesh
from pdeopt_fletcher.fem.output import panels as sampling
from pdeopt_fletcher.fem.output import vtk
from pdeopt_fletcher.fem.output.fields import Field, named_fields
from pdeopt_fletcher.fem.output.sequences import write_fields
from pdeopt_fletcher.fem.output.sketch import Sketch
from pdeopt_fletcher.run.storage import picture

pytestmark = pytest.mark.ranks

VARIANT = basix.LagrangeVariant


def write_field_list(folder, fields):
    shown = [("state", field, None) for field in fields]
    steady = SimpleNamespace(count=1, times=None, states=[fields[0].function])
    write_fields(folder, shown, steady)
    return Sketch(shown, steady)()


@pytest.fixture(autouse=True)
def coarse_pictures(monkeypatch):
    monkeypatch.setattr(sampling, "_SAMPLES", {1: 20, 2: 20})


def written(folder, stem, name):
    """Return the places and the values of an array, over all pieces."""
    places, values = [], []
    for source in ElementTree.parse(folder / f"{stem}000000.pvtu").iter("Piece"):
        piece = ElementTree.parse(folder / source.get("Source"))
        array = piece.find(f".//DataArray[@Name='{name}']")
        places.append(np.array((piece.find(".//Points/DataArray").text or "").split(), float).reshape(-1, 3))
        values.append(np.array((array.text or "").split(), float).reshape(-1, int(array.get("NumberOfComponents", 1))))
    return np.concatenate(places), np.concatenate(values)


def linear(x):
    return 1 + x[0] + 2 * x[1] + 3 * x[2]


def cubic(x):
    return linear(x) + x[0] ** 2 * x[1]


def function_of(domain, kind, values):
    function = fem.Function(fem.functionspace(domain, kind))
    function.interpolate(values)
    function.x.scatter_forward()
    return function


@pytest.mark.parametrize(
    ("kind", "exact"),
    [
        (element("P", "triangle", 3, lagrange_variant=VARIANT.bernstein), cubic),
        (element("DG", "triangle", 3, lagrange_variant=VARIANT.legendre), cubic),
        (element("DG", "quadrilateral", 2, lagrange_variant=VARIANT.gl_centroid), cubic),
        (element("P", "tetrahedron", 4, lagrange_variant=VARIANT.bernstein), cubic),
        (element("P", "hexahedron", 3), cubic),
        (element("serendipity", "quadrilateral", 4, VARIANT.legendre, basix.DPCVariant.legendre), cubic),
        (element("DPC", "quadrilateral", 1), linear),
        (element("CR", "triangle", 1), linear),
        (element("iso", "triangle", 1), linear),
        (enriched_element([element("P", "triangle", 1), element("Bubble", "triangle", 3)]), linear),
    ],
    ids=lambda value: getattr(value, "family_name", ""),
)
def test_scalar_elements_keep_their_values(shared_path, kind, exact):
    dim = kind.cell.topological_dimension
    domain = box_mesh(2, [0] * dim, [1] * dim, cell_type=kind.cell_type.name)
    panels = write_field_list(shared_path, [Field("stem", "title", function_of(domain, kind, exact))])
    places, values = written(shared_path, "stem", "title")
    assert np.ptp(places[:, 0]) == pytest.approx(1)
    np.testing.assert_allclose(values[:, 0], exact(places.T), atol=1e-11)
    for panel in panels:
        np.testing.assert_allclose(panel.values, exact([*np.meshgrid(*panel.coordinates), (dim - 2) / 2]), atol=1e-9)


@pytest.mark.parametrize(
    "kind",
    [
        element("RT", "triangle", 2),
        element("N2curl", "tetrahedron", 1),
        element("serendipity", "quadrilateral", 4, VARIANT.legendre, basix.DPCVariant.legendre, shape=(2,)),
        element("P", "triangle", 1, shape=(3,)),
    ],
    ids=lambda kind: kind.family_name,
)
def test_vectors_have_three_components(shared_path, kind):
    dim, size = kind.cell.topological_dimension, kind.reference_value_size
    domain = box_mesh(2, [0] * dim, [1] * dim, cell_type=kind.cell_type.name)
    factors = np.array([1.0, -2, 5]) * (np.arange(3) < size)
    function = function_of(domain, kind, lambda x: np.outer(factors[:size], linear(x)))
    write_field_list(shared_path, [Field("stem", "title", function)])
    places, values = written(shared_path, "stem", "title")
    np.testing.assert_allclose(values, np.outer(linear(places.T), factors), atol=1e-11)


@pytest.mark.parametrize(
    "kind",
    [
        element("P", "triangle", 1, shape=(2, 2)),
        element("P", "triangle", 1, shape=(2, 2), symmetry=True),
        element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True),
        element("P", "triangle", 1, shape=(2, 3)),
        quadrature_element("triangle", (2, 2), degree=2, symmetry=True),
        real_element("triangle", (2, 2)),
        element("Regge", "triangle", 0),
    ],
    ids=["full", "symmetric", "symmetric 3D", "oblong", "quadrature", "real", "Regge"],
)
def test_tensors_have_the_components_that_a_form_sees(shared_path, kind):
    dim = kind.cell.topological_dimension
    domain = box_mesh(2, [0] * dim, [1] * dim)
    function = fem.Function(fem.functionspace(domain, kind))
    if kind.family_name == "Regge":
        function.interpolate(lambda x: np.outer([1.0, 2, 2, 3], np.ones(x.shape[1])))
    else:
        function.x.array[:] = np.resize(
            1.0 + np.arange(kind.block_size if kind.is_symmetric else function.function_space.value_size),
            function.x.array.size,
        )
    pick, seen = fem.Constant(domain, np.zeros(function.ufl_shape)), np.zeros((3, 3))
    form = fem.form(ufl.inner(function, pick) * ufl.dx(degree=2))
    for index in np.ndindex(function.ufl_shape):
        pick.value[:], pick.value[index] = 0, 1
        seen[index] = WORLD.allreduce(fem.assemble_scalar(form))
    panels = write_field_list(shared_path, [Field("stem", "stress", function)])
    values = written(shared_path, "stem", "stress")[1]
    np.testing.assert_allclose(values, np.broadcast_to(seen.ravel(), values.shape), atol=1e-12)
    for panel in panels:
        np.testing.assert_allclose(panel.values, np.linalg.norm(seen))


def test_a_long_vector_becomes_scalars_and_a_real_part_a_constant(shared_path):
    domain = box_mesh(2, [0, 0], [1, 1])
    kind = mixed_element([element("P", "triangle", 1, shape=(5,)), element("P", "triangle", 1)])
    both, real = (fem.Function(fem.functionspace(domain, each)) for each in (kind, real_element("triangle")))
    both.sub(0).interpolate(lambda x: np.outer(np.arange(5), linear(x)))
    real.x.array[:] = 7
    owned = np.arange(real.function_space.dofmap.index_map.size_local)
    panels = write_field_list(shared_path, [Field("state", "c", both), Field("control", "k", real, owned)])
    places, values = written(shared_path, "state_0", "c_0_4")
    np.testing.assert_allclose(values[:, 0], 4 * linear(places.T))
    assert set(written(shared_path, "control", "k")[1].ravel()) == {7}
    assert [panel.title for panel in panels] == (["|c_0|", "c_1", "k"] if WORLD.rank == 0 else [])


def test_fields_carry_their_users_names_in_files_named_by_role(shared_path):
    space = fem.functionspace(box_mesh(2, [0, 0], [1, 1]), ("P", 1))
    names = ['T <&"> $\\x$', "débit", "f", "débit", "multiplier"]
    state, *controls, multiplier = (fem.Function(space, name=name) for name in names)
    fields = named_fields("state", [state]) + named_fields("control", controls)
    panels = write_field_list(shared_path, fields + named_fields("multiplier", [multiplier]))
    for stem, name in (("state", names[0]), ("control0", "débit"), ("control1", "control1")):
        assert ElementTree.parse(shared_path / f"{stem}000000.pvtu").findall(".//PPointData/*")[-1].get("Name") == name
    if WORLD.rank == 0:
        titles = [names[0], "débit (control0)", "control1", "débit (control2)", "multiplier"]
        assert [panel.title for panel in panels] == titles
        figure = picture.Figure()
        picture._draw_field(figure, figure.add_subplot(), panels[0])
        figure.savefig(shared_path / "names.png")


@pytest.mark.parametrize("size", [1e-6, 1e3])
@pytest.mark.parametrize(("dim", "cell_type", "corners"), [(2, None, 2), (3, None, 3), (3, "hexahedron", 4)])
def test_a_closed_curve_or_surface_is_drawn_where_it_lies(shared_path, dim, cell_type, corners, size):
    solid = box_mesh(2, [0] * dim, [size] * dim, cell_type=cell_type)
    solid.topology.create_connectivity(dim - 1, dim)
    shell = mesh.create_submesh(solid, dim - 1, mesh.exterior_facet_indices(solid.topology))[0]
    function = function_of(shell, ("P", 2), lambda x: cubic(x / size))
    for panel in write_field_list(shared_path, [Field("state", "state", function)]):
        assert (panel.corners.shape[1:], panel.axes) == ((corners, dim), "xyz"[:dim])
        middles = np.pad(panel.corners.mean(axis=1) / size, [(0, 0), (0, 3 - dim)])
        np.testing.assert_allclose(panel.values, cubic(middles.T), atol=0.02)
        np.testing.assert_allclose(middles[:, :dim].mean(axis=0), 0.5)
        figure = picture.Figure()
        axes = figure.add_subplot(projection="3d" if dim == 3 else None)
        picture._draw_patches(figure, axes, panel)
        figure.savefig(shared_path / "shell.png")
        colours = picture_colours(shared_path / "shell.png")
        assert (axes.get_title(), colours > 0.015) == ("state", True)


def picture_colours(path):
    """Return the share of coloured pixels to the left of the colour bar."""
    from matplotlib.image import imread

    pixels = imread(path)[:, :450, :3]
    return (np.ptp(pixels, axis=2) > 0.1).mean()


def test_a_solid_that_its_mid_plane_misses_is_shown_by_dots(shared_path):
    solid = box_mesh(3, [0, 0, 0], [1, 1, 1])
    cells = mesh.locate_entities(solid, 3, lambda x: x[2] < 0.4), mesh.locate_entities(solid, 3, lambda x: x[2] > 0.6)
    plates = mesh.create_submesh(solid, 3, np.union1d(*cells))[0]
    for panel in write_field_list(shared_path, [Field("state", "state", function_of(plates, ("P", 1), linear))]):
        assert panel.corners.shape == (108, 1, 3)
        np.testing.assert_allclose(panel.values, linear(panel.corners[:, 0].T))


@pytest.mark.parametrize("damage", [lambda text: text[:-20], lambda text: text.replace(">7 ", ">", 1)])
def test_a_piece_that_lacks_its_end_or_a_number_is_noticed_by_all_ranks(shared_path, monkeypatch, damage):
    check = vtk._require_whole

    def after_damage(path):
        if path.suffix == ".vtu" and WORLD.rank == WORLD.size - 1:
            path.write_text(damage(path.read_text()))
        check(path)

    monkeypatch.setattr(vtk, "_require_whole", after_damage)
    function = function_of(box_mesh(4, [0, 0], [1, 1]), ("P", 1), lambda x: 7 + 0 * x[0])
    with pytest.raises(InputError, match="vtu was cut short"):
        write_field_list(shared_path, [Field("state", "state", function)])
