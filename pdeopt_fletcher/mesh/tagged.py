"""A mesh whose regions and boundaries can be selected by name or number."""

from collections.abc import Sequence
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.spelling import Editable, one
from pdeopt_fletcher.mesh.labels import UNTAGGED, Legend
from pdeopt_fletcher.mesh.whole import Outline

# A mesh may outlive its TaggedMesh. Neither MeshTags nor legends refer to the key, so an entry goes with its mesh.
_GROUPS = WeakKeyDictionary[Mesh, list[tuple[MeshTags, Legend]]]()


def groups_of(mesh: Mesh) -> list[tuple[MeshTags, Legend]]:
    """Return the labels of cells and of facets with their legends, or nothing if no TaggedMesh was made of a mesh."""
    return _GROUPS.get(mesh, [])


def _mesh_tags(mesh: Mesh, dim: int, labels: np.ndarray, legend: Legend) -> tuple[MeshTags, MeshTags]:
    """Return tags with the file's numbers, and tags with the labels: one object where they agree."""
    entities = np.flatnonzero(labels != UNTAGGED).astype(np.int32)
    numbered = labelled = meshtags(mesh, dim, entities, labels[entities])
    if any(label != number for label, number in legend.numbers.items()):
        distinct, positions = np.unique(labels[entities], return_inverse=True)
        numbers = np.array([legend.numbers[label] for label in distinct], dtype=np.int32)
        numbered = meshtags(mesh, dim, entities, numbers[positions])
    numbered.name = f"{legend.kind}_tags"
    return numbered, labelled


def _select(tags: Sequence[str | int], legend: Legend, other: Legend) -> list[int]:
    labels: set[int] = set()
    for tag in tags:
        if other.has(tag) and not legend.has(tag):
            raise InputError(f"{tag!r} tags {other.kind}s, not {legend.kind}s: {legend}")
        labels |= legend.select(tag)
    return sorted(labels)


class TaggedMesh(Editable):
    """A mesh with its groups of cells and facets. `read_mesh` makes it.

    A tag is the name or the number of a group. Several tags select the union of their groups. A tag that
    is unknown, or empty on all ranks, raises `InputError`. No method communicates.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: The group number of each tagged cell: the lowest, if it is in several groups.
        facet_tags: The same for facets.
    """

    _editable: ClassVar = {"mesh": one(Mesh), "cell_tags": one(MeshTags), "facet_tags": one(MeshTags)}

    def __init__(self, mesh: Mesh, outline: Outline, cell_labels: np.ndarray, facet_labels: np.ndarray) -> None:
        dim = mesh.topology.dim
        self.mesh = mesh
        self.cell_tags, self._cell_labels = _mesh_tags(mesh, dim, cell_labels, outline.cell_legend)
        self.facet_tags, self._facet_labels = _mesh_tags(mesh, dim - 1, facet_labels, outline.facet_legend)
        self._outline = outline
        _GROUPS[mesh] = [(self._cell_labels, outline.cell_legend), (self._facet_labels, outline.facet_legend)]

    def __repr__(self) -> str:
        outline = self._outline
        return (
            f"<TaggedMesh of {outline.shape.counted(outline.cell_count)}, "
            f"cell tags {outline.cell_legend.brief()}, facet tags {outline.facet_legend.brief()}>"
        )

    def dx(self, *tags: str | int) -> ufl.Measure:
        """Return the measure of the tagged cells, or of all cells."""
        return self._measure("dx", self._select_cells(tags), self._cell_labels)

    def ds(self, *tags: str | int) -> ufl.Measure:
        """Return the measure of the tagged facets on the boundary, or of the whole boundary."""
        labels = self._select_side(tags, self._outline.exterior, "on the boundary: use dS")
        return self._measure("ds", labels, self._facet_labels)

    def dS(self, *tags: str | int) -> ufl.Measure:
        """Return the measure of the tagged facets between two cells, or of all such facets."""
        labels = self._select_side(tags, self._outline.interior, "between two cells: use ds")
        return self._measure("dS", labels, self._facet_labels)

    def cells(self, *tags: str | int) -> np.ndarray:
        """Return the sorted local indices of the tagged cells, or of all cells, ghosts included."""
        if not tags:
            index_map = self.mesh.topology.index_map(self.mesh.topology.dim)
            return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        return self._cell_labels.indices[np.isin(self._cell_labels.values, self._select_cells(tags))]

    def facets(self, *tags: str | int) -> np.ndarray:
        """Return the sorted local indices of the tagged facets, ghosts included.

        With no tag, return the boundary facets that this rank owns.
        """
        if not tags:
            return exterior_facet_indices(self.mesh.topology)
        return self._facet_labels.indices[np.isin(self._facet_labels.values, self._select_facets(tags))]

    def _select_cells(self, tags: Sequence[str | int]) -> list[int]:
        return _select(tags, self._outline.cell_legend, self._outline.facet_legend)

    def _select_facets(self, tags: Sequence[str | int]) -> list[int]:
        return _select(tags, self._outline.facet_legend, self._outline.cell_legend)

    def _select_side(self, tags: Sequence[str | int], side: set[int], advice: str) -> list[int]:
        for tag in tags:
            if side.isdisjoint(self._select_facets([tag])):
                raise InputError(f"the tag {tag!r} has no facet {advice}")
        return sorted(side.intersection(self._select_facets(tags)))

    def _measure(self, kind: str, labels: list[int], data: MeshTags) -> ufl.Measure:
        if not labels:
            # With data attached, DOLFINx would refuse this measure after a plain ufl.dx in a form.
            return ufl.Measure(kind, domain=self.mesh)
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=tuple(labels), subdomain_data=data)
