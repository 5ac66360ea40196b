"""The cells of a moving mesh: how good they are, how far a step may take them, and the guard against their collapse."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdeopt_fletcher.core.parallel import anywhere, maxima
from pdeopt_fletcher.fem.statement.rewriting import Expression

MOST_DISTORTION = 5.0  # first quality over present quality, from which a cell is guarded
MOST_SCALING = 30.0  # of a cell's size, either way, likewise
_LEAST_LEFT = 1 / 3  # of a cell's volume and of its quality after a step; its inverse limits growth
SHORTER = 0.85  # the factor by which a step is cut


class MovingCells:
    """The maps of the local cells at some points. A displacement is an array with a row for each local node.

    Attributes:
        space: That of the displacement.
        nodes: Those of each cell, in that space.
        first: Their coordinates on the mesh at rest, by cell.
        element: That of one component.
        volumes: Those of the owned cells at rest.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh = space.mesh
        self.space, self.mesh, self.index_map = space, mesh, space.dofmap.index_map
        self.comm, self.dim, self.nodes = mesh.comm, mesh.topology.dim, space.dofmap.list
        self.owned = mesh.topology.index_map(self.dim).size_local
        self.first = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, : self.dim]
        self.element, shape = space.ufl_element().basix_element, mesh.basix_cell()
        corners, degree = basix.geometry(shape), self.element.degree
        # The determinant of a bilinear map is least at a corner. Other maps are sampled between their nodes too.
        divisions = 1 if degree == 1 and self.dim == 2 else 2 * degree
        self._points = basix.create_lattice(shape, divisions, basix.LatticeType.equispaced, True)
        if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            self._points = corners.mean(axis=0, keepdims=True)
        simplex = len(corners) == self.dim + 1
        edges = (np.eye(self.dim) + 1) / 2 if simplex else np.eye(self.dim)  # the Gram matrix of a regular cell
        self._from_regular = np.linalg.inv(np.linalg.cholesky(edges).T)
        self._slopes = self.element.tabulate(1, self._points)[1:, :, :, 0]
        self._at_rest = self._maps(self.first)
        self._first_volumes = _determinants(self._at_rest)
        regular_volume = basix.cell.volume(shape) / np.linalg.det(self._from_regular)
        self.volumes = regular_volume * np.abs(self._first_volumes[: self.owned]).mean(axis=1)
        self._first_qualities = _qualities(self._at_rest)

    def _maps(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the Jacobian from a regular cell, by cell and point."""
        slopes = np.einsum("rpn,rs->nps", self._slopes, self._from_regular)
        return np.tensordot(coordinates - coordinates[:, :1], slopes, (1, 0)).transpose(0, 2, 1, 3)

    def _moved(self, displacement: np.ndarray) -> np.ndarray:
        return self._at_rest + self._maps(displacement[self.nodes])

    def least_height(self) -> float:
        """Return about the thickness of the thinnest cell at rest. Collective."""
        heights = np.abs(self._first_volumes) / np.linalg.norm(self._at_rest, axis=(2, 3)) ** (self.dim - 1)
        return self.comm.allreduce(heights.min(initial=np.inf), MPI.MIN)

    def sizes(self, displacement: np.ndarray) -> np.ndarray:
        """Return about the length of each cell."""
        return np.abs(_determinants(self._moved(displacement))).mean(axis=1) ** (1 / self.dim)

    def least_quality(self, displacement: np.ndarray) -> float:
        """Return the mean ratio of the worst cell: 1 for a regular one, and 0 for a flat one. Collective."""
        return self.comm.allreduce(_qualities(self._moved(displacement)).min(initial=1.0), MPI.MIN)

    def strain(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by cell and point the distortion and the change of size, over those from which the guard acts."""
        maps = self._moved(displacement)
        scalings = np.abs(_determinants(maps) / self._first_volumes) ** (1 / self.dim)
        distortions = self._first_qualities / _qualities(maps)
        return distortions / MOST_DISTORTION, np.maximum(scalings, 1 / scalings) / MOST_SCALING

    def longest(self, displacement: np.ndarray, step: np.ndarray) -> float:
        """Return the fraction of a step that leaves each cell a part of its volume and its quality. Collective."""
        here, change = (
            each.reshape(-1, self.dim, self.dim) for each in (self._moved(displacement), self._maps(step[self.nodes]))
        )
        volumes, qualities, fraction = _determinants(here), _qualities(here), 1.0

        def are_spoilt(at: np.ndarray | slice) -> np.ndarray:
            there, half = (here[at] + part * fraction * change[at] for part in (1, 1 / 2))
            # Half way too, since a cell that has passed through a point looks sound again.
            whole, halved = _determinants(there) / volumes[at], _determinants(half) / volumes[at]
            left = np.min([whole, halved, _qualities(there) / qualities[at]], axis=0)
            return (left < _LEAST_LEFT) | (whole * _LEAST_LEFT > 1)

        while anywhere(self.comm, (spoilt := np.flatnonzero(are_spoilt(slice(None)))).size > 0):
            while spoilt.size:
                fraction *= SHORTER
                spoilt = spoilt[are_spoilt(spoilt)]
            fraction = -maxima(self.comm, -fraction)[0]
        return fraction

    def guard(self, gradient: Expression, weight: fem.Constant) -> ufl.Form:
        """Return a term that is zero until `strain` passes 1, grows without bound, and is NaN for an inverted cell."""
        at_rest = ufl.Jacobian(self.mesh) * ufl.as_matrix(self._from_regular.tolist())
        moved, scaling = gradient * at_rest, ufl.exp(ufl.ln(ufl.det(gradient)) / self.dim)
        distortion = ufl.inner(moved, moved) / ufl.inner(at_rest, at_rest) / scaling**2
        strains = distortion / MOST_DISTORTION, scaling / MOST_SCALING, 1 / (scaling * MOST_SCALING)
        shares = np.full(len(self._points), basix.cell.volume(self.mesh.basix_cell()) / len(self._points))
        density = sum(ufl.conditional(each < 1, 0, (each - 1) ** 3) for each in strains)
        return weight * density * at_points(self.mesh, self._points, shares)

    def guard_forces(self, strains: np.ndarray) -> np.ndarray:
        """Return about what the guard's force on the owned cells would do over their first size, for a weight of 1."""
        return 3 * np.maximum(strains - 1, 0) ** 2 * strains**2 * MOST_DISTORTION * self.volumes


def at_points(mesh: Mesh, points: np.ndarray, weights: np.ndarray) -> ufl.Measure:
    """Return the measure of all cells with a given rule."""
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    return ufl.dx(mesh, metadata=rule | {"quadrature_degree": 2})


def _determinants(maps: np.ndarray) -> np.ndarray:
    """LAPACK takes ten times as long for so small a matrix."""
    if maps.shape[-1] == 2:
        return maps[..., 0, 0] * maps[..., 1, 1] - maps[..., 0, 1] * maps[..., 1, 0]
    return (maps[..., 0] * np.cross(maps[..., 1], maps[..., 2])).sum(axis=-1)


def _qualities(maps: np.ndarray) -> np.ndarray:
    dim = maps.shape[-1]
    return dim * np.abs(_determinants(maps)) ** (2 / dim) / np.einsum("...ij,...ij->...", maps, maps)
