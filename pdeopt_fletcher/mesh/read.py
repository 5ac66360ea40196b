"""Reading a mesh file on one rank, and distributing it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import shared_errors
from pdeopt_fletcher.core.resources import bundled
from pdeopt_fletcher.mesh.formats import parse_file
from pdeopt_fletcher.mesh.labels import UNTAGGED
from pdeopt_fletcher.mesh.limits import require_mesh_fits
from pdeopt_fletcher.mesh.partition import as_if_glued, graph_partitioner
from pdeopt_fletcher.mesh.periodic import Periodic, glue
from pdeopt_fletcher.mesh.tag_files import with_tags
from pdeopt_fletcher.mesh.tagged import TaggedMesh
from pdeopt_fletcher.mesh.whole import Outline, WholeMesh, check_source

type FilePath = str | os.PathLike[str]


def _distribute(whole: WholeMesh | None, outline: Outline, comm: MPI.Intracomm) -> Mesh:
    """Make a mesh from the cells on rank 0. Collective."""
    if whole is None:
        cells = np.empty((0, outline.shape.nodes[outline.degree - 1]), dtype=np.int64)
        points = np.empty((0, outline.gdim))
    else:
        cells, points = whole.cells, whole.points
    element = basix.ufl.element(
        "Lagrange",
        outline.shape.name,
        outline.degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=(outline.gdim,),
    )
    partitioner = graph_partitioner(outline.cell_count, comm.size) if comm.size > 1 else None
    if not outline.periodic:
        return create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    glued = cells if whole is None or whole.glued is None else whole.glued
    mesh = create_mesh(comm, cells, ufl.Mesh(element), points, partitioner and as_if_glued(partitioner, glued))
    return glue(mesh, _local_rows(glued, mesh, comm))


def _local_rows(table: np.ndarray | None, mesh: Mesh, comm: MPI.Intracomm) -> np.ndarray:
    """Fetch the rows of this rank's cells, ghosts included, from a table on rank 0. Collective."""
    wanted = comm.gather(np.array(mesh.topology.original_cell_index))
    return comm.scatter([table[cells] for cells in wanted] if table is not None and wanted else None)


def _local_labels(whole: WholeMesh | None, mesh: Mesh, comm: MPI.Intracomm) -> tuple[np.ndarray, np.ndarray]:
    """Fetch the labels of this rank's cells and facets, ghosts included, from rank 0. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    rows = _local_rows(whole.labels if whole else None, mesh, comm)
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim)  # locate_dofs_topological needs it for cells.
    index_map = topology.index_map(dim - 1)
    facet_labels = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED, dtype=np.int32)
    # DOLFINx keeps the order of a cell's vertices, and so of its facets.
    facet_labels[topology.connectivity(dim, dim - 1).array] = rows[:, 1:].ravel()
    return rows[:, 0], facet_labels


def _read_whole(path: FilePath, tags: FilePath | Sequence[FilePath] | None, periodic: Periodic) -> WholeMesh:
    with _blaming(f"cannot read the mesh {path}"):
        source = parse_file(Path(path).expanduser())
    for name in [tags] if isinstance(tags, str | os.PathLike) else tags or []:
        with _blaming(f"cannot read the tags {name}"):
            source = with_tags(source, parse_file(Path(name).expanduser(), source.points), str(name))
    with _blaming(f"cannot read the mesh {path}"):
        return check_source(source, periodic)


@contextmanager
def _blaming(context: str) -> Iterator[None]:
    # Damaged data must end in a message, with no warning before it.
    with shared_errors(MPI.COMM_SELF, context), np.errstate(all="ignore"):
        yield


def read_mesh(
    path: FilePath,
    *,
    tags: FilePath | Sequence[FilePath] | None = None,
    periodic: Periodic = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> TaggedMesh:
    """Read a mesh with its tags, from Gmsh, XDMF or a format of meshio's, compressed or not. Collective.

    The dimensions and the degree of the geometry come from the contents, and so does the format where it is marked.

    Args:
        path: The file. Only rank 0 opens it.
        tags: A second file, or a list of them, with tags of this mesh. Those of cells, or of facets,
            take the place of any that came before.
        periodic: Whether opposite faces of the bounding box are glued, or one flag for each axis. A tag on
            either face then selects the facets of the seam, which are interior.
        comm: The ranks that share the mesh.

    Raises:
        InputError: A file is missing, damaged, unsupported or too large, the tags belong to another mesh, or
            periodic faces do not match.
    """
    whole = None
    with shared_errors(comm):
        if comm.rank == 0:
            whole = _read_whole(path, tags, periodic)
    outline = comm.bcast(whole.outline if whole else None)
    require_mesh_fits(outline.cell_count, comm, dim=outline.shape.dim)
    mesh = _distribute(whole, outline, comm)
    return TaggedMesh(mesh, outline, *_local_labels(whole, mesh, comm))


def bundled_mesh(name: str) -> Path:
    """Return the path of a mesh that comes with the package, such as "l_shape" or "l_shape.msh".

    Raises:
        InputError: There is no such mesh.
    """
    paths = sorted(bundled("meshes").glob("*.msh"))
    for path in paths:
        if name in (path.name, path.stem):
            return path
    raise InputError(f"there is no bundled mesh {name!r}: choose from {', '.join(p.stem for p in paths)}")
