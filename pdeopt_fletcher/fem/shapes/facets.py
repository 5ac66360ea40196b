"""Sets of facets, as a user gives them and as the forms imply them. A set is a mask on the local facets."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, shared_errors
from pdeopt_fletcher.fem.statement.tags import check_tags

type Facets = ufl.Measure | np.ndarray | list[ufl.Measure | np.ndarray]


def summed(index_map: IndexMap, places: np.ndarray, values: np.ndarray | float = 1.0) -> np.ndarray:
    """Add rows of values at some local places, over all ranks, and return the sums with ghosts. Collective."""
    shape = np.shape(values)[np.ndim(places) :]
    vector = la.vector(index_map, int(np.prod(shape)))
    np.add.at(vector.array.reshape(-1, *shape), places, values)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(-1, *shape).copy()


class FacetSets:
    """Its methods are collective.

    Attributes:
        exterior: The facets of the boundary.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, topology, dim = mesh, mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        self._map, self._cells = topology.index_map(dim - 1), topology.index_map(dim).size_local
        self._of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)
        self.exterior = self._mask(exterior_facet_indices(topology))

    def _mask(self, facets: np.ndarray) -> np.ndarray:
        return summed(self._map, facets) > 0

    def read(self, given: object, name: str) -> np.ndarray:
        """Return the facets of a measure, of an array, or of a list of those."""
        measures = ufl.Measure | ufl.measure.MeasureSum
        if isinstance(given, list | tuple) and any(isinstance(each, measures | np.ndarray) for each in given):
            return np.any([self.read(each, name) for each in given], axis=0)
        if isinstance(given, measures):
            form = fem.Constant(self._mesh, 1.0) * given
            check_tags(self._mesh, form, name)
            for term in form.integrals():
                whole = term.subdomain_id() == "everywhere" and term.integral_type() == "interior_facet"
                if whole or "facet" not in term.integral_type() or term.ufl_domain() != self._mesh.ufl_domain():
                    raise InputError(f"{name} must be a measure of this mesh's facets: ds, or ds or dS with a tag")
            return np.any([self._of_term(term) for term in form.integrals()], axis=0)
        with shared_errors(self._mesh.comm):
            facets = np.asarray([] if given is None else given)
            if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
                raise InputError(
                    f"{name} must be a measure such as ds(1), or an array of facet indices, not {type(given).__name__}"
                )
            if ((facets < 0) | (facets >= self.exterior.size)).any():
                raise InputError(f"{name} has an index that is no facet of the mesh")
        return self._mask(facets.astype(np.int32))

    def _of_term(self, term: ufl.Integral) -> np.ndarray:
        side = self.exterior == (term.integral_type() == "exterior_facet")
        if term.subdomain_id() == "everywhere":
            return side
        entities = _tagged(term)
        if not isinstance(term.subdomain_data(), MeshTags):  # pairs of a cell and its facet
            entities = self._of_cells[tuple(entities.reshape(-1, 2).T)]
        return self._mask(entities) & side

    def inner_borders(self, forms: Iterable[ufl.Form]) -> np.ndarray:
        """Return the interior facets that a tag picks, or across which an integrand over tagged cells ends."""
        borders, regions = np.zeros(self.exterior.size, dtype=bool), defaultdict(list)
        for term in (term for form in forms for term in form.integrals()):
            if term.subdomain_id() == "everywhere" or term.subdomain_data() is None:
                continue
            if term.integral_type() == "interior_facet":
                borders |= self._of_term(term)
            elif term.integral_type() == "cell":
                regions[term.integrand()].append(_tagged(term))
        for cells in map(np.concatenate, regions.values()):
            borders |= summed(self._map, self._of_cells[np.unique(cells[cells < self._cells])]) == 1
        return borders & ~self.exterior

    def measures(self, facets: np.ndarray) -> list[ufl.Measure]:
        """Return a measure of some facets on the boundary and one of those inside, as far as there are any."""
        tags = meshtags(self._mesh, self._mesh.topology.dim - 1, np.flatnonzero(facets), 1)
        parts = {"ds": facets & self.exterior, "dS": facets & ~self.exterior}
        return [
            ufl.Measure(kind, self._mesh, 1, subdomain_data=tags)
            for kind, part in parts.items()
            if not self.is_empty(part)
        ]

    def sides(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the owned cells at some facets, the facets' places there, and which are exterior. Not collective."""
        cells, places = np.nonzero(facets[self._of_cells[: self._cells]])
        return cells, places, self.exterior[self._of_cells[cells, places]]

    def is_empty(self, facets: np.ndarray) -> bool:
        """Tell whether no rank has any."""
        return not anywhere(self._mesh.comm, facets.any())


def _tagged(term: ufl.Integral) -> np.ndarray:
    tags, wanted = term.subdomain_data(), np.atleast_1d(term.subdomain_id())
    if isinstance(tags, MeshTags):
        return tags.indices[np.isin(tags.values, wanted)]
    return np.concatenate([np.empty(0, dtype=np.int32), *(np.ravel(each) for tag, each in tags if tag in wanted)])
