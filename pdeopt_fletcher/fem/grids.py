"""Filling a Function from values on a grid, or from an image."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from PIL import Image, ImageOps, UnidentifiedImageError
from scipy.interpolate import RegularGridInterpolator

from pdeopt_fletcher.core.arrays import as_floats
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import maxima, require_agreement, shared_errors, warn
from pdeopt_fletcher.mesh.periodic import glued_axes

_LUMA = np.array([299, 587, 114])  # thousandths of red, green and blue, by ITU-R BT.601
_ROUNDED = 1e-6  # of the mesh's size, by which it may pass an extent that was rounded
_CONTEXT = "cannot load the field"


def load_field(
    function: fem.Function, source: ArrayLike | str | os.PathLike[str], extent: ArrayLike | None = None
) -> None:
    """Fill a Function by linear interpolation from an array or an image. Collective.

    A dof on the seam of a periodic mesh takes the mean of its places.

    Args:
        function: A Function, or a part of a mixed one.
        source: An array that every rank passes. Its index [i, j, k] runs along x, y and z, and further axes are the
            components of a vector or a tensor. Or the path of an image, which stands upright, with black 0 and white 1.
        extent: Where the first and the last nodes lie: `(xmin, xmax, ymin, ymax, …)`. By default it is the mesh's
            bounding box. Beyond it the nearest value holds, with a warning.

    Raises:
        InputError: On all ranks, if the source cannot be read or does not suit the Function.
    """
    if not isinstance(function, fem.Function):
        raise InputError(f"load_field fills a dolfinx.fem.Function, not {type(function).__name__}")
    if function.ufl_element().is_mixed:
        raise InputError(f"'{function.name}' is mixed: load each of its parts, as in load_field(w.sub(0), ...)")
    mesh, shape = function.function_space.mesh, function.ufl_shape
    comm, x, dimension = mesh.comm, mesh.geometry.x, mesh.geometry.dim
    box = np.reshape(maxima(comm, *-x.min(axis=0, initial=np.inf), *x.max(axis=0, initial=-np.inf)), (2, 3))
    box = (box * [[-1], [1]]).T[:dimension]
    if isinstance(source, str | os.PathLike):
        with shared_errors(comm, f"cannot read the image {source}"):
            grey = _read_image(source) if comm.rank == 0 else None
        source = comm.bcast(grey)
    with shared_errors(comm, _CONTEXT):
        values = _grey(source) if isinstance(source, Image.Image) else as_floats(source, "the values")
        axes = _axes(values, shape, box)
        spans = box[axes] if extent is None else _read_extent(extent, box[axes])
    require_agreement(comm, {"the source of load_field": values, "the extent of load_field": spans})
    if not _covers(spans, box[axes]):
        text = f"the mesh spans {box[axes].ravel().tolist()}, and the extent {spans.ravel().tolist()}"
        if ((spans[:, 0] >= box[axes, 1]) | (spans[:, 1] <= box[axes, 0])).any():
            raise InputError(f"{_CONTEXT}: {text}, which lies outside it. Are their units the same?")
        warn(comm, f"{text}: beyond it, '{function.name}' takes the nearest value")
    last = np.array(values.shape[: axes.size]) - 1
    interpolant = RegularGridInterpolator([np.arange(count + 1) for count in last], values)

    def at(points: np.ndarray) -> np.ndarray:
        places = np.clip((points[axes].T - spans[:, 0]) / (spans[:, 1] - spans[:, 0]), 0, 1) * last
        return interpolant(places).reshape(len(places), math.prod(shape)).T

    sample: Callable[[np.ndarray], np.ndarray] = at
    for axis in () if function.ufl_element().discontinuous else glued_axes(mesh):
        sample = partial(_mean_across, sample, axis, box[axis])
    function.interpolate(sample)
    function.x.scatter_forward()


def _mean_across(at: Callable[[np.ndarray], np.ndarray], axis: int, ends: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Average over both ends of an axis. Otherwise the partition would decide which of them a dof sees."""
    values = at(points)
    on_seam = np.abs(points[axis] - ends[:, None]).min(axis=0) <= _ROUNDED * np.ptp(ends)
    opposite = points[:, on_seam]
    opposite[axis] = ends.sum() - opposite[axis]
    values[:, on_seam] = (values[:, on_seam] + at(opposite)) / 2
    return values


def _axes(values: np.ndarray, shape: tuple[int, ...], box: np.ndarray) -> np.ndarray:
    """Check the values, and return the axes that their grid runs along: all, or those in which the mesh is not flat."""
    sides = np.ptp(box, axis=1)
    axes = np.flatnonzero(sides > _ROUNDED**2 * sides.max())
    if values.ndim != axes.size + len(shape) or values.shape[axes.size :] != shape or not values.size:
        wanted = ", ".join([*(f"n{'xyz'[axis]}" for axis in axes), *map(str, shape)])
        raise InputError(f"this Function needs values of shape ({wanted}), not {values.shape}")
    for place in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"the value at {place.tolist()} is missing or not finite: fill the gaps first")
    return axes


def _read_extent(extent: ArrayLike, box: np.ndarray) -> np.ndarray:
    """Return a row for each axis. Nested numbers may be a pair for each axis, or two corners as for `box_mesh`."""
    given = as_floats(extent, "extent")
    options = [given.reshape(box.shape)] if given.shape in (box.shape, (box.size,)) else []
    options += [given.T] if given.shape == box.T.shape and not np.array_equal(given, given.T) else []
    options = [each for each in options if np.isfinite(each).all() and (each[:, 0] < each[:, 1]).all()]
    if len(options) > 1:
        options = [each for each in options if _covers(each, box)]
    if len(options) != 1:
        names = ", ".join(f"{axis}min, {axis}max" for axis in "xyz"[: len(box)])
        raise InputError(f"extent must be ({names}), finite and with each min below its max, not {given.tolist()}")
    return options[0]


def _covers(spans: np.ndarray, box: np.ndarray) -> bool:
    slack = _ROUNDED * np.ptp(box, axis=1)
    return bool(((spans[:, 0] <= box[:, 0] + slack) & (spans[:, 1] >= box[:, 1] - slack)).all())


def _read_image(path: str | os.PathLike[str]) -> np.ndarray:
    try:
        with Image.open(path) as image:
            return _grey(image)
    except UnidentifiedImageError:
        raise InputError("it is in no known image format. Read a table with NumPy, and pass the array") from None


def _grey(image: Any) -> np.ndarray:
    """Return the brightness by x and y, as a viewer shows it on a white page."""
    if image.format == "TIFF" and image.n_frames > 1:
        raise InputError(f"it is a stack of {image.n_frames} pages: put them in an array, and pass that")
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        rows = np.asarray(image, dtype=float) / (1 if image.mode == "F" else 65535)
        if rows.min() < 0 or rows.max() > 1:
            raise InputError("its values have no range from black to white: scale them yourself, and pass the array")
    else:
        colours = np.asarray(image.convert("RGBA"))
        rows = 1 - colours[..., 3] / 255 * (1 - colours[..., :3] @ _LUMA / (255 * _LUMA.sum()))
    return rows[::-1].T
