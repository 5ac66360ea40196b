"""Writing a distributed mesh and its groups as a binary Gmsh file of version 4.1.

Gmsh puts groups on entities, not on elements. So each combination of groups that occurs becomes an entity.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import CellType, Mesh, MeshTags
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import maxima, shared_errors
from pdeopt_fletcher.mesh.cells import identify
from pdeopt_fletcher.mesh.limits import MAX_INDEX
from pdeopt_fletcher.mesh.msh import ELEMENT_TYPES
from pdeopt_fletcher.mesh.shapes import SHAPES
from pdeopt_fletcher.mesh.source import Group, normal_name
from pdeopt_fletcher.mesh.tagged import groups_of
from pdeopt_fletcher.private import gmsh_node_order

_CODES = {(shape.name, size): code for code, (shape, size) in ELEMENT_TYPES.items()}
_COINCIDENT = 1e-6  # of a cell's size: copies of a node differ by round-off, or else by a period


@dataclass(frozen=True)
class _Groups:
    """The groups of cells, or of facets.

    Attributes:
        names: The name of each group by its number, or "".
        entities: The numbers of the groups of each of Gmsh's entities. The first entity is in none.
        places: For each local cell or facet, its place in `entities`.
    """

    names: dict[int, str]
    entities: list[list[int]]
    places: np.ndarray


def write_mesh(
    path: Path, mesh: Mesh, tags: Sequence[MeshTags] = (), facets: Mapping[str, np.ndarray] = MappingProxyType({})
) -> None:
    """Write a mesh where its nodes now are, with its cells in their first order. Collective.

    A periodic mesh is cut open at its seams. A group whose number is negative, or taken, gets an unused one.

    Args:
        path: The file. Only rank 0 opens it, and holds the part of one other rank at a time.
        mesh: If it is from `read_mesh`, it brings its groups along.
        tags: The groups of cells and facets of any other mesh.
        facets: The local facets of further groups, by name. A name that is taken is passed over.

    Raises:
        InputError: The file cannot be written, or `read_mesh` would not know the cells.
    """
    comm, dim, context = mesh.comm, mesh.topology.dim, f"cannot write the mesh {path}"
    shape, degree = SHAPES[mesh.topology.cell_name()], mesh.geometry.cmaps[0].degree
    if degree > len(shape.nodes):
        raise InputError(f"{context}: {shape.plural} of degree {degree} are not supported")
    mesh.topology.create_connectivity(dim, dim - 1)
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced)
    groups = {dim - 1: _groups(mesh, dim - 1, tags, facets), dim: _groups(mesh, dim, tags, {})}
    points, numbers, nodes = _nodes(mesh, element)
    node_blocks = [_binary(i4=[dim, 1, 0], u8=np.r_[len(points), numbers], f8=points)] if len(points) else []
    places, cells = _in_first_order(mesh, groups[dim].places[: len(nodes)], nodes)
    cell_blocks, cell_count = _element_blocks(comm, shape.name, places, cells, 0)
    facet_blocks, count = _element_blocks(comm, *_tagged_facets(mesh, element, nodes, groups[dim - 1]), cell_count)
    node_count = comm.allreduce(len(points))
    node_header = _binary(u8=[comm.allreduce(len(node_blocks)), node_count, 1, node_count])
    element_header = _binary(u8=[comm.allreduce(len(cell_blocks) + len(facet_blocks)), count, 1, count])
    pieces = itertools.chain(
        [_preamble(comm, groups, points), b"$Nodes\n", node_header],
        _rank_by_rank(comm, node_blocks),
        [b"\n$EndNodes\n$Elements\n", element_header],
        _rank_by_rank(comm, cell_blocks),
        _rank_by_rank(comm, facet_blocks),
        [b"\n$EndElements\n"],
    )
    with shared_errors(comm, context):
        try:
            if comm.rank == 0:
                with path.open("wb") as file:
                    file.writelines(pieces)
        finally:
            for _ in pieces:  # The other ranks send here, and rank 0 must receive even if it has failed.
                pass


def _groups(mesh: Mesh, dim: int, tags: Sequence[MeshTags], more: Mapping[str, np.ndarray]) -> _Groups:
    """Collect the groups of one dimension. Collective."""
    # A layer gives some entities a value each. A group is a layer's index, its values, and a name for a new number.
    layers: list[tuple[np.ndarray, np.ndarray | int]] = []
    found: list[tuple[Group, int, set[int], str]] = []
    for labelled, legend in groups_of(mesh):
        if labelled.dim == dim:
            found += [(group, len(layers), labels, str(group.number)) for group, labels in legend.labels.items()]
            layers.append((labelled.indices, labelled.values))
    for given in () if groups_of(mesh) else dict.fromkeys(each for each in tags if each.dim == dim):
        values = sorted(set().union(*mesh.comm.allgather(set(given.values.astype(int).tolist()))))
        found += [(Group(value), len(layers), {k}, f"{given.name}:{value}") for k, value in enumerate(values)]
        layers.append((given.indices, np.searchsorted(values, given.values.astype(int))))
    for name, entities in more.items():
        if not any(group.is_called(normal_name(name)) for group, *_ in found):
            found.append((Group(-1, name), len(layers), {0}, name))
            layers.append((np.asarray(entities, dtype=int), 0))

    names, members, wanted = dict[int, str](), defaultdict(list), {group.number for group, *_ in found}
    spare = (number for number in itertools.count(1) if number not in wanted)
    for group, layer, labels, stand_in in found:
        keeps = 0 <= group.number <= MAX_INDEX and group.number not in names
        number = group.number if keeps else next(spare)
        names[number] = group.name if keeps else group.name or stand_in
        for label in labels:
            members[layer, label].append(number)
    combinations, places = _combinations(mesh, dim, layers)
    return _Groups(names, [[n for key in enumerate(row) for n in members[key]] for row in combinations], places)


def _combinations(
    mesh: Mesh, dim: int, layers: list[tuple[np.ndarray, np.ndarray | int]]
) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Return the rows of values that occur on any rank, with −1 for none, and the row of each entity. Collective."""
    width = max(len(layers), 1)
    vector = la.vector(mesh.topology.index_map(dim), width, dtype=np.int64)
    table = vector.array.reshape(-1, width)
    table[:] = -1
    for column, (entities, values) in enumerate(layers):
        table[entities, column] = values
    vector.scatter_forward()
    marked = (table >= 0).any(axis=1)
    distinct, inverse = np.unique(table[marked], axis=0, return_inverse=True)
    own = [tuple(row) for row in distinct.tolist()]
    rows = sorted({(-1,) * width}.union(*mesh.comm.allgather(own)))
    place_of, places = {row: place for place, row in enumerate(rows)}, np.zeros(len(table), dtype=np.int64)
    places[marked] = np.array([place_of[row] for row in own], dtype=np.int64)[inverse.ravel()]
    return rows, places


def _send(comm: MPI.Intracomm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send each row of some arrays to its rank, and return the rows that arrive, by sender. Collective."""
    parts = np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])
    return [np.concatenate(comm.alltoall([array[rows] for rows in parts])) for array in arrays]


def _nodes(mesh: Mesh, element: basix.finite_element.FiniteElement) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return this rank's share of the points, their numbers, and the numbers in each owned cell. Collective.

    Two nodes are one if they agree in the topology and in space. So both a slit and a periodic seam stay open.
    """
    comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]].astype(float)
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    if not np.allclose(geometry.points, element.points):
        x = geometry.tabulate(0, element.points.astype(geometry.dtype))[0, :, :, 0] @ x
    dofmap = fem.functionspace(mesh, ("Lagrange", element.degree)).dofmap
    dofs = dofmap.index_map.local_to_global(dofmap.list[:count].ravel())
    ranks = dofs * comm.size // dofmap.index_map.size_global
    slack = np.repeat(_COINCIDENT * np.ptp(x, axis=1).max(axis=1), element.dim)
    dofs, x, slack, senders = _send(comm, ranks, dofs, x.reshape(-1, 3), slack, np.full(len(dofs), comm.rank))

    chosen, left = np.empty(len(dofs), dtype=np.int64), np.arange(len(dofs))
    while left.size:  # once for each side of the seams
        _, first, inverse = np.unique(dofs[left], return_index=True, return_inverse=True)
        chosen[left] = left[first][inverse]
        left = left[np.abs(x[left] - x[chosen[left]]).max(axis=1) > slack[left]]
    kept, inverse = np.unique(chosen, return_inverse=True)
    numbers = 1 + (comm.exscan(len(kept)) or 0) + np.arange(len(kept))
    nodes = np.empty(len(ranks), dtype=np.int64)
    nodes[np.argsort(ranks, kind="stable")] = _send(comm, senders, numbers[inverse])[0]
    return x[kept], numbers, nodes.reshape(count, element.dim)


def _in_first_order(mesh: Mesh, places: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
    """Sort the owned cells over all ranks by their index in the input, by which checkpoints know them. Collective."""
    try:
        index = np.array(mesh.topology.original_cell_index[: len(nodes)], dtype=np.int64)
    except RuntimeError:  # A submesh keeps none.
        index = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
    end = 1 + mesh.comm.allreduce(int(index.max(initial=0)), MPI.MAX)
    index, *arrays = _send(mesh.comm, index * mesh.comm.size // end, index, places, nodes)
    return [array[np.argsort(index)] for array in arrays]


def _tagged_facets(
    mesh: Mesh, element: basix.finite_element.FiniteElement, nodes: np.ndarray, groups: _Groups
) -> tuple[str, np.ndarray, np.ndarray]:
    """Return the facets' shape, and the places and nodes of this rank's share of those in a group. Collective."""
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    shape, corners = basix.cell.subentity_types(cell)[dim - 1][0], np.array(basix.topology(cell)[dim - 1])
    columns = corners
    if element.degree > 1 and dim > 1:
        own = basix.create_element(basix.ElementFamily.P, shape, element.degree, basix.LagrangeVariant.equispaced)
        vertices = basix.geometry(cell)[corners]
        points = vertices[:, :1] + own.points @ (vertices[:, 1:dim] - vertices[:, :1])
        columns = np.linalg.norm(points[:, :, None] - element.points, axis=3).argmin(axis=2)
    places = groups.places[mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(corners))[: len(nodes)]]
    cells, sides = np.nonzero(places)
    rows = nodes[cells[:, None], columns[sides]]
    # Both cells of a facet offer it. Only at a seam do they give it different nodes.
    places, rows = _send(mesh.comm, rows.min(axis=1) % mesh.comm.size, places[cells, sides], rows)
    kept = np.unique(identify(rows), return_index=True)[1]
    kept = kept[np.argsort(places[kept], kind="stable")]
    return shape.name, places[kept], rows[kept]


def _binary(**fields: Sequence[float] | np.ndarray) -> bytes:
    """Join arrays, each of which is named after its type."""
    return b"".join(np.asarray(values, dtype=dtype).tobytes() for dtype, values in fields.items())


def _element_blocks(
    comm: MPI.Intracomm, shape: str, places: np.ndarray, nodes: np.ndarray, before: int
) -> tuple[list[bytes], int]:
    """Return a block for each run of elements in one entity, and the number of elements so far. Collective."""
    count, size = nodes.shape
    if size > 1:
        nodes = nodes[:, np.argsort(gmsh_node_order(CellType[shape], size))]
    rows = np.column_stack([before + (comm.exscan(count) or 0) + 1 + np.arange(count), nodes])
    dim, code = SHAPES[shape].dim, _CODES[shape, size]
    blocks = [
        _binary(i4=[dim, places[start] + 1, code], u8=np.r_[stop - start, rows[start:stop].ravel()])
        for start, stop in itertools.pairwise([*np.flatnonzero(np.diff(places, prepend=-1)), count])
    ]
    return blocks, before + comm.allreduce(count)


def _preamble(comm: MPI.Intracomm, groups: dict[int, _Groups], points: np.ndarray) -> bytes:
    """Return the sections before the nodes. Each entity is given the box of the whole mesh. Collective."""
    extremes = maxima(comm, *(-points.min(axis=0, initial=np.inf)), *points.max(axis=0, initial=-np.inf))
    box = np.array(extremes) * [-1, -1, -1, 1, 1, 1]
    names, entities, counts = [], [], [0] * 4
    for dim, each in groups.items():
        quoted = {number: " ".join(name.replace('"', "'").splitlines()) for number, name in each.names.items() if name}
        names += [f'{dim} {number} "{name}"\n' for number, name in quoted.items()]
        counts[dim] = len(each.entities)
        for tag, numbers in enumerate(each.entities, start=1):
            entities.append(_binary(i4=[tag], f8=box if dim else box[:3], u8=[len(numbers)]))
            entities.append(_binary(i4=numbers, u8=[0] if dim else []))  # It is bounded by no others.
    return b"".join(
        [
            b"$MeshFormat\n4.1 1 8\n" + _binary(i4=[1]) + b"\n$EndMeshFormat\n",
            f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n".encode(errors="replace"),
            b"$Entities\n" + _binary(u8=counts) + b"".join(entities) + b"\n$EndEntities\n",
        ]
    )


def _rank_by_rank(comm: MPI.Intracomm, blocks: list[bytes]) -> Iterator[bytes]:
    """Yield the blocks of each rank in turn on rank 0. Collective, once it is run through."""
    if comm.rank:
        comm.ssend(blocks, 0)
        return
    yield from blocks
    for rank in range(1, comm.size):
        yield from comm.recv(source=rank)
