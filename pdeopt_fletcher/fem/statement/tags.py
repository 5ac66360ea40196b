"""Checks of the MeshTags in the measures of a form."""

import gc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, MeshTags

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, warn
from pdeopt_fletcher.private import topology_of

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def check_tags(mesh: Mesh, form: ufl.Form, name: str) -> None:
    """Check that every tag a form integrates over marks something of the mesh, on some rank. Collective."""
    for kind in dict.fromkeys(term.integral_type() for term in form.integrals()):
        terms = form.integrals_by_type(kind)
        ids = {tag for term in terms for tag in np.atleast_1d(term.subdomain_id()).tolist()}
        wanted = sorted(tag for tag in ids if not isinstance(tag, str))
        if not wanted:
            continue
        what = kind.replace("_", " ")
        sources = list(
            {id(t.subdomain_data()): t.subdomain_data() for t in terms if t.subdomain_data() is not None}.values()
        )
        if not sources:
            raise InputError(f"{name} integrates over {what} tag {wanted[0]}, but its measure has no subdomain_data")
        if len(sources) > 1:
            raise InputError(f"the {what} integrals of {name} must all use the same subdomain_data")
        (tags,) = sources
        if isinstance(tags, MeshTags):
            _check_mesh(tags, mesh, name)
            if tags.dim != (needed := mesh.topology.dim - _CODIMENSIONS.get(kind, mesh.topology.dim)):
                raise InputError(
                    f"the {what} integrals of {name} need tags of dimension {needed}, and theirs have {tags.dim}"
                )
        known = {tag for tag, _ in tags} if isinstance(tags, list) else set(np.unique(tags.values).tolist())
        candidates = sorted(set().union(*mesh.comm.allgather(known)))
        domains = get_integration_domains(getattr(fem.IntegralType, kind), tags, candidates)
        existing = sorted(set().union(*mesh.comm.allgather({tag for tag, entities in domains if len(entities)})))
        for tag in wanted:
            if tag not in existing:
                listed = ", ".join(map(str, existing)) or "none"
                raise InputError(f"{name} integrates over {what} tag {tag}, which is empty; existing tags: {listed}")


def _check_mesh(tags: MeshTags, mesh: Mesh, name: str) -> None:
    """Refuse the tags of another mesh, unless that is an exact copy, as after reading a file twice."""
    own, other = topology_of(mesh), tags.topology
    if other is own:
        return
    cells = [each.connectivity(each.dim, 0).array for each in (own, other)]
    # Tags know nothing of the coordinates, so those can be compared only while their mesh lives.
    owners = [each for each in gc.get_objects() if type(each) is Mesh and topology_of(each) is other]
    same = np.array_equal(*cells) and all(np.array_equal(each.geometry.x, mesh.geometry.x) for each in owners)
    message = f"{name} integrates over the MeshTags of another mesh than the state's"
    if anywhere(mesh.comm, not same):
        raise InputError(f"{message}: mark the state's own mesh, and make the measure from those tags")
    if anywhere(mesh.comm, not owners):
        warn(mesh.comm, f"{message}. Its cells are numbered alike, so the tags are taken by number")
