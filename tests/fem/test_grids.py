import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from PIL import Image
from support import WORLD
from warned import warned

from pdeopt_fletcher import InputError, PointObservations, box_mesh, load_field

pytestmark = pytest.mark.ranks


def function_on(upper, element=("P", 2)):
    return fem.Function(fem.functionspace(box_mesh(4, [1.0] * len(upper), upper), element))


def assert_is(function, exact):
    expected = function.copy()
    expected.interpolate(exact)
    np.testing.assert_allclose(function.x.array, expected.x.array, atol=1e-11)


def sampled(exact, *spans):
    return exact(np.array(np.meshgrid(*(np.linspace(*span, 3 + k) for k, span in enumerate(spans)), indexing="ij")))


@pytest.mark.many_ranks
@pytest.mark.parametrize("element", [("P", 2), ("DG", 0)])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_index_runs_along_the_axes(dimension, element):
    def exact(x):
        return np.prod([k + x[k] for k in range(dimension)], axis=0)

    upper = [2, 1.1, 5][:dimension]
    load_field(function := function_on(upper, element), sampled(exact, *((1, end) for end in upper)))
    assert_is(function, exact)


@pytest.mark.parametrize("extent", [(0, 3, 0.5, 4), [(0, 3), (0.5, 4)], [(0, 0.5), (3, 4)]])
def test_an_extent_and_a_vector_part(extent):
    def exact(x):
        return np.array([x[0] + 10 * x[1], x[0] * x[1]])

    parts = [basix.ufl.element("P", "triangle", 1), basix.ufl.element("P", "triangle", 2, shape=(2,))]
    mixed = function_on([2, 3], basix.ufl.mixed_element(parts))
    load_field(mixed.sub(1), np.moveaxis(sampled(exact, (0, 3), (0.5, 4)), 0, -1), extent)
    assert_is(mixed.sub(1).collapse(), exact)


def test_beyond_the_extent_the_nearest_value_holds():
    with warned("nearest value"):
        load_field(function := function_on([2]), [0, 1], (1.25, 1.75))
    assert_is(function, lambda x: np.clip(2 * x[0] - 2.5, 0, 1))


def turned(image):
    """As a camera that is held on its side stores it."""
    image = image.transpose(Image.Transpose.ROTATE_90)
    image.getexif()[0x0112] = 6
    return image


IMAGES = {
    "grey": (lambda image: image, 1),
    "bits": (lambda image: image.convert("1"), 1),
    "palette": (lambda image: image.convert("P"), 1),
    "16 bits": (lambda image: Image.fromarray(np.asarray(image).astype(np.uint16) * 257), 1),
    "red": (lambda image: Image.merge("RGB", [image, *[Image.new("L", image.size)] * 2]), 0.299),
    "clear": (lambda image: Image.merge("LA", [Image.new("L", image.size), image.point(lambda v: 255 - v)]), 1),
    "turned": (turned, 1),
}


@pytest.mark.parametrize("kind", IMAGES)
def test_an_image_stands_upright(shared_path, kind):
    convert, brightness = IMAGES[kind]
    if WORLD.rank == 0:
        image = convert(Image.fromarray(np.array([[255, 0, 0], [0, 0, 0]], np.uint8)))  # white at the top left
        image.save(shared_path / "a.png", exif=image.getexif())
    load_field(function := function_on([3, 2]), shared_path / "a.png")
    read = PointObservations([[1, 2], [1.5, 2], [1, 1.25], [1, 1], [3, 2]], 0).read(function)
    np.testing.assert_allclose(read, brightness * np.array([1, 0.5, 0.25, 0, 0]), atol=1e-12)


def test_bad_sources(shared_path):
    function, grid = function_on([2, 2]), np.ones((2, 2))
    for message, arguments in {
        r"shape \(nx, ny\), not \(2, 2, 3\)": [np.ones((2, 2, 3))],
        r"the value at \[0, 1\] is missing": [np.ma.array(grid, mask=[[0, 1], [0, 0]])],
        r"extent must be \(xmin, xmax, ymin, ymax\)": [grid, (1, 1, 2, 2)],
        "Are their units the same": [grid, (1000, 2000, 1000, 2000)],
        "No such file": [shared_path / "none.png"],
        "no known image format": [__file__],
    }.items():
        with pytest.raises(InputError, match=message):
            load_field(function, *arguments)
    if WORLD.size > 1:
        with pytest.raises(InputError, match="the same on all ranks"):
            load_field(function, grid * WORLD.rank)
