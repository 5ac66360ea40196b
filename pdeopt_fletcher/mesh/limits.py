"""The largest mesh that a run can solve on."""

from collections import defaultdict
from decimal import Decimal

from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.memory import free_address_space, free_memory, held_memory

MAX_INDEX = 2**31 - 1
# A rank's connectivity tables have 32-bit offsets, and up to 12 entries a cell (a hexahedron's edges).
_MAX_CELLS_A_RANK = MAX_INDEX // 12
# What a whole solve takes, by topological dimension.
_BYTES_A_CELL = {1: 1500, 2: 1500, 3: 1000}
# OpenBLAS maps this much when it is first called, and crashes if it cannot.
_BLAS_BUFFER = 2**27


def _usable_memory(comm: MPI.Intracomm) -> int:
    """Return the bytes that the ranks can fill evenly before some node runs out. Collective."""
    nodes = defaultdict(list)
    for node, free, held in comm.allgather((MPI.Get_processor_name(), free_memory(), held_memory())):
        nodes[node].append((free, held))
    # What the ranks hold already is part of the solve, so it counts as theirs to use.
    shares = (
        (min(free for free, _ in ranks) + sum(held for _, held in ranks)) // len(ranks) for ranks in nodes.values()
    )
    return comm.size * min(shares)


def require_mesh_fits(cell_count: int, comm: MPI.Intracomm, *, dim: int = 3) -> None:
    """Refuse a mesh that is too large to solve on. Collective.

    Args:
        cell_count: The number of cells over all ranks.
        comm: The ranks that will share the mesh.
        dim: The topological dimension. The default gives the most lenient limit.

    Raises:
        InputError: There is no cell, or there are more than memory or 32-bit indices allow.
    """
    if cell_count < 1:
        raise InputError(f"a mesh needs at least 1 cell, not {cell_count}")
    on_nodes = _usable_memory(comm)
    mappable = comm.size * max(0, min(comm.allgather(free_address_space())) - _BLAS_BUFFER)
    memory = min(on_nodes, mappable)
    room = "available memory" if on_nodes <= mappable else "memory left under ulimit -v or -d"
    by_memory = memory // _BYTES_A_CELL[dim]
    by_index = min(MAX_INDEX, comm.size * _MAX_CELLS_A_RANK)
    if cell_count > min(by_memory, by_index):
        count = f"{cell_count:,}" if cell_count < 10**15 else f"{Decimal(cell_count):.1e}"
        raise InputError(
            f"a mesh of {count} cells is too large: the limit is {min(by_memory, by_index):,} cells "
            f"({memory / 2**30:.1f} GiB of {room} holds {by_memory:,} at about "
            f"{_BYTES_A_CELL[dim]} bytes a cell, and 32-bit indices allow {by_index:,})"
        )
