"""The whole mesh on one rank: its cells, checked and labelled."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
from dolfinx.mesh import CellType

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.cells import Cells, identify, near
from pdeopt_fletcher.mesh.defects import refuse_cracks, refuse_defects, refuse_stray_facets, with_shared_nodes
from pdeopt_fletcher.mesh.labels import UNTAGGED, Legend, label_entities
from pdeopt_fletcher.mesh.periodic import Periodic, periodic_axes
from pdeopt_fletcher.mesh.seams import match_faces
from pdeopt_fletcher.mesh.shapes import Shape
from pdeopt_fletcher.mesh.source import Block, Group, Source, require_finite
from pdeopt_fletcher.private import gmsh_node_order, vtk_node_order

# Relative to the size of the mesh, a coordinate below this is round-off from the CAD kernel.
_FLAT = 1e-12


@dataclass(frozen=True)
class Outline:
    """What all ranks need to know about a mesh.

    Attributes:
        shape: The shape of the cells.
        degree: The degree of the geometry.
        gdim: The number of coordinates of a point.
        cell_count: The number of cells.
        cell_legend: What the cell labels stand for.
        facet_legend: What the facet labels stand for.
        exterior: The facet labels that occur on the boundary.
        interior: The facet labels that occur between two cells.
        periodic: Whether some opposite faces are glued.
    """

    shape: Shape
    degree: int
    gdim: int
    cell_count: int
    cell_legend: Legend
    facet_legend: Legend
    exterior: set[int]
    interior: set[int]
    periodic: bool = False


@dataclass(frozen=True)
class WholeMesh:
    """A mesh that is ready to be distributed.

    Attributes:
        outline: Its description.
        points: One row of coordinates for each point.
        cells: One row of point indices for each cell, in DOLFINx's order.
        labels: One row for each cell: its label, then those of its facets.
        glued: If the mesh is periodic, the vertices of each cell, with one number for those that are joined.
    """

    outline: Outline
    points: np.ndarray
    cells: np.ndarray
    labels: np.ndarray
    glued: np.ndarray | None = None


def _members(blocks: list[Block], entities: np.ndarray, declared: list[Group]) -> dict[Group, list]:
    """Gather each group's entities. `entities` has that of each row of the blocks, or -1."""
    members: dict[Group, list] = defaultdict(list, {group: [] for group in declared})
    start = 0
    for block in blocks:
        for group, rows in block.groups.items():
            found = entities[start + rows]
            if (found < 0).any() and not block.may_miss:
                raise InputError(
                    f"{block.tag_file} belongs to another mesh: it tags {block.shape.plural} that this lacks"
                )
            members[group].append(found[found >= 0])
        start += len(block.nodes)
    return members


def _cell_blocks(source: Source) -> list[Block]:
    """Return the blocks of the highest dimension, which must agree in shape and order."""
    dim = max((block.shape.dim for block in source.blocks if len(block.nodes)), default=0)
    if dim == 0:
        raise InputError("the file has no cells")
    blocks = [block for block in source.blocks if block.shape.dim == dim and len(block.nodes) and not block.tag_file]
    counts: Counter[Shape] = Counter()
    for block in blocks:
        counts[block.shape] += len(block.nodes)
    if len(counts) > 1:
        found = " and ".join(shape.counted(count) for shape, count in counts.items())
        raise InputError(f"mixed cells are not supported, and the mesh has {found}: remesh with one shape")
    shape, sizes = blocks[0].shape, sorted({block.nodes.shape[1] for block in blocks})
    if not shape.nodes:
        raise InputError(f"{shape.plural} are not supported: remesh with tetrahedra or hexahedra")
    if len(sizes) > 1:
        raise InputError(f"mixed cells are not supported, and the {shape.plural} have {sizes} nodes")
    if sizes[0] not in shape.nodes:
        raise InputError(
            f"{shape.plural} with {sizes[0]} nodes are not supported: "
            f"use complete elements, with {' or '.join(map(str, shape.nodes))} nodes"
        )
    return blocks


def _trim(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the last coordinates where they are zero throughout."""
    require_finite(points)
    if points.shape[1] < dim:
        raise InputError(f"the cells have {dim} dimensions but the points only {points.shape[1]}")
    tolerance = _FLAT * np.ptp(points, axis=0).max()
    while points.shape[1] > dim and np.abs(points[:, -1]).max() <= tolerance:
        points = points[:, :-1]
    return np.ascontiguousarray(points)


def _number_facets(source: Source, cells: Cells, vertices: np.ndarray) -> tuple[np.ndarray, dict[Group, list]]:
    """Check how the cells fit. Return a number for each facet of each, and the facets of each group.

    `vertices` are those of the cells, among the points of the source.
    """
    dim = cells.shape.dim - 1
    size = cells.local(dim).shape[1]
    sides = vertices[:, cells.local(dim)].reshape(-1, size)
    blocks = [
        block for block in source.blocks if block.groups and block.shape.dim == dim and block.shape.nodes[0] == size
    ]
    if any(block.nodes.shape[1] < size for block in blocks):
        raise InputError(f"a tagged facet has fewer than {size} nodes")
    rows = np.concatenate([sides, *(block.vertices for block in blocks)])
    numbers = identify(rows)
    facets, tagged = numbers[: len(sides)].reshape(len(vertices), -1), numbers[len(sides) :]
    refuse_defects(cells, facets)
    cells_a_facet = np.bincount(facets.ravel(), minlength=numbers.max() + 1)
    # Gmsh also saves the boundaries of regions that it leaves out.
    found = cells_a_facet[tagged] > 0
    members = _members(blocks, np.where(found, tagged, -1), source.declared.get(dim, []))
    if not found.all():
        strays = _members(
            [replace(block, may_miss=True) for block in blocks], np.where(found, -1, range(len(found))), []
        )
        for group, missing in strays.items():
            corners = source.points[rows[len(sides) + np.concatenate(missing)]]
            # A tag with no facet at all is refused when it is used.
            if len(corners) and any(map(len, members[group])):
                refuse_stray_facets(cells, corners, str(group))
    return facets, members


def _is_exterior(facets: np.ndarray) -> np.ndarray:
    return np.bincount(facets.ravel())[facets] == 1


def _glue_facets(
    facets: np.ndarray, members: dict[Group, list], corners: np.ndarray
) -> tuple[np.ndarray, dict[Group, list]]:
    """Number the facets anew by their glued corners. One on a seam is then in the groups of both its faces."""
    numbers = np.empty(facets.max() + 1, dtype=np.int64)
    numbers[facets.ravel()] = identify(corners.reshape(facets.size, -1))
    return numbers[facets], {group: [numbers[each] for each in found] for group, found in members.items()}


def check_source(source: Source, periodic: Periodic = False) -> WholeMesh:
    """Pick out the cells, merge repeated ones, match periodic faces, and label cells and facets."""
    blocks = _cell_blocks(source)
    shape, size = blocks[0].shape, blocks[0].nodes.shape[1]
    permutation = {"gmsh": gmsh_node_order, "vtk": vtk_node_order}[source.ordering](CellType[shape.name], size)
    rows = np.concatenate([block.nodes for block in blocks])[:, permutation]

    # MSH 2.2 repeats a cell for each of its groups, and XDMF for each set of tags.
    tagged = [block for block in source.blocks if block.tag_file and block.shape == shape]
    numbers = identify(np.concatenate([rows[:, : shape.nodes[0]], *(block.nodes for block in tagged)]))
    distinct, first = np.unique(numbers[: len(rows)], return_index=True)
    kept = np.sort(first)
    cell_of = np.full(len(numbers), -1)
    cell_of[distinct] = np.searchsorted(kept, first)
    members = _members(blocks + tagged, cell_of[numbers], source.declared.get(shape.dim, []))
    cell_labels, cell_legend = label_entities("cell", len(kept), members)
    names = list(dict.fromkeys(block.piece for block in blocks))
    pieces = np.repeat([names.index(block.piece) for block in blocks], [len(block.nodes) for block in blocks])
    if source.disjoint and (twice := pieces != (owners := pieces[kept][cell_of[numbers[: len(rows)]]])).any():
        row = twice.argmax()
        raise InputError(f"{names[owners[row]]} and {names[pieces[row]]} overlap {near(source.points[rows[row]])}")
    nodes = rows[kept]
    del rows, numbers, cell_of, members

    # Points outside the cells, such as the centre of an arc, must not decide the dimension.
    used = np.zeros(len(source.points), dtype=bool)
    used[nodes] = True
    cells = Cells(shape, _trim(source.points[used].astype(float), shape.dim), (np.cumsum(used) - 1)[nodes])
    cells = with_shared_nodes(cells)
    facets, members = _number_facets(source, cells, nodes[:, : shape.nodes[0]])
    if len(names) > 1:
        refuse_cracks(cells, _is_exterior(facets), pieces[kept], names)
    glued = None
    if axes := periodic_axes(periodic, cells.points.shape[1]):
        glued = match_faces(cells, _is_exterior(facets), axes)
        facets, members = _glue_facets(facets, members, glued[:, cells.local(shape.dim - 1)])
    labels, facet_legend = label_entities("facet", facets.max() + 1, members)
    facet_labels, exterior = labels[facets], _is_exterior(facets)
    outline = Outline(
        shape=shape,
        degree=cells.degree,
        gdim=cells.points.shape[1],
        cell_count=len(nodes),
        cell_legend=cell_legend,
        facet_legend=facet_legend,
        exterior=set(np.unique(facet_labels[exterior]).tolist()) - {UNTAGGED},
        interior=set(np.unique(facet_labels[~exterior]).tolist()) - {UNTAGGED},
        periodic=bool(axes),
    )
    return WholeMesh(outline, cells.points, cells.nodes, np.column_stack([cell_labels, facet_labels]), glued)
