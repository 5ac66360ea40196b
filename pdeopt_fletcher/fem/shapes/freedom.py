"""What each node of a moving mesh may do: be pushed, slide, follow or stay."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, sum_array
from pdeopt_fletcher.fem.shapes.cells import MovingCells
from pdeopt_fletcher.fem.shapes.facets import FacetSets, summed
from pdeopt_fletcher.fem.shapes.patch import Patch

_PARALLEL = 1e-3  # the angle between normals that were rounded for a file


@dataclass(frozen=True)
class Freedom:
    """Its arrays have a row for each local node.

    Attributes:
        basis: Its rows turn a displacement into components, of which a sliding plane holds one.
        held: Whether each of those components is zero.
        pushed: Whether a node is on a moving facet, and can move.
    """

    basis: np.ndarray
    held: np.ndarray
    pushed: np.ndarray


def find_freedom(
    cells: MovingCells,
    sets: FacetSets,
    *,
    moving: np.ndarray,
    sliding: np.ndarray,
    fixed: np.ndarray,
    still: np.ndarray,
) -> Freedom:
    """Return the freedom of the nodes, or raise `InputError`. Collective.

    Args:
        cells: Those of the mesh.
        sets: Its facets.
        moving: Facets that are pushed.
        sliding: Facets that stay in their planes.
        fixed: Other facets that stay, as the rest of the boundary does.
        still: Cells that stay.
    """
    if sets.is_empty(moving):
        raise InputError("moving selects no facet: check its tag or its marker")
    if not sets.is_empty(moving & sliding):
        raise InputError("moving and sliding share a facet: give each facet to one of them")
    on_moving, in_still = Patch(cells, sets, moving).touched, summed(cells.index_map, cells.nodes[still]) > 0
    if anywhere(cells.comm, (on_moving & in_still).any()):
        raise InputError(
            "a sensor lies in a cell at the moving facets, but a sensor stays where it is, and its cell with it. "
            "Take it further away, or write that misfit as an integral"
        )
    basis, held = _planes(cells, Patch(cells, sets, sliding))
    held[in_still | Patch(cells, sets, (sets.exterior | fixed) & ~(moving | sliding)).touched] = True
    if not anywhere(cells.comm, (pushed := on_moving & ~held.all(axis=1)).any()):
        raise InputError("every node of the moving facets lies on a fixed facet too: refine the mesh")
    return Freedom(basis, held, pushed)


def _planes(cells: MovingCells, sliding: Patch) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis that has the normals of the sliding planes, and the components that those hold."""
    dim, (normals, areas), planes, groups = cells.dim, sliding.normals(), list[np.ndarray](), []
    left = np.ones(areas.shape, dtype=bool)
    while len(planes) <= dim and len(firsts := np.concatenate(cells.comm.allgather(normals[left][:1]))):
        cosines = normals @ firsts[0]
        groups.append(left & (np.abs(cosines) > np.cos(_PARALLEL)))
        mean = sum_array(cells.comm, (np.sign(cosines) * areas)[groups[-1]] @ normals[groups[-1]])
        planes.append(np.round(mean / np.linalg.norm(mean), 14))
        left &= ~groups[-1]
    if planes and np.linalg.matrix_rank(planes, _PARALLEL) < len(planes):
        raise InputError(
            f"sliding must lie on {'straight lines' if dim == 2 else 'planes'} in at most {dim} independent "
            "directions, and it is curved or has more. Leave some of those facets fixed, or let them move"
        )
    rows = np.vstack([planes, scipy.linalg.null_space(planes).T]) if planes else np.eye(dim)
    # As near to the identity as can be, for multigrid takes the components for those of a displacement.
    order = list(max(itertools.permutations(range(dim)), key=lambda each: np.abs(rows[list(each)]).trace()))
    held = np.zeros((sliding.touched.size, dim), dtype=bool)
    for k, group in enumerate(groups):
        held[:, order.index(k)] = sliding.at_nodes(1.0 * group) > 0
    return rows[order] * np.where(np.diag(rows[order]) < 0, -1, 1)[:, None], held
