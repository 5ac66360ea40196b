"""What each node of a moving mesh may do: be pushed, slide, follow or stay."""

import itertools
from dataclasses import dataclass

import basix
import numpy as np
import scipy.linalg
from dolfinx import fem

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, maxima, sum_array
from pdeopt_fletcher.fem.location import nearest_cells
from pdeopt_fletcher.fem.shapes.cells import MovingCells
from pdeopt_fletcher.fem.shapes.facets import FacetSets, summed

_CORNER = np.radians(70)  # by which the normal turns at a node that has more than one
_CREASE = np.radians(30)  # likewise, from which a cell that fills the corner may have to flatten
_ONE_SIDED = 0.7  # the mean of the unit vectors from a node into its facets, which is 1 at a cusp
_JUST_OUTSIDE = 0.01  # of the size of a facet
_PARALLEL = 1e-3  # the angle between normals that were rounded for a file


@dataclass(frozen=True)
class _Patch:
    """Some facets, as seen from the owned cells: by side of a facet, and then by node on it."""

    cells: np.ndarray
    places: np.ndarray
    local: np.ndarray
    nodes: np.ndarray


class Boundary:
    """Its methods are collective, and take displacements with a row for each local node.

    Args:
        space: That of the displacement.
        cells: Its cells.
        sets: Its facets.
        moving: Facets that are pushed.
        sliding: Facets that stay in their planes.
        fixed: Further facets that stay, as the rest of the boundary does.
        still: Cells that stay.

    Attributes:
        basis: The rows turn a displacement into components, of which sliding holds single ones.
        held: For each node, whether each of those components is zero.
        pushed: Whether a node is on a moving facet, and can move.
        extent: The diagonal of the box around the moving facets at rest.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        cells: MovingCells,
        sets: FacetSets,
        *,
        moving: np.ndarray,
        sliding: np.ndarray,
        fixed: np.ndarray,
        still: np.ndarray,
    ) -> None:
        self._map, self._comm, self._cells, self._sets = space.dofmap.index_map, space.mesh.comm, cells, sets
        self._mesh = space.mesh
        if sets.is_empty(moving):
            raise InputError("moving selects no facet: check its tag or its marker")
        if not sets.is_empty(moving & sliding):
            raise InputError("moving and sliding share a facet: give each facet to one of them")
        self._moving = self._patch(moving)
        self._exterior = sets.exterior[sets.at(self._moving.cells, self._moving.places)]
        self._on_moving = on_moving = self._marked(self._moving.nodes)
        if anywhere(self._comm, (on_moving & self._marked(cells.nodes[still])).any()):
            raise InputError(
                "a sensor lies in a cell at the moving facets, but a sensor stays where it is, and its cell with it. "
                "Take it further away, or write that misfit as an integral"
            )
        self.basis, self.held = self._planes(self._patch(sliding))
        self.held[self._marked(self._patch((sets.exterior | fixed) & ~(moving | sliding)).nodes)] = True
        self.held[self._marked(cells.nodes[still])] = True
        self.pushed = on_moving & ~self.held.all(axis=1)
        if not anywhere(self._comm, self.pushed.any()):
            raise InputError("every node of the moving facets lies on a fixed facet too: refine the mesh")
        points = cells.first[self._moving.cells[:, None], self._moving.local].reshape(-1, cells.dim)
        upper, lower = (maxima(self._comm, *each.max(axis=0, initial=-np.inf)) for each in (points, -points))
        self.extent = float(np.linalg.norm(np.add(upper, lower)))

    def _patch(self, facets: np.ndarray) -> _Patch:
        cells, places = self._sets.sides(facets)
        local = np.array(self._cells.element.entity_closure_dofs[self._cells.dim - 1])[places]
        return _Patch(cells, places, local, self._cells.nodes[cells[:, None], local])

    def _marked(self, nodes: np.ndarray) -> np.ndarray:
        return summed(self._map, nodes) > 0

    def _normals(self, patch: _Patch, displacement: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the outward normal of each facet at each of its nodes, and the node's share of its area."""
        element, shape = self._cells.element, self._cells.element.cell_type
        x = self._cells.first[patch.cells] + (
            0 if displacement is None else displacement[self._cells.nodes[patch.cells]]
        )
        slopes = element.tabulate(1, element.points)[1:, :, :, 0]
        maps = np.einsum("fnx,rfpn->fpxr", x - x[:, :1], slopes[:, patch.local])
        frames = basix.cell.facet_jacobians(shape)
        sizes = np.sqrt(np.linalg.det(frames.mT @ frames)) * basix.cell.facet_reference_volumes(shape)
        reference = (sizes[:, None] * basix.cell.facet_outward_normals(shape))[patch.places]
        areas = np.einsum("fprx,fr,fp->fpx", np.linalg.inv(maps), reference, np.abs(np.linalg.det(maps)))
        lengths = np.linalg.norm(areas, axis=2)
        return areas / lengths[..., None], lengths / patch.local.shape[1]

    def _planes(self, patch: _Patch) -> tuple[np.ndarray, np.ndarray]:
        dim, (normals, areas), planes, groups = self._cells.dim, self._normals(patch), list[np.ndarray](), []
        left = np.ones(areas.shape, dtype=bool)
        while len(planes) <= dim and len(firsts := np.concatenate(self._comm.allgather(normals[left][:1]))):
            cosines = normals @ firsts[0]
            groups.append(left & (np.abs(cosines) > np.cos(_PARALLEL)))
            mean = sum_array(self._comm, (np.sign(cosines) * areas)[groups[-1]] @ normals[groups[-1]])
            planes.append(np.round(mean / np.linalg.norm(mean), 14))
            left &= ~groups[-1]
        if planes and np.linalg.matrix_rank(planes, _PARALLEL) < len(planes):
            raise InputError(
                f"sliding must lie on straight {'lines' if dim == 2 else 'planes'} in at most {dim} independent "
                "directions, and it is curved or has more. Leave some of those facets fixed, or let them move"
            )
        rows = np.vstack([np.reshape(planes, (-1, dim)), scipy.linalg.null_space(planes).T]) if planes else np.eye(dim)
        # As near to the identity as can be, for multigrid takes the components for those of a displacement.
        order = list(max(itertools.permutations(range(dim)), key=lambda each: np.abs(rows[list(each)]).trace()))
        held = np.zeros((self._map.size_local + self._map.num_ghosts, dim), dtype=bool)
        for k, group in enumerate(groups):
            held[:, order.index(k)] = self._marked(patch.nodes[group])
        return rows[order] * np.where(np.diag(rows[order]) < 0, -1, 1)[:, None], held

    def _spreads(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each node the sum of n nᵀ over its normals n, as a mean, and its share of the moving area."""
        patch = self._moving
        normals, areas = self._normals(patch, displacement)
        areas = areas / np.where(self._exterior, 1, 2)[:, None]  # an interior facet is seen from both sides
        points = self._cells.first[patch.cells[:, None], patch.local] + displacement[patch.nodes]
        inward = points.mean(axis=1, keepdims=True) - points
        lengths = np.linalg.norm(inward, axis=2, keepdims=True)
        inward /= np.maximum(lengths, lengths.max(axis=1, keepdims=True) / 2)
        counts = np.maximum(summed(self._map, patch.nodes), 1)[:, None]
        spreads = summed(self._map, patch.nodes, normals[..., None] * normals[..., None, :]) / counts[..., None]
        # The normals at a sharp tip are nearly parallel, but all its facets lie to one side of it.
        tips = summed(self._map, patch.nodes, inward) / counts
        tips *= np.linalg.norm(tips, axis=1, keepdims=True) > _ONE_SIDED
        return (spreads + tips[..., None] * tips[:, None])[self.pushed], summed(self._map, patch.nodes, areas)

    def directions(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each node the projector onto its normals, and its share of the moving area.

        A corner or a junction has several normals. No sign is needed, so an interface needs no orientation.
        """
        spreads, shares = self._spreads(displacement)
        values, vectors = np.linalg.eigh(spreads)
        projectors = np.zeros((shares.size, self._cells.dim, self._cells.dim))
        projectors[self.pushed] = vectors * (values > np.sin(_CORNER / 2) ** 2)[:, None] @ vectors.mT
        return projectors, shares * self.pushed

    def _corners(self, displacement: np.ndarray, angle: float) -> np.ndarray:
        corners = np.zeros(self.pushed.size, dtype=bool)
        corners[self.pushed] = np.linalg.eigvalsh(self._spreads(displacement)[0])[:, -2] > np.sin(angle / 2) ** 2
        return corners

    def turn(self, before: np.ndarray, after: np.ndarray) -> float:
        """Return the largest angle by which a normal of the moving facets differs between two displacements."""
        first, second = (self._normals(self._moving, each)[0] for each in (before, after))
        return maxima(self._comm, np.arccos(min((first * second).sum(axis=2).min(initial=1), 1)))[0]

    def overlap(self, displacement: np.ndarray) -> np.ndarray | None:
        """Return a point just outside a moving facet that has come to lie inside the mesh, if there is one."""
        covered = [self._covered(each) for each in (0 * displacement, displacement)]
        (_, before), (points, now) = covered  # the two sides of a slit cover each other from the start
        return points[now & ~before][0] if (now & ~before).any() else None

    def _covered(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        patch, cells, geometry = self._moving, self._cells, self._mesh.geometry
        normals, areas = self._normals(patch, displacement)
        nodes = cells.first[patch.cells[:, None], patch.local] + displacement[patch.nodes]
        # The last node of a curved facet lies within it, or on an edge.
        straight = cells.element.degree == 1
        middles, normals = (each.mean(axis=1) if straight else each[:, -1] for each in (nodes, normals))
        own = (middles + _JUST_OUTSIDE * areas.sum(axis=1, keepdims=True) ** (1 / (cells.dim - 1)) * normals)[
            self._exterior
        ]
        points, at_rest = np.concatenate(self._comm.allgather(own)), geometry.x.copy()
        try:
            geometry.x[geometry.dofmaps[0], : cells.dim] = cells.first + displacement[cells.nodes]
            found = nearest_cells(self._mesh, np.pad(points, ((0, 0), (0, 3 - cells.dim))))[0] >= 0
        finally:
            geometry.x[:] = at_rest
        return points, sum_array(self._comm, 1.0 * found) > 0

    def flattened_corners(self, displacement: np.ndarray) -> np.ndarray:
        """Tell which cells have filled a corner of the first shape that is now gone. They are as good as gone too."""
        nodes, of_facet = self._cells.nodes, self._moving.local.shape[1]
        was, still = self._corners(0 * displacement, _CREASE), self._corners(displacement, _CORNER)
        return (self._on_moving[nodes].sum(axis=1) > of_facet) & was[nodes].any(axis=1) & ~still[nodes].any(axis=1)
