"""What a problem in stages may keep, and whether it fits at all."""

from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.memory import free_address_space, free_memory
from pdeopt_fletcher.core.stages import Allowance

SHARE = 0.4  # of the memory that the trajectories leave, for the matrices and factors that differ between stages
BYTES_A_STATE, BYTES_A_CONTROL = 480, 800  # in the vectors of a solve, as measured on `pollution` and `heat`
BYTES_A_LIMIT = 80  # for each unknown, in the gradients of one limit and in what is solved from them


def _room(comm: MPI.Intracomm) -> int:
    """Return the bytes that every rank can still take. Collective."""
    ranks = comm.allgather((MPI.Get_processor_name(), free_memory(), free_address_space()))
    nodes = [node for node, _, _ in ranks]
    counts = {node: nodes.count(node) for node in set(nodes)}
    return min(min(free // counts[node], mappable) for node, free, mappable in ranks)


def require_room(comm: MPI.Intracomm, needed: int, what: str) -> int:
    """Return the bytes that a rank has left after taking its part, or raise `InputError`. Collective."""
    room, parts = _room(comm), comm.allgather(needed)
    if sum(parts) > room * comm.size:
        raise InputError(
            f"{what} cannot fit: about {sum(parts) / 2**30:,.1f} GiB are needed, and {room * comm.size / 2**30:,.1f} "
            "GiB are free. Use fewer stages, a coarser mesh, or more memory or nodes"
        )
    return max(room - max(parts), 0)


def allowance(comm: MPI.Intracomm, states: int, controls: int, stages: int, limits: int = 0) -> Allowance:
    """Check that the trajectories fit, given this rank's unknowns, and return what matrices may take. Collective."""
    if stages == 1:
        return Allowance()  # its few matrices and factors are always kept
    what = f"the trajectories of {comm.allreduce(states + controls):,} unknowns in {stages:,} stages"
    needed = BYTES_A_STATE * states + BYTES_A_CONTROL * controls + BYTES_A_LIMIT * limits * (states + controls)
    return Allowance(SHARE * require_room(comm, needed, what + f", with {limits:,} limits on them," * (limits > 1)))
