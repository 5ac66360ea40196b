"""Integer names for dofs, whatever the partition of the mesh. They are part of the checkpoint format."""

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt_fletcher.fem.assembly.dofs import cell_dofs


def input_cells(mesh: Mesh) -> np.ndarray | None:
    """Return each local cell's index in the input mesh, or None for a submesh, which keeps none."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return None


def dof_keys(space: fem.FunctionSpace, part: int, parts: int) -> np.ndarray:
    """Return a key for each entry of `cell_dofs(space)`, where the space is one of several parts."""
    cells, width = cell_dofs(space).shape
    if (original := input_cells(space.mesh)) is not None:
        return (original[:cells, None] * width + np.arange(width)) * parts + part
    return scramble(_submesh_names(space, cells, width) + np.uint64(part)).view(np.int64)


def _submesh_names(space: fem.FunctionSpace, cells: int, width: int) -> np.ndarray:
    """Hash the input indices of a cell's vertices, which a submesh inherits, with a dof's place among them.

    The order of the vertices in a submesh of facets depends on the partition. A value at a point is named by the
    point's weight on each vertex, in any order. Other dofs are named by the order too, so that under another one
    they are missed, and never mistaken.
    """
    mesh, element = space.mesh, space.ufl_element()
    linear = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
    nodes = mesh.geometry.dofmaps[0][:cells, : linear.dim]
    vertices = scramble(np.asarray(mesh.geometry.input_global_indices)[nodes].astype(np.uint64))
    if element.is_real:
        weights = np.repeat(np.arange(width)[:, None], linear.dim, axis=1)
    elif space.element.interpolation_ident and not space.element.needs_dof_transformations:
        weights = np.rint(2**20 * linear.tabulate(0, space.element.interpolation_points)[0])
    else:
        weights = 2**21 + np.arange(width * linear.dim).reshape(width, linear.dim)
    names = np.zeros((cells, width), dtype=np.uint64)
    for vertex, weight in zip(vertices.T, weights.T.astype(np.int64).view(np.uint64), strict=True):
        names += scramble(vertex[:, None] + weight)
    return names


def scramble(words: np.ndarray) -> np.ndarray:
    """Mix 64-bit words one to one, with the constants of Steele, Lea and Flood's SplitMix."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words
