import pytest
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
