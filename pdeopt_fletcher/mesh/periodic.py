"""Periodic meshes. Opposite faces share their vertices, but the nodes of the geometry stay where they were."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx.mesh import Mesh

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import maxima
from pdeopt_fletcher.private import with_topology

type Periodic = bool | Sequence[bool]

# DOLFINx knows an edge by its two ends. Two cells across would have the same ones.
LEAST_ACROSS = 3


def periodic_axes(periodic: Periodic, dim: int) -> list[int]:
    """Check the argument `periodic`, and return the axes that it chooses."""
    given = periodic.tolist() if isinstance(periodic, np.ndarray) else periodic
    flags = given if isinstance(given, list | tuple) else [given] * dim
    # Integers could be meant as the numbers of axes.
    if len(flags) != dim or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise InputError(f"periodic must be True or False, or a list of {dim} such, one for each axis, not {given!r}")
    return [axis for axis, flag in enumerate(flags) if flag]


def _corner_nodes(mesh: Mesh) -> np.ndarray:
    return mesh.geometry.dofmaps[0][:, : len(basix.geometry(mesh.basix_cell()))]


def input_vertices(mesh: Mesh) -> np.ndarray:
    """Return the corners of each local cell, ghosts included, as points of the input. Those are never glued."""
    return np.asarray(mesh.geometry.input_global_indices)[_corner_nodes(mesh)]


def glue(mesh: Mesh, vertices: np.ndarray) -> Mesh:
    """Join the corners that have the same number, in a table like that of `input_vertices`. Collective.

    The mesh must have the ghost cells across the seams already. The cells keep their order, and that of their corners.
    """
    return with_topology(mesh, vertices, np.asarray(mesh.topology.original_cell_index))


def glued_axes(mesh: Mesh) -> list[int]:
    """Return the axes along which a mesh, or a submesh, is periodic. Collective."""
    topology, nodes = mesh.topology, _corner_nodes(mesh).ravel()
    vertices = topology.connectivity(topology.dim, 0).array
    some_node = np.empty(vertices.max(initial=0) + 1, dtype=nodes.dtype)
    some_node[vertices] = nodes
    twins, x = np.flatnonzero(some_node[vertices] != nodes), mesh.geometry.x
    jumps = np.abs(x[nodes[twins]] - x[some_node[vertices[twins]]]).max(axis=0, initial=0)
    jumps, below, above = np.reshape(
        maxima(mesh.comm, *jumps, *-x.min(axis=0, initial=np.inf), *x.max(axis=0, initial=-np.inf)), (3, 3)
    )
    return np.flatnonzero(jumps > (below + above) / 2).tolist()


def cut_open(mesh: Mesh) -> Mesh:
    """Return a mesh with the same cells in the same order, and no seam. Collective."""
    if not glued_axes(mesh):
        return mesh
    cells = mesh.topology.index_map(mesh.topology.dim)
    return with_topology(mesh, input_vertices(mesh), np.concatenate([np.arange(*cells.local_range), cells.ghosts]))
