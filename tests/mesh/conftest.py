import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI

from pdeopt_fletcher.mesh import read_mesh


@pytest.fixture
def read_data(shared_path):
    """Read a mesh from the contents of a file, whose name gives no hint of the format."""

    def read(data):
        path = shared_path / "mesh.dat"
        if MPI.COMM_WORLD.rank == 0:
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_mesh(path)

    return read


@pytest.fixture
def count():
    """Count entities over all ranks, without their ghost copies."""

    def total(mesh, dim, entities):
        return mesh.comm.allreduce(int((entities < mesh.topology.index_map(dim).size_local).sum()))

    return total


@pytest.fixture
def read_files(shared_path):
    """Write files by name, and read the first as a mesh."""

    def read(files):
        if MPI.COMM_WORLD.rank == 0:
            for name, data in files.items():
                (shared_path / name).parent.mkdir(exist_ok=True)
                (shared_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_mesh(shared_path / next(iter(files)))

    return read


@pytest.fixture
def middles():
    """List the midpoints of the cells with some tags over all ranks, in order."""

    def listed(tagged, *tags):
        mesh = tagged.mesh
        own = compute_midpoints(mesh, mesh.topology.dim, tagged.cells(*tags))[:, : mesh.geometry.dim]
        return np.unique(np.concatenate(mesh.comm.allgather(own)).round(6), axis=0).tolist()

    return listed


@pytest.fixture
def boundary():
    """Count the facets on the boundary, to which a crack would add."""
    return lambda tagged: tagged.mesh.comm.allreduce(len(tagged.facets()))
